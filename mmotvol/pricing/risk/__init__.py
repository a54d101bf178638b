"""How values respond to the market."""
