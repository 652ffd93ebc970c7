"""Whole analyses: the calls that join the rooms below."""
