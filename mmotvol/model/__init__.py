"""The fitted model: the chain, the local vol, prices at any time, and paths."""
