"""Values and risk of products on a fitted model."""
