"""Martingale transport between two marginals: with no drift allowed, the vol has to move the mass."""

import numpy as np
from scipy.stats import norm

from mmotvol.transport import Cost, Marginal, Moment, solve_transport, uniform_lattice

lattice = uniform_lattice(np.linspace(0, 1, 11), 0.3, drift=0.0, delta=8, origin=np.linspace(-1.4, 1.4, 71))


def transport(last):
    return solve_transport(
        lattice,
        initial=norm(0, 0.2).pdf,
        moments=[Moment.drift(Cost.hard(0.0))],
        marginals=[Marginal(1.0, last)],
    )


def last_vols(chain, x):
    return np.interp(x, lattice.nodes[-2], chain.vols[-1])


bumps = transport(lambda x: norm.pdf(x, -0.35, 0.2) + norm.pdf(x, 0.35, 0.2))
print("to two bumps, the last step's vol at -0.35, 0 and 0.35:", last_vols(bumps, [-0.35, 0, 0.35]).round(3))

try:
    transport(norm(0, 0.1).pdf)
except ValueError as error:
    print("to a narrower law:", error)

gaussian = transport(norm(0, 0.4).pdf)
print(f"to a wider Gaussian: vol {last_vols(gaussian, 0.0):.6f}, closed form {np.sqrt(0.4**2 - 0.2**2):.6f}")
