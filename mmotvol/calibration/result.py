"""Everything that a fit found, and the tables that describe it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.history import HISTORY_COLUMNS
from mmotvol.calibration.tolerances import Tolerances
from mmotvol.localvol.surface import LocalVol
from mmotvol.market.black import implied_std
from mmotvol.market.cleaning.arbitrage import find_arbitrage
from mmotvol.market.curves import Curves, dated, risky_share
from mmotvol.market.quotes.market import Market
from mmotvol.market.units import to_black_stds, unit_options
from mmotvol.model.fitted import FittedModel
from mmotvol.model.model import Model


def quoted_columns(market: Market) -> dict[str, Any]:
    """Those with which a report of the market's rows begins."""
    return {
        "status": market.status.astype(object),
        "maturity": market.maturity,
        "strike": market.strike,
        "option_type": np.where(market.is_call, "call", "put").astype(object),
        "bid": market.bid,
        "ask": market.ask,
        "market_price": market.price,
    }


@dataclass(frozen=True, eq=False)
class FitResult:
    """``diffusion_prices`` are the diffusion's unit prices at the targets; the chain's are the constraints'.

    ``history`` has a ``HistoryRow`` per iteration, as floats, and ``converged`` is the transport solver's.
    ``local_vol_converged`` is None for a model from a release that did not record it.
    """

    FINDINGS = ("local_vol", "report", "arbitrage")
    """Cached properties that rest on heuristics. A pickle keeps them as they were found."""
    DIFFUSION = "Local vol"
    """What a summary calls the diffusion whose errors ``local_vol`` states."""

    market: Market
    model: FittedModel
    diffusion_prices: Floats
    history: Floats
    converged: bool
    tolerances: Tolerances
    local_vol_converged: bool | None = None

    @property
    def is_missed(self) -> Bools:
        """For each target, whether the chain misses it."""
        return self.tolerances.missed(self.market.targets, self.model.constraints.price)

    @cached_property
    def dated_curves(self) -> Curves:
        return dated(self.model.curves, self.model.clock)

    @cached_property
    def local_vol(self) -> LocalVol:
        targets = self.market.targets
        tolerances = self.tolerances
        stds = implied_std(targets.log_moneyness, self.diffusion_prices, targets.std)
        stds = to_black_stds(self.model.curves, targets.maturity, targets.log_moneyness, stds)
        errors = np.abs(stds - self.market.black_targets.std) / np.sqrt(targets.maturity)
        errors = errors[targets.has_mid & (stds >= 0)]
        inside = ~tolerances.missed(targets, self.diffusion_prices)[tolerances.has_spread]
        return self.local_vol_with(
            mean_error=float(errors.mean()) if len(errors) else np.nan,
            max_error=float(errors.max()) if len(errors) else np.nan,
            inside_spread=float(inside.mean()) if len(inside) else np.nan,
        )

    def local_vol_with(self, *, mean_error: float, max_error: float, inside_spread: float) -> LocalVol:
        """The local vol as users see it, with errors that are known already."""
        model = self.model
        return LocalVol(
            model.surface,
            model.curves,
            mean_error=mean_error,
            max_error=max_error,
            inside_spread=inside_spread,
            converged=self.local_vol_converged,
            _clock=model.clock,
            _jump_times=model.jump_times,
        )

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """Those of time and spot that describe the model, by their titles in a plot."""
        return {"Local vol": self.local_vol}

    @property
    def own_figures(self) -> dict[str, Any]:
        """What this kind of model adds to the command line's JSON."""
        return {}

    @property
    def own_lines(self) -> dict[str, str]:
        """What it adds to a summary in words, by their labels."""
        return {}

    @cached_property
    def history_table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.history, columns=HISTORY_COLUMNS)
        return table.astype({"level": int, "n_steps": int, "iteration": int})

    @cached_property
    def report(self) -> pd.DataFrame:
        """A row for each input row; those that were not used are priced too, where they can be."""
        market = self.market
        priced = self._priced_rows()
        inside = self._inside_spread(priced["model_price"])
        columns = {
            **quoted_columns(market),
            **priced,
            "inside_spread": inside,
            "exercise_premium": market.exercise_premium,
            "note": self._notes(inside),
        }
        return pd.DataFrame(columns, index=market.index)

    @cached_property
    def arbitrage(self) -> pd.DataFrame:
        return find_arbitrage(self.market)

    def _priced_rows(self) -> dict[str, Floats]:
        """The report's model price and its three vols, which are NaN in a row that is no valid option."""
        market = self.market
        model = self.model
        valid = (market.maturity > 0) & (market.maturity <= MAX_HORIZON)
        valid &= (market.strike > 0) & np.isfinite(market.strike)
        maturity = market.maturity[valid]
        is_call = market.is_call[valid]
        target = market.target[valid]
        used = target >= 0
        strike = market.strike[valid]
        options = unit_options(model.curves, maturity, strike, is_call)
        forward_k = np.log(strike / model.curves.forward(maturity))
        share = risky_share(model.curves, maturity)

        quoted_prices = share * options.unit_prices(market.price[valid])
        quoted_stds = np.where(used, market.black_targets.std[target], np.nan)
        quoted_stds[~used] = implied_std(forward_k[~used], quoted_prices[~used])
        diffusion_prices = np.where(used, share * self.diffusion_prices[target], np.nan)

        def column(values: Floats) -> Floats:
            full = np.full(len(valid), np.nan)
            full[valid] = values
            return full

        root_time = np.sqrt(maturity)
        return {
            "model_price": column(model.prices(maturity, strike, is_call)),
            "market_vol": column(quoted_stds / root_time),
            "model_vol": column(model.implied_stds(maturity, forward_k) / root_time),
            "diffusion_vol": column(implied_std(forward_k, diffusion_prices) / root_time),
        }

    def _inside_spread(self, model_prices: Floats) -> Bools:
        """A row that was used is judged by its tolerance, and any other by its bid and ask."""
        market = self.market
        inside = (market.bid <= model_prices) & (model_prices <= market.ask)
        used = market.target >= 0
        inside[used] = ~self.is_missed[market.target[used]]
        return inside

    def _notes(self, inside: Bools) -> NDArray[np.object_]:
        """Which used quotes the model does not meet, and which rows are part of an arbitrage."""
        notes = np.where((self.market.target >= 0) & ~inside, "not met", "").astype(object)
        for row, kind in zip(self.arbitrage["row"], self.arbitrage["kind"], strict=True):
            notes[row] = f"{notes[row]}: {kind} arbitrage".removeprefix(": ")
        return notes


@dataclass(frozen=True, eq=False)
class Fit(FitResult):
    """Of a local vol."""

    model: Model


class Calibrator(Protocol):
    """All that the layers below an estimator know of it: its result and its parameters."""

    _own_plots: tuple[tuple[Callable[..., Any], str], ...]
    """What its kind adds to the report: functions of the estimator and some axes, with their captions."""

    @property
    def _fit(self) -> FitResult: ...

    @property
    def _compared_models(self) -> dict[str, FittedModel]:
        """Its model, after any simpler one that has the same vanillas, by their labels in a plot."""

    def _own_sections(self) -> list[str]:
        """Any that its kind adds to the report, as HTML."""

    def get_params(self) -> dict[str, Any]: ...
