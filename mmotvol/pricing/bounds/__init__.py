"""The least and greatest price that the quotes allow, and the hedges that prove them.

Only an upper bound is ever solved for: the lower one is minus that of minus the payoff. A spot is held as its
*level*, which is a martingale from 1, and every amount is a value today.
"""
