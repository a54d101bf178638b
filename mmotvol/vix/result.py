"""What a joint fit found, how a summary describes it, and where it falls short."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.result import FitResult, quoted_columns
from mmotvol.calibration.shortfalls import FEW_MISSED, MissedQuotesWarning
from mmotvol.market.black import implied_std
from mmotvol.market.errors import QuoteWarning
from mmotvol.market.quotes.market import Market
from mmotvol.market.units import unit_options
from mmotvol.reporting.summary import tenor
from mmotvol.reporting.tables import with_symbols
from mmotvol.vix.model import VixModel

TOGETHER = "not met together"
"""The note of a quote that its own market's fit meets, and the joint chain does not."""
WIDEST_BASIS = 0.3
"""Real days have shown up to 0.22, at the longest expiries. More is likely a stale option chain."""
NAMED_EXPIRIES = 5
"""In a warning. The tables have them all."""


@dataclass(frozen=True, eq=False, kw_only=True)
class VixFit(FitResult):
    """``is_met_alone`` tells for each of the index's targets whether its own fit meets it.

    ``vix_report`` has a row for each label of ``vix_index``, and ``vix_futures`` one for each fitted expiry.
    """

    model: VixModel
    is_met_alone: Bools
    vix_index: pd.Index
    vix_report: pd.DataFrame
    vix_futures: pd.DataFrame

    def _notes(self, inside: Bools) -> NDArray[np.object_]:
        notes = super()._notes(inside)
        notes[self.market.target_rows[self.is_missed & self.is_met_alone]] = TOGETHER
        return notes

    @property
    def vix_used(self) -> pd.DataFrame:
        return self.vix_report[self.vix_report["status"] == "used"]

    @property
    def own_figures(self) -> dict[str, Any]:
        return {
            "vix_rows": len(self.vix_report),
            "vix_used": len(self.vix_used),
            "vix_missed": int((~self.vix_used["inside_spread"]).sum()),
            "vix_futures": self.vix_futures.to_dict("records"),
        }

    @property
    def own_lines(self) -> dict[str, str]:
        figures = self.own_figures
        futures = self.vix_futures
        used = f"{figures['vix_used']:,} of {figures['vix_rows']:,} rows used"
        if n_left := self.vix_report["maturity"].nunique() - len(futures):
            used += f"; {len(futures)} of {len(futures) + n_left} expiries"
        by_expiry = zip(map(tenor, futures["maturity"]), futures["basis"], strict=True)
        return {
            "VIX": f"{used}; {figures['vix_missed'] or 'none'} missed",
            "Basis": ", ".join(f"{basis:.3f} at {when}" for when, basis in by_expiry),
        }


def vix_tables(
    market: Market, model: VixModel, is_met: Bools, is_met_alone: Bools
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The report and the futures. The flags are for the market's targets."""
    expiries = model.vix_expiries
    is_used = market.target >= 0
    is_valid = np.isin(market.maturity, expiries) & (market.strike > 0) & np.isfinite(market.strike)
    terms = market.maturity[is_valid], market.strike[is_valid], market.is_call[is_valid]
    prices = np.full(len(is_used), np.nan)
    prices[is_valid] = model.vix_prices(*terms)
    options = unit_options(market.curves, *terms)
    root_time = np.sqrt(market.maturity[is_valid])
    vols = np.full((4, len(prices)), np.nan)
    for vol, price in zip(vols, (market.bid, market.ask, market.price, prices), strict=True):
        vol[is_valid] = implied_std(options.log_moneyness, options.unit_prices(price[is_valid])) / root_time

    inside = (market.bid <= prices) & (prices <= market.ask)
    inside[is_used] = is_met[market.target[is_used]]
    notes = np.full(len(prices), "", object)
    notes[is_used] = np.where(is_met, "", np.where(is_met_alone, TOGETHER, "not met"))[market.target[is_used]]
    report = {
        **quoted_columns(market),
        "model_price": prices,
        **dict(zip(["bid_vol", "ask_vol", "market_vol", "model_vol"], vols, strict=True)),
        "inside_spread": inside,
        "note": notes,
    }
    futures = {
        "maturity": expiries,
        "model": [float(np.dot(*model.vix_law(t))) for t in expiries.tolist()],
        "market": market.curves.forward(expiries),
        "basis": model.basis,
    }
    return with_symbols(pd.DataFrame(report), market), pd.DataFrame(futures)


def joint_shortfalls(fit: VixFit) -> Iterator[Warning]:
    """Those beside any fit's: a wide basis, and many quotes that only their own market's fit meets."""
    futures = fit.vix_futures
    if len(wide := futures[(futures["basis"] - 1).abs() > WIDEST_BASIS]):
        listed = ", ".join(
            f"{basis:.2f} at {tenor(t)}" for t, basis in wide[["maturity", "basis"]].to_numpy()
        )
        yield QuoteWarning(
            f"The VIX options' variance over the index's is {listed}. No model meets both without that "
            "basis, which this one has. Check that both option chains are of one moment."
        )
    used = fit.vix_used
    conflicts = fit.is_missed & fit.is_met_alone
    if fit.converged and max((~used["inside_spread"]).mean(), conflicts.mean()) > FEW_MISSED:
        market = fit.market
        of_index = market.target_rows[conflicts]
        named = [
            _named(market.underlying or "the index", market.maturity[of_index], market.strike[of_index]),
            _named(fit.model.vix_name, *used[~used["inside_spread"]][["maturity", "strike"]].to_numpy().T),
        ]
        yield MissedQuotesWarning(
            f"The two markets are not met together. The chain misses {'; and '.join(filter(None, named))}. "
            "See the notes in report_ and vix_report_."
        )


def _named(underlying: str, maturity: Floats, strike: Floats) -> str:
    """The expiries with the most of these quotes, and the strikes that they span."""
    strikes = pd.Series(strike).groupby(maturity).agg(["size", "min", "max"]).nlargest(NAMED_EXPIRIES, "size")
    spans = [
        f"{tenor(t)} ({low:g})" if low == high else f"{tenor(t)} ({low:g} to {high:g})"
        for t, _, low, high in strikes.sort_index().itertuples()
    ]
    return f"{len(strike):,} on {underlying}, most at {', '.join(spans)}" if spans else ""
