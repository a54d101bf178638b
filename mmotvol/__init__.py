"""Local-volatility calibration by entropic martingale optimal transport."""
