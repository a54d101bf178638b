"""Model files. docs/storage.md describes the format."""
