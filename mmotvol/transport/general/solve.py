"""The entry point for the general problem."""

import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

from mmotvol._native.threads import serial_blas
from mmotvol.kernels import explaining_a_full_card, get_kernels
from mmotvol.transport.descent import solve
from mmotvol.transport.general.primal import to_transport
from mmotvol.transport.general.problem import GeneralProblem
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.result import Transport
from mmotvol.transport.sinkhorn.sweep import MAX_SWEEPS, Sinkhorn
from mmotvol.transport.terms import Law, Marginal, Moment, Price


def solve_transport(
    lattice: Lattice,
    *,
    initial: Law | None = None,
    moments: Iterable[Moment] = (),
    marginals: Iterable[Marginal] = (),
    prices: Iterable[Price] = (),
    start: Transport | None = None,
    tol: float = 1e-8,
    iterate_tol: float = 0.0,
    max_iter: int = MAX_SWEEPS,
    backend: str = "auto",
    device: str | None = None,
) -> Transport:
    """Find the Markov chain on a lattice that is nearest its reference, given costs and constraints.

    Sinkhorn's algorithm minimises::

        h KL(chain | reference) + h Σ_k E[F(b_k(X_k))] + Σ marginal costs + Σ price costs

    where h is the length of a step, and each ``Moment`` gives a conditional moment b and its cost F.

    Parameters
    ----------
    lattice : Lattice
        The nodes and the reference chain, from ``uniform_lattice``.
    initial : callable or array_like, optional
        The law at the first time, as a density or as masses; not needed for a single first node.
        A ``Marginal`` at that time frees the start, and this is then the reference's own.
    moments : iterable of Moment, default ()
        Costs on the conditional moments of every step.
    marginals : iterable of Marginal, default ()
        Laws to meet, at most one for each time.
    prices : iterable of Price, default ()
        Costs on the expectations of payoffs.
    start : Transport, optional
        A solution with the same terms on any lattice, whose potentials are interpolated onto this one.
    tol : float, default 1e-8
        The solve ends once each price, and each marginal's masses in total, are this close to optimal.
    iterate_tol : float, default 0.0
        It also ends, by the paper's rule, once a sweep changes the duals by less than this share.
    max_iter : int, default 2000
        After this many sweeps it gives up.
    backend : {"auto", "cpu", "torch", "keops"}, default "auto"
        What runs the operations on the transitions.
    device : str, optional
        Where they run: "cpu", "cuda" or "cuda:N".

    Returns
    -------
    Transport
        The chain, its objective, and whether the solve converged.

    Raises
    ------
    ValueError
        If the terms plainly cannot be met on the lattice: a law out of its reach, a martingale's
        marginals out of convex order, or an imposed price outside the range of its payoff.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If the solve does not converge, which is how any other contradiction shows.

    Examples
    --------
    Ask a driftless chain for more variance than its reference has:

    >>> from mmotvol.transport import Cost, Moment, Price, solve_transport, uniform_lattice
    >>> lattice = uniform_lattice([0.0, 0.5, 1.0], vol=0.2, drift=0.0, delta=8)
    >>> variance = Price(1.0, lambda x: x**2, Cost.hard(0.25**2))
    >>> chain = solve_transport(lattice, moments=[Moment.drift(Cost.hard())], prices=[variance])
    >>> print(chain.vols[0].round(4))
    [0.25]
    """
    if not isinstance(lattice, Lattice):
        raise TypeError(f"lattice must come from uniform_lattice, not be a {type(lattice).__name__}.")
    if not (start is None or isinstance(start, Transport)):
        raise TypeError(f"start must be a result of solve_transport, not a {type(start).__name__}.")
    if not (0 < tol < math.inf and 0 <= iterate_tol < math.inf):
        raise ValueError(f"tol must be positive and iterate_tol at least 0, not {tol!r} and {iterate_tol!r}.")
    if not (isinstance(max_iter, numbers.Integral) and max_iter >= 0):
        raise ValueError(f"max_iter must be a whole number of at least 0, not {max_iter!r}.")
    moments = _listed(moments, Moment)
    marginals = _listed(marginals, Marginal)
    prices = _listed(prices, Price)
    with explaining_a_full_card():
        kernels = get_kernels(backend, device)
        general = GeneralProblem(
            lattice, kernels, initial=initial, moments=moments, marginals=marginals, prices=prices, tol=tol
        )

        duals, guesses = general.start(start)
        sinkhorn = Sinkhorn(general.problem, general.forward)
        with serial_blas():
            solution = solve(
                general.problem,
                sinkhorn,
                max_iter=max_iter,
                start=duals,
                guesses=guesses,
                iterate_tol=iterate_tol,
            )
        transport = to_transport(general, solution, tol)
    if not transport.converged:
        _warn(transport, tol, moments_missed=solution.converged)
    return transport


def _listed(terms: Any, kind: type) -> list[Any]:
    listed = list(terms) if isinstance(terms, Iterable) else None
    if listed is None or not all(isinstance(term, kind) for term in listed):
        raise TypeError(f"{kind.__name__.lower()}s must be a list of {kind.__name__}.")
    return listed


def _warn(solution: Transport, tol: float, moments_missed: bool) -> None:
    from sklearn.exceptions import ConvergenceWarning

    advice = (
        "A hard moment cannot be met on nodes that carry mass: widen the window, or make it soft."
        if moments_missed
        else "Raise max_iter, or make soft the constraints that may contradict each other."
    )
    message = f"After {solution.n_iter} sweeps the error is {solution.error:.3g}, above tol={tol:g}. {advice}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
