"""Forwards and discounts from the quotes, and the premium of early exercise, which depends on them."""
