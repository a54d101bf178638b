"""The figures that describe quotes and fits, shared by the report, the notebook and the command line."""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools
from mmotvol.calibration.result import FitResult
from mmotvol.market.black import BASIS_POINTS, implied_std, intrinsic
from mmotvol.market.quotes.market import Market
from mmotvol.market.timing.build import events_of
from mmotvol.reporting.tables import named_expiries


def tenor(years: float) -> str:
    """A maturity in the unit that a trader would use."""
    days = years * 365
    if days < 1:
        return f"{days * 24:.2g}h"
    if days < 364.5:  # To the nearest day, less than a year.
        return f"{round(days, 1):g}d"
    return f"{years:.3g}y"


def used_quotes(fit: FitResult) -> pd.DataFrame:
    """The rows of the report that were fitted, by expiry and strike, with their spreads as vols."""
    table = fit.report[fit.market.target >= 0].reset_index(drop=True)
    maturity = table["maturity"].to_numpy()
    curves = fit.model.curves
    forward = curves.forward(maturity)
    k = np.log(table["strike"].to_numpy() / forward)
    discounted_forward = forward * curves.discount(maturity)
    intrinsic_value = intrinsic(k, (table["option_type"] == "call").to_numpy())
    for side in ("bid", "ask"):
        unit_price = table[side].to_numpy() / discounted_forward - intrinsic_value
        table[f"{side}_vol"] = implied_std(k, unit_price) / np.sqrt(maturity)
    table["moneyness"] = np.exp(k)
    table["has_spread"] = table["ask"] > table["bid"]
    table["two_sided"] = _two_sided(fit.market)
    table["error"] = BASIS_POINTS * (table["model_vol"] - table["market_vol"])
    return table.sort_values(["maturity", "strike"], ignore_index=True)


def _two_sided(market: Market) -> Bools:
    """A quote without a bid only bounds the price, so the distance to its mid is no error."""
    target_of_used_row = market.target[market.target >= 0]
    return market.targets.lower[target_of_used_row] > 0


def expiry_table(fit: FitResult) -> pd.DataFrame:
    """A row for each expiry: its curves, its at-the-money vol and how well it is fitted."""
    quotes = used_quotes(fit)
    errors = quotes["error"].abs().where(quotes["two_sided"]).groupby(quotes["maturity"])
    met = quotes.groupby("maturity")["inside_spread"]
    maturity = np.unique(quotes["maturity"])
    stds = fit.model.implied_stds(maturity, np.zeros(met.ngroups))
    columns = {
        "atm_vol": stds / np.sqrt(maturity),
        "used": met.size().to_numpy(),
        "missed": (met.size() - met.sum()).to_numpy(),
        "mean_error_bp": errors.mean().to_numpy(),
        "max_error_bp": errors.max().to_numpy(),
    }
    return named_expiries(fit.market, fit.model.clock).assign(**columns)


def quote_figures(market: Market, arbitrage: pd.DataFrame) -> dict[str, Any]:
    """What became of the quotes. The keys are those of the command line's JSON."""
    maturity = market.targets.maturity
    date = market.valuation_date
    return {
        "underlying": market.underlying,
        "valuation_date": None if date is None else date.isoformat(),
        "spot": float(market.curves.spot),
        "exchange": market.clock.exchange,
        "night_weight": market.clock.night_weight,
        "weekend_weight": market.clock.weekend_weight,
        "events": events_of(market).to_dict("records"),
        "rows": len(market.status),
        "used": len(maturity),
        "set_aside": _counts(market.status[market.target < 0]),
        "expiries": len(np.unique(maturity)),
        "first_maturity": float(maturity[0]),
        "last_maturity": float(maturity[-1]),
        "arbitrage": _counts(arbitrage["kind"]),
    }


