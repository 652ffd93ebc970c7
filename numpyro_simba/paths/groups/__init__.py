"""Moves of whole groups, which switch an outbreak on or off where no single path can."""
