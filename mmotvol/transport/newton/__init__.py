"""The default solver: Newton's method on the price multipliers, with a Kalman filter for the Hessian."""
