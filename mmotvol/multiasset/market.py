"""All that joint paths depend on."""

import dataclasses
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.multiasset.local_correlation import LocalCorrelation


class Member(NamedTuple):
    """One underlying. If it is in another currency, its ``quanto`` is the FX vol times their correlation.

    It has ``lag`` more years to go to any day's close than the first member has.
    """

    model: LocalVolModel
    quanto: float | None = None
    lag: float = 0.0

    def own_times(self, times: Floats) -> Floats:
        return np.where(times > 0, np.maximum(times + self.lag, 0.0), 0.0)

    def variance_times(self, times: Floats) -> Floats:
        return self.model.clock.variance_time(self.own_times(times))


@dataclass(frozen=True, eq=False)
class JointMarket:
    """The ``members`` by name, in the order of the ``correlation``. The ``paying`` curves discount."""

    members: dict[Hashable, Member]
    correlation: Floats
    paying: Curves
    local: LocalCorrelation | None = None

    @property
    def first(self) -> LocalVolModel:
        """The model whose valuation date and exchange turn dates into years."""
        return next(iter(self.members.values())).model

    @property
    def spots(self) -> dict[Hashable, float]:
        return {name: member.model.curves.forward(0.0) for name, member in self.members.items()}

    def needed_for(self, names: Collection[Hashable], has_dates: bool) -> "JointMarket":
        """Of the members that the paths of these need, which under a local correlation is all.

        Times in years, as opposed to dates, are the same for each of them.
        """
        is_needed = [name in names or self.local is not None for name in self.members]
        members = {
            name: member if has_dates else member._replace(lag=0.0)
            for (name, member), needed in zip(self.members.items(), is_needed, strict=True)
            if needed
        }
        return dataclasses.replace(
            self, members=members, correlation=self.correlation[np.ix_(is_needed, is_needed)]
        )
