"""The package's version, which each saved file records. A test holds it to pyproject.toml's."""

__version__ = "0.1.0"
