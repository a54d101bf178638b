"""The spline surface of the local vol, and its fit to prices through Dupire's equation."""
