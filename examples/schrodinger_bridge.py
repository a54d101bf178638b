"""The Schrödinger bridge between two Gaussians: the likeliest way for Brownian particles to get there."""

import numpy as np
from scipy.stats import norm

from mmotvol.transport import Marginal, solve_transport, uniform_lattice

first = norm(-0.5, 0.4)
last = norm(0.5, 0.7)
vol = 0.5
lattice = uniform_lattice(
    np.linspace(0, 1, 21), vol, drift=0.0, delta=7, origin=np.linspace(-3, 2, 101), cover=(-4, 5)
)
bridge = solve_transport(lattice, initial=first.pdf, marginals=[Marginal(1.0, last.pdf)])

begin = lattice.nodes[0] - first.mean()
end = lattice.nodes[-1] - last.mean()
covariance = begin @ bridge.coupling(0.0, 1.0) @ end
exact = (np.sqrt(vol**4 + 4 * first.var() * last.var()) - vol**2) / 2
print(f"{bridge.n_iter} sweeps, duality gap {bridge.duality_gap:.0e}")
print(f"covariance of the two ends: {covariance:.6f}, closed form {exact:.6f}")
