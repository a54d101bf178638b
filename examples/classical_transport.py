"""Classical optimal transport with a quadratic cost, as the limit of bridges with less and less noise."""

import numpy as np
from scipy.stats import norm

from mmotvol.transport import Marginal, solve_transport, uniform_lattice

first = norm(-1.0, 0.3)
last = norm(0.5, 0.5)
origin = np.linspace(-2.8, 0.8, 181)
exact = (last.mean() - first.mean()) ** 2 + (last.std() - first.std()) ** 2

for vol in 0.4, 0.2, 0.1, 0.05, 0.025:
    # The mass moves much further than the noise would take it, so every node is joined to every other.
    lattice = uniform_lattice(
        [0.0, 1.0], vol, drift=0.0, origin=origin, cover=(-2.5, 3.5), window=np.inf, points_per_std=1
    )
    plan = solve_transport(lattice, initial=first.pdf, marginals=[Marginal(1.0, last.pdf)])
    cost = np.sum(plan.coupling(0.0, 1.0) * (lattice.nodes[1] - origin[:, None]) ** 2)
    print(f"vol {vol:5}: {plan.n_iter:3} sweeps, mean squared distance {cost:.6f}, Wasserstein {exact:.6f}")
