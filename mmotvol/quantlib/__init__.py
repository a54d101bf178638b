"""The fitted model in QuantLib's terms."""
