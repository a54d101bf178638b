"""From bytes to cells, and from cells to numbers, dates and the meanings of headers."""
