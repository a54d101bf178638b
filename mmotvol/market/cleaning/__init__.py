"""Quotes that the others contradict: outliers, conflicts between spreads, and static arbitrage."""
