"""Newton's directions, for targets on prices, and rows of one branch whose temperature is their duration.

The Hessian of J is the covariance of the hedged payoffs. ``direct`` sums it as a matrix, and ``kalman``
factorises it without one.
"""
