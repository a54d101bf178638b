"""A contract as a function of paths. Its rights and its smoothing are fitted on pilot paths of their own."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.diffusion import GROUPS
from mmotvol.scripts.payoff import Payoff
from mmotvol.scripts.rights import Rule, kept_values, rules_of, states_of
from mmotvol.scripts.smoothing import Smoothing, smoothing_of

PILOT_SEED = 1000
"""Added to the seed. That is past every group's, so a rule does not know the paths that it is valued on."""
PILOT_SHARE = 0.5
"""Of ``n_paths``, for the regressions. A rule's error costs only its square."""
MOST_PILOT_PATHS = 2**17
"""With the most states, the functions of one regression then take 130 MB."""
MOST_PILOT_VALUES = 20_000_000
"""The regressions hold some numbers for each right and path, which then take 160 MB."""
FEWEST_PILOT_PATHS = 2048
"""Enough to measure a ramp's width within a few percent, and to see a count's values repeat."""


def exact_payoff(contract: Contract, effort: Effort) -> Payoff:
    if (effort, "exact") not in contract.payoffs:
        payoff = Payoff(contract.record, contract.curves.discount, _rules(contract, effort))
        contract.payoffs[effort, "exact"] = payoff
    return contract.payoffs[effort, "exact"]


def smoothed_payoff(contract: Contract, effort: Effort) -> Payoff:
    """For its Greeks."""
    if (effort, "smoothed") not in contract.payoffs:
        rules = exact_payoff(contract, effort).rules
        payoff = Payoff(contract.record, contract.curves.discount, rules, _smoothing(contract, effort))
        contract.payoffs[effort, "smoothed"] = payoff
    return contract.payoffs[effort, "smoothed"]


def payoff_like(unshifted: Payoff, contract: Contract, effort: Effort, keeps_rules: bool) -> Payoff:
    """Of the same trade after a shift, with the same smoothing. After a small one, it ``keeps_rules``."""
    rules = unshifted.rules if keeps_rules else _rules(contract, effort)
    return Payoff(contract.record, contract.curves.discount, rules, unshifted.smoothing)


def _smoothing(contract: Contract, effort: Effort) -> Smoothing:
    spots = next(iter(_pilot(contract, effort, GROUPS * FEWEST_PILOT_PATHS)))
    return smoothing_of(contract.record.program, spots.T, contract.period_stds)


def _rules(contract: Contract, effort: Effort) -> Mapping[int, Rule]:
    record = contract.record
    if not record.rights:
        return {}
    states = states_of(record)
    n_paths = min(PILOT_SHARE * effort.n_paths, MOST_PILOT_PATHS, MOST_PILOT_VALUES / kept_values(states))
    batches = _pilot(contract, effort, max(int(n_paths), FEWEST_PILOT_PATHS))
    return rules_of(record, states, contract.curves.discount, batches)


def _pilot(contract: Contract, effort: Effort, n_paths: int) -> Iterable[Floats]:
    """Batches of spots (paths, times). A settled trade has one path, with no times."""
    if contract.record.is_settled:
        return [np.empty((1, 0))]
    pilot = dataclasses.replace(effort, n_paths=n_paths, entropy=effort.entropy + PILOT_SEED)
    return contract.pilot_paths(pilot)
