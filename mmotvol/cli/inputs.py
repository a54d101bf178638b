"""What several commands read: a saved model, market data, and the options of pricing."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mmotvol
from mmotvol.cli.arguments import MARKET, given
from mmotvol.cli.console import UsageError
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.forwards.carry import plain_rate
from mmotvol.market.quotes.times import are_one_time
from mmotvol.readers.closes import read_closes
from mmotvol.readers.tables import Style

if TYPE_CHECKING:  # `mmotvol check` is spared the estimators.
    from mmotvol.estimator.base import AnyCalibrator


def dated_model(args: Namespace) -> "AnyCalibrator":
    """The saved model. --valuation-date supplies a date that it lacks, and cannot change its own."""
    model = mmotvol.load(args.model)
    if args.valuation_date is None:
        return model
    stamp = to_timestamp(args.valuation_date, "valuation_date")
    fit = model._fit
    own = fit.model.valuation_date
    if own is None:
        model._result = dataclasses.replace(fit, model=dataclasses.replace(fit.model, valuation_date=stamp))
    elif not are_one_time(own, stamp):
        raise UsageError(f"The model prices as of {own} only. Leave out --valuation-date, or fit again.")
    return model


def market_options(args: Namespace) -> dict[str, Any]:
    """The calibrator's market data. A model file as the rate becomes its zero rates."""
    options = given(args, MARKET)
    if (path := rate_file(args)) is not None:
        options["rate"] = plain_rate(mmotvol.load(path))
    return options


def rate_file(args: Namespace) -> Path | None:
    return args.rate if isinstance(args.rate, Path) else None


def pricing_options(args: Namespace) -> dict[str, Any]:
    """The keywords that were set, of those that every method of pricing takes."""
    options = {"n_paths": args.n_paths, "random_state": args.seed, "funding_spread": args.funding_spread}
    if args.past_fixings is not None:
        style = Style(args.decimal, args.dayfirst)
        options["past_fixings"] = read_closes(args.past_fixings, style, encoding=args.encoding)
    return {keyword: value for keyword, value in options.items() if value is not None}
