"""The arguments of a ``MultiAssetModel``, checked."""

import copy
import datetime
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.market import schedules
from mmotvol.market.curves import Curves, only_discounting
from mmotvol.market.dates.years import years_until
from mmotvol.market.errors import warn
from mmotvol.market.forwards.carry import discount_curves
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.multiasset.market import Member

MAX_MEMBERS = 500
"""As many as the S&P 500 has. Their fits alone then take some gigabytes."""
MAX_FX_VOL = 2.0
"""Above any currency's, and below most vols that were given in percent."""

Models = dict[Hashable, MartingaleSinkhornCalibrator]
Quanto = dict[Hashable, tuple[float, float]]


def check_models(models: Any) -> Models:
    """Copies, which a later fit of the user's own estimators leaves alone."""
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            f"models must be a dict of fitted models by name, as in {{'SPY': spy}}, not {models!r}."
        )
    if len(models) > MAX_MEMBERS:
        raise ValueError(f"{len(models):,} underlyings pass the limit of {MAX_MEMBERS}.")
    if len({str(checks.label("Each key of models", name)) for name in models}) < len(models):
        raise ValueError(f"The names {list(models)} must differ as text too.")
    tickers = {
        name: check_local_vol(f"The model of {name!r}", model).underlying_ for name, model in models.items()
    }
    for name, own in tickers.items():
        if own not in (None, name) and name in tickers.values():  # Any other key is the user's own name.
            raise ValueError(f"The model given for {name!r} is of {own!r}. Give each under its own name.")
    return {name: copy.copy(model) for name, model in models.items()}


def check_local_vol(what: str, model: Any) -> MartingaleSinkhornCalibrator:
    if not isinstance(model, MartingaleSinkhornCalibrator):
        remedy = " For its local vol, pass its calibrator_." if hasattr(type(model), "calibrator_") else ""
        raise TypeError(
            f"{what} must be a MartingaleSinkhornCalibrator, not a {type(model).__name__}.{remedy}"
        )
    if not model.__sklearn_is_fitted__():
        raise ValueError(f"{what} is not fitted yet. Call fit(quotes) first.")
    return model


def check_quanto(quanto: Any, names: list[Hashable]) -> Quanto:
    if not isinstance(quanto, Mapping | None):
        raise TypeError(f"quanto must be a dict of name: (fx_vol, correlation), not {quanto!r}.")
    checked = {}
    for name, pair in (quanto or {}).items():
        check_name("quanto", name, names)
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise ValueError(f"In quanto, {name!r} must have (fx_vol, correlation), not {pair!r}.")
        fx_vol = checks.not_negative(f"The fx_vol of {name!r}", pair[0])
        correlation = checks.finite(f"The correlation of {name!r} with its exchange rate", pair[1])
        if fx_vol > MAX_FX_VOL or abs(correlation) > 1:
            raise ValueError(f"In quanto, {name!r} must have decimals, such as (0.1, -0.3), not {pair!r}.")
        checked[name] = (fx_vol, correlation)
    return checked


def check_name(what: str, name: Any, names: list[Hashable]) -> None:
    if name not in names:
        raise ValueError(f"{what} has the name {name!r}, but those of the models are {names}.")


def check_names(underlyings: Any, names: list[Hashable]) -> list[Hashable]:
    """One name, several, or None for all."""
    if underlyings is None:
        return names
    asked = (
        [underlyings] if isinstance(underlyings, str) or not np.iterable(underlyings) else list(underlyings)
    )
    for name in asked:
        check_name("underlyings", name, names)
    return [name for name in names if name in asked]


def check_weights(weights: Any, names: list[Hashable]) -> Floats:
    if hasattr(weights, "items"):
        for name, _ in weights.items():
            check_name("weights", name, names)
        if missing := [name for name in names if name not in weights]:
            raise ValueError(f"weights lacks {missing}. Give 0 to any that is not in the index.")
        weights = [weights[name] for name in names]
    listed = (
        list(weights) if np.iterable(weights) and not isinstance(weights, str) else [weights] * len(names)
    )
    if len(listed) != len(names):
        raise ValueError(f"weights has {len(listed)} entries, but there are {len(names)} underlyings.")
    shares = np.array([checks.not_negative("Each of weights", weight) for weight in listed])
    if np.count_nonzero(shares) < 2:
        raise ValueError("A correlation can only be fitted to an index of two underlyings or more.")
    return shares


def check_same_day(models: Iterable[tuple[Hashable, MartingaleSinkhornCalibrator]]) -> None:
    (first_name, first_day), *others = ((name, _day(model._fit.model)) for name, model in models)
    for name, day in others:
        if day != first_day:
            raise ValueError(
                f"The valuation date of {first_name!r} is {first_day or 'not given'}, but that of {name!r} "
                f"is {day or 'not given'}. Fit them to quotes of one day, with the same valuation_date."
            )


def members_of(models: Models, quanto: Quanto) -> dict[Hashable, Member]:
    check_same_day(models.items())
    closes = np.array([_years_to_closes(model._fit.model) for model in models.values()])
    lags = np.median(closes - closes[0], axis=1).tolist()
    return {
        name: Member(model._fit.model, math.prod(quanto[name]) if name in quanto else None, lag)
        for (name, model), lag in zip(models.items(), lags, strict=True)
    }


def _day(model: LocalVolModel) -> datetime.date | None:
    return model.valuation_date and schedules.day_of(model.valuation_date, model.clock.exchange)


def _years_to_closes(model: LocalVolModel) -> Floats:
    """Of the next five weekdays, of which one may close early. Without a date they are 0."""
    if model.valuation_date is None:
        return np.zeros(1)
    days = pd.bdate_range(str(_day(model)), periods=6)[1:]
    return years_until(list(days), model.valuation_date, model.clock.exchange)


def paying_curves(rate: Any, models: Models, quanto: Quanto) -> Curves:
    first = next(iter(models.values()))
    if rate is not None:
        return discount_curves(rate, first._fit.model.valuation_date)
    at_home = [model for name, model in models.items() if name not in quanto]
    if not at_home:
        warn("Every underlying is in another currency, so the first one's rate stands in. Pass rate.")
    curves = (at_home or [first])[0].curves_
    return only_discounting(curves.times, curves.discounts)
