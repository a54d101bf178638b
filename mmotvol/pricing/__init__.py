"""Prices and risk of products on a fitted model, and the bridge to QuantLib."""
