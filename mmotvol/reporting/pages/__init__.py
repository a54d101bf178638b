"""The HTML pages, and the markup that they share with a notebook."""
