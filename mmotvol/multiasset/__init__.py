"""Several underlyings: fitted local vols on correlated normals.

Each underlying is a *member*. Arrays over paths are (steps or dates, members, paths).
"""
