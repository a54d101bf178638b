"""``solve_transport``: a user's terms, read on a lattice as a ``Problem``, checked, solved and reported."""
