"""The paper's Algorithm 1: sweeps of block minimisations of the dual."""