def fit_figures(fit: FitResult) -> dict[str, Any]:
    """``quote_figures``, and how well the chain and the local vol meet the quotes; NaN where unknown."""
    used = fit.report[fit.market.target >= 0]
    local_vol = fit.local_vol
    errors = BASIS_POINTS * (used["model_vol"] - used["market_vol"]).abs()[_two_sided(fit.market)]
    has_spread = used["ask"] > used["bid"]
    return quote_figures(fit.market, fit.arbitrage) | {
        "converged": bool(fit.converged),
        "iterations": len(fit.history),
        "steps": len(fit.model.chain.times) - 1,
        "smoothing": float(fit.model.smoothing),
        "missed": int((~used["inside_spread"]).sum()),
        "inside_spread": float(used["inside_spread"][has_spread].astype(float).mean()),
        "mean_error_bp": float(errors.mean()),
        "max_error_bp": float(errors.max()),
        "local_vol_converged": fit.local_vol_converged,
        "local_vol_inside_spread": float(local_vol.inside_spread),
        "local_vol_mean_error_bp": BASIS_POINTS * local_vol.mean_error,
        "local_vol_max_error_bp": BASIS_POINTS * local_vol.max_error,
        **fit.own_figures,
    }


def _counts(labels: Any) -> dict[str, int]:
    return {str(label): int(count) for label, count in pd.Series(labels).value_counts().items()}


def in_words(figures: dict[str, Any]) -> dict[str, str]:
    """The result of ``quote_figures`` as labelled lines."""
    date = (figures["valuation_date"] or "").replace("T00:00:00", "").replace("T", " ")
    first = tenor(figures["first_maturity"])
    last = tenor(figures["last_maturity"])
    span = f"1 expiry, {first}" if first == last else f"{figures['expiries']:,} expiries, {first} to {last}"
    spot = f"{figures['underlying'] or 'spot'} {figures['spot']:,.7g}"
    return {
        "Market": f"{spot} on {date}" if date else spot,
        "Quotes": f"{figures['used']:,} of {figures['rows']:,} rows used; {span}",
        "Clock": _clock(figures),
        "Set aside": _listed(figures["set_aside"]),
        "Arbitrage": _listed(figures["arbitrage"]),
    }


def fit_in_words(fit: FitResult) -> dict[str, str]:
    """The same for ``fit_figures``."""
    figures = fit_figures(fit)
    verdict = "converged" if figures["converged"] else "DID NOT CONVERGE"
    lines = in_words(figures) | {
        "Solver": f"{verdict}; iterations {figures['iterations']:,}, time steps {figures['steps']:,}",
        "Missed": f"{figures['missed']:,} of the quotes used" if figures["missed"] else "none",
        "Chain": _accuracy(figures, prefix=""),
        fit.DIFFUSION: _accuracy(figures, prefix="local_vol_"),
    }
    if figures["local_vol_converged"] is False:
        lines[fit.DIFFUSION] += "; DID NOT CONVERGE"
    return lines | fit.own_lines


def _clock(figures: dict[str, Any]) -> str:
    clock = "calendar time"
    if figures["night_weight"] < 1:
        weights = f"nights {figures['night_weight']:.2g}, weekends {figures['weekend_weight']:.2g}"
        clock = f"trading time of {figures['exchange']} ({weights})"
    moves = [event for event in figures["events"] if event["implied_move"] > 0]
    return "; ".join(
        [clock, *(f"move of {event['implied_move']:.1%} at {event['event']}" for event in moves)]
    )


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {label}" for label, count in counts.items()) or "none"


def _accuracy(figures: dict[str, Any], prefix: str) -> str:
    share_inside = figures[f"{prefix}inside_spread"]
    mean_error = figures[f"{prefix}mean_error_bp"]
    max_error = figures[f"{prefix}max_error_bp"]
    parts = []
    if np.isfinite(share_inside):
        # Rounded down, so that 100% means every quote. The 1e-9 keeps a share that is exact from slipping.
        rounded = np.floor(share_inside * BASIS_POINTS + 1e-9) / BASIS_POINTS
        parts.append(f"{rounded:.2%} inside bid/ask")
    if np.isfinite(mean_error):
        parts.append(f"vol error {mean_error:,.2f} bp mean, {max_error:,.2f} bp max")
    return "; ".join(parts) or "no quote to measure against"
