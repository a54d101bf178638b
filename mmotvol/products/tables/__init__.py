"""Products from the cells of a table, or from flags: ``terms`` makes one, and ``lines`` a book's."""
