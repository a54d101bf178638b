"""The models that a command prices with, and the options of pricing."""

import dataclasses
from argparse import Namespace
from typing import Any

import mmotvol
from mmotvol.cli.arguments import JOINT, given, unique
from mmotvol.cli.console import UsageError
from mmotvol.cli.inputs import one_underlying, rate_file
from mmotvol.cli.saved import Day, Saved, day_of, model_files
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.errors import warn
from mmotvol.pricing.risk.shifts.shift import check_dynamics
from mmotvol.readers.closes import read_closes
from mmotvol.readers.correlations import read_correlation
from mmotvol.readers.tables import Style


def model_of(args: Namespace) -> Any:
    """The saved model, or a joint one of several."""
    day = day_of(args, needs_all=joins_models(args))
    if joins_models(args):
        return joint_model(args, day)
    if len(day.names) > 1:
        raise UsageError("Several models need --correlation, as a number or a file.")
    warn(*day.errors)
    return loaded(day.today[day.names[0]], args)


def joins_models(args: Namespace) -> bool:
    return bool(given(args, JOINT))


def joint_model(args: Namespace, day: Day) -> Any:
    if len(day.today) > 1 and args.correlation is None:
        raise UsageError("Several models need --correlation, as a number or a file.")
    models = {name: loaded(saved, args, may_be_joint=False) for name, saved in day.today.items()}
    correlation = 1.0 if args.correlation is None else args.correlation
    if isinstance(correlation, str):
        correlation = read_correlation(correlation, list(models), _style(args), encoding=args.encoding)
    rate = args.rate if (path := rate_file(args)) is None else one_underlying(path)
    quanto = unique(args.quanto or [], "--quanto")
    return mmotvol.MultiAssetModel(models, correlation, rate=rate, quanto=quanto)


def loaded(saved: Saved, args: Namespace, may_be_joint: bool = True) -> Any:
    """--valuation-date supplies a date that it lacks."""
    model = mmotvol.load(saved.path) if may_be_joint else one_underlying(saved.path)
    if args.valuation_date is None or saved.date is not None:
        return model
    if saved.is_joint:
        raise UsageError("A model of several underlyings keeps its own date. Leave out --valuation-date.")
    stamp = to_timestamp(args.valuation_date, "valuation_date")
    fit = model._fit
    model._result = dataclasses.replace(fit, model=dataclasses.replace(fit.model, valuation_date=stamp))
    return model


def input_files(args: Namespace) -> list[Any]:
    """Those of the models, and of the options of pricing."""
    correlation = args.correlation if isinstance(args.correlation, str) else None
    return [*(path for _, path in model_files(args)), correlation, rate_file(args), args.past_fixings]


def pricing_options(args: Namespace, names: list[Any]) -> dict[str, Any]:
    """Those that were set, of the keywords that all pricing takes. The ``names`` head columns of closes."""
    options = {"n_paths": args.n_paths, "random_state": args.seed, "funding_spread": args.funding_spread}
    if args.past_fixings is not None:
        known = [name for name in names if name not in (None, "")]
        options["past_fixings"] = read_closes(args.past_fixings, _style(args), known, encoding=args.encoding)
    return {keyword: value for keyword, value in options.items() if value is not None}


def check_dynamics_flag(args: Namespace) -> None:
    try:
        check_dynamics(args.dynamics)
    except ValueError as error:
        raise UsageError(str(error)) from None


def _style(args: Namespace) -> Style:
    return Style(args.decimal, args.dayfirst)
