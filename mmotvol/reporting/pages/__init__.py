"""The HTML pages, and what a notebook shows."""
