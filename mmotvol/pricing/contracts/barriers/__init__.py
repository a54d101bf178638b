"""Contracts that watch whether the spot leaves a corridor."""
