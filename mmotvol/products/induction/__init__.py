"""What the products' fast paths share: their base, their grids, and the adjoint of the chain."""
