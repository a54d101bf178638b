"""What several commands read: saved models, market data, and the options of pricing."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mmotvol
from mmotvol.cli.arguments import JOINT, MARKET, given, unique
from mmotvol.cli.console import UsageError
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.forwards.carry import plain_rate
from mmotvol.market.quotes.times import are_one_time
from mmotvol.readers.closes import read_closes
from mmotvol.readers.correlations import read_correlation
from mmotvol.readers.tables import Style

if TYPE_CHECKING:  # `mmotvol check` is spared the estimators.
    from mmotvol.estimator.base import AnyCalibrator


def model_of(args: Namespace) -> Any:
    """The saved model, or a joint one of several."""
    joining = given(args, JOINT)
    if len(args.models) == 1 and not joining:
        model = mmotvol.load(args.models[0][1])
        if not is_joint(model):
            return _dated(model, args)
        if args.valuation_date is not None:
            raise UsageError("A model of several underlyings keeps its own date. Leave out --valuation-date.")
        return model
    if len(args.models) > 1 and args.correlation is None:
        raise UsageError("Several models need --correlation, as a number or a file.")
    paths = dict(args.models)
    if len(paths) < len(args.models):
        raise UsageError("Two of the models have one name. Give each its own, as in NAME=FILE.")
    models = {name: _dated(one_underlying(path), args) for name, path in paths.items()}
    correlation = joining.get("correlation", 1.0)
    if isinstance(correlation, str):
        correlation = read_correlation(correlation, list(models), _style(args), encoding=args.encoding)
    rate = args.rate if (path := rate_file(args)) is None else one_underlying(path)
    quanto = unique(args.quanto or [], "--quanto")
    return mmotvol.MultiAssetModel(models, correlation, rate=rate, quanto=quanto)


def input_files(args: Namespace) -> list[Any]:
    """Those of the models, and of the options of pricing."""
    correlation = args.correlation if isinstance(args.correlation, str) else None
    return [*(path for _, path in args.models), correlation, rate_file(args), args.past_fixings]


def is_joint(model: Any) -> bool:
    return isinstance(model, mmotvol.MultiAssetModel)


def one_underlying(path: str | Path) -> Any:
    """The model in a file, for a use that a joint one does not have."""
    model = mmotvol.load(path)
    if is_joint(model):
        raise UsageError(f"{path} holds a model of several underlyings, and this needs a model of one.")
    return model


def _dated(model: "AnyCalibrator", args: Namespace) -> "AnyCalibrator":
    """--valuation-date supplies a date that it lacks, and cannot change its own."""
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
        options["rate"] = plain_rate(one_underlying(path))
    return options


def rate_file(args: Namespace) -> Path | None:
    return args.rate if isinstance(args.rate, Path) else None


def pricing_options(args: Namespace, model: Any) -> dict[str, Any]:
    """The keywords that were set, of those that every method of pricing takes."""
    options = {"n_paths": args.n_paths, "random_state": args.seed, "funding_spread": args.funding_spread}
    if args.past_fixings is not None:
        names = model.names if is_joint(model) else []
        options["past_fixings"] = read_closes(args.past_fixings, _style(args), names, encoding=args.encoding)
    return {keyword: value for keyword, value in options.items() if value is not None}


def _style(args: Namespace) -> Style:
    return Style(args.decimal, args.dayfirst)
