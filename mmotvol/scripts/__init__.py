"""A payoff written once, as a Python function over a few verbs. Nothing here knows a product or a model.

The function is called on traced values, which gives a *record* of its operations and flows. Fixings that have
passed are constants in that run, so a trade ages by gaining fixings. A record then runs on any paths, exactly
for a value or with smoothed conditions for a Greek.
"""
