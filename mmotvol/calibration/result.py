"""Everything that a fit found, and the tables that describe it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.tolerances import Tolerances
from mmotvol.localvol.surface import LocalVol
from mmotvol.market.black import implied_std, intrinsic, quick_std
from mmotvol.market.cleaning.arbitrage import find_arbitrage
from mmotvol.market.quotes.market import Market
from mmotvol.model.model import Model

HISTORY_COLUMNS = ["level", "n_steps", "iteration", "price_error", "martingale_error", "iterate_error"]


@dataclass(frozen=True, eq=False)
class Fit:
    """``diffusion_prices`` are the local vol's unit prices at the targets; the chain's are the constraints'.

    ``history`` has a row of ``HISTORY_COLUMNS`` per iteration, and ``converged`` is the transport solver's.
    ``local_vol_converged`` is None for a model from a release that did not record it.
    """

    FINDINGS = ("local_vol", "report", "arbitrage")
    """Cached properties that rest on heuristics. A pickle keeps them as they were found."""

    market: Market
    model: Model
    diffusion_prices: Floats
    history: Floats
    converged: bool
    tolerances: Tolerances
    local_vol_converged: bool | None = None

    @cached_property
    def local_vol(self) -> LocalVol:
        targets = self.market.targets
        tolerances = self.tolerances
        stds = quick_std(targets.log_moneyness, self.diffusion_prices, targets.std)
        errors = (np.abs(stds - targets.std) / np.sqrt(targets.maturity))[(targets.lower > 0) & (stds >= 0)]
        inside = ~tolerances.missed(targets, self.diffusion_prices)[tolerances.has_spread]
        mean, largest = (float(errors.mean()), float(errors.max())) if len(errors) else (np.nan, np.nan)
        share = float(inside.mean()) if len(inside) else np.nan
        return LocalVol(self.model.surface, self.model.curves, mean, largest, share, self.local_vol_converged)

    @cached_property
    def history_table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.history, columns=HISTORY_COLUMNS)
        return table.astype(dict.fromkeys(HISTORY_COLUMNS[:3], int))

    @cached_property
    def report(self) -> pd.DataFrame:
        """A row for each input row; those that were not used are priced too, where they can be."""
        market = self.market
        curves = self.model.curves
        valid = (market.maturity > 0) & (market.maturity <= MAX_HORIZON) & (market.strike > 0)
        valid &= np.isfinite(market.strike)
        maturity = market.maturity[valid]
        is_call = market.is_call[valid]
        target = market.target[valid]
        forward = curves.forward(maturity)
        root = np.sqrt(maturity)
        k = np.log(market.strike[valid] / forward)
        cash = forward * curves.discount(maturity)
        used = target >= 0
        unit = self.model.unit_prices(maturity, k)
        value = intrinsic(k, is_call)

        def column(values: Floats) -> Floats:
            full = np.full(len(valid), np.nan)
            full[valid] = values
            return full

        quoted = np.where(used, market.targets.std[target], np.nan)
        quoted[~used] = implied_std(k[~used], (market.price[valid] / cash - value)[~used])
        diffusion = np.where(used, self.diffusion_prices[target], np.nan)
        price = column(cash * self.model.with_parity(unit, maturity, k, is_call))
        inside = (market.bid <= price) & (price <= market.ask)
        missed = self.tolerances.missed(market.targets, self.model.constraints.price)
        inside[market.target >= 0] = ~missed[target[used]]
        columns = {
            "status": market.status.astype(object),
            "maturity": market.maturity,
            "strike": market.strike,
            "option_type": np.where(market.is_call, "call", "put").astype(object),
            "bid": market.bid,
            "ask": market.ask,
            "market_price": market.price,
            "model_price": price,
            "market_vol": column(quoted / root),
            "model_vol": column(self.model.implied_stds(maturity, k) / root),
            "diffusion_vol": column(implied_std(k, diffusion) / root),
            "inside_spread": inside,
            "exercise_premium": market.exercise_premium,
            "note": self._notes(inside),
        }
        return pd.DataFrame(columns, index=market.index)

    @cached_property
    def arbitrage(self) -> pd.DataFrame:
        return find_arbitrage(self.market)

    def _notes(self, inside: Bools) -> NDArray[np.object_]:
        """Which used quotes the model does not meet, and which rows are part of an arbitrage."""
        notes = np.where((self.market.target >= 0) & ~inside, "not met", "").astype(object)
        for row, kind in zip(self.arbitrage["row"], self.arbitrage["kind"], strict=True):
            notes[row] = f"{notes[row]}: {kind} arbitrage".removeprefix(": ")
        return notes


class Calibrator(Protocol):
    """All that the layers below an estimator know of it: its result and its parameters."""

    @property
    def _fit(self) -> Fit: ...

    def get_params(self) -> dict[str, Any]: ...
