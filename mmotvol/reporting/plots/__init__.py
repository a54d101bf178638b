"""The plots, and the parts that several of them share."""
