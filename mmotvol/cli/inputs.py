"""What several commands read: a saved model, market data and times."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import mmotvol
from mmotvol.cli.arguments import MARKET, given
from mmotvol.cli.console import UsageError
from mmotvol.market.forwards.carry import plain_rate
from mmotvol.readers.tables import Style


def is_joint(model: Any) -> bool:
    return isinstance(model, mmotvol.MultiAssetModel)


def one_underlying(path: str | Path) -> Any:
    """The model in a file, for a use that a joint one does not have."""
    model = mmotvol.load(path)
    if is_joint(model):
        raise UsageError(f"{path} holds a model of several underlyings, and this needs a model of one.")
    return model


def market_options(args: Namespace) -> dict[str, Any]:
    """The calibrator's market data. A model file as the rate becomes its zero rates."""
    options = given(args, MARKET)
    if (path := rate_file(args)) is not None:
        options["rate"] = plain_rate(one_underlying(path))
    return options


def rate_file(args: Namespace) -> Path | None:
    return args.rate if isinstance(args.rate, Path) else None


def asked_times(texts: list[str] | None) -> list[Any] | None:
    """Years, from numbers and tenors, and dates."""
    return None if texts is None else list(map(Style().time, texts))
