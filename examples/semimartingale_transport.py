"""Semi-martingale transport: drift and variance both have a cost, and share the work of spreading a law."""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from mmotvol.transport import Cost, Marginal, Moment, Price, solve_transport, uniform_lattice

reference = 0.3
wanted = 0.25**2
weight = 50.0
lattice = uniform_lattice(
    np.linspace(0, 1, 11), reference, drift=0.0, delta=8, origin=np.linspace(-1.4, 1.4, 71)
)
variance_cost = Moment.second(Cost.quadratic(weight, wanted))

for drift_weight in 0.1, 1.0, 10.0, 100.0:
    chain = solve_transport(
        lattice,
        initial=norm(0, 0.2).pdf,
        moments=[Moment.drift(Cost.quadratic(drift_weight)), variance_cost],
        marginals=[Marginal(1.0, norm(0, 0.45).pdf)],
    )
    vol, drift = (np.interp(0.3, lattice.nodes[5], values[5]) for values in (chain.vols, chain.drifts))
    print(f"drift weight {drift_weight:5}: at t=0.5 and x=0.3, drift {drift:.3f} and vol {vol:.3f}")


# Without drift, and with a cost on the last variance in place of the marginal, the variance is a constant.
def slope(variance):
    entropy = (1 / reference**2 - 1 / variance) / 2
    return entropy + 2 * weight * (variance - wanted) + 2 * 100.0 * (0.2**2 + variance - 0.45**2)


chain = solve_transport(
    lattice,
    initial=norm(0, 0.2).pdf,
    moments=[Moment.drift(Cost.hard(0.0)), variance_cost],
    prices=[Price(1.0, np.square, Cost.quadratic(100.0, 0.45**2))],
)
vol = np.interp(0.3, lattice.nodes[5], chain.vols[5])
print(f"no drift: vol {vol:.6f}, from the first-order condition {np.sqrt(brentq(slope, 1e-3, 1)):.6f}")
