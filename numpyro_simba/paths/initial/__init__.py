"""The chains' first parameters and paths."""
