"""The least and greatest price that the quotes allow, and the portfolios that prove them.

Only an upper bound is ever solved for: the lower one is minus that of minus the payoff. It is the cost of the
cheapest superhedging *portfolio* of options, cash and forwards, and by duality the price in the *dearest
model*, the martingale that meets the quotes and values the payoff highest. A spot is held as its *level*,
which is a martingale from 1, and every amount is a value today.
"""
