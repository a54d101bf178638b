"""The release, which model files and reports record."""

__version__ = "0.1.0"
