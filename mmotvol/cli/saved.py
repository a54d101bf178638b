"""Which of the saved models a command runs on: each underlying's of one day, and the one before that."""

import datetime
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mmotvol._base.files import expanded
from mmotvol.cli.console import UsageError
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.errors import warn
from mmotvol.market.quotes.times import are_one_time
from mmotvol.storage import model_file


class Saved(NamedTuple):
    """A model's file. Its ``name`` is empty if nothing tells its underlying."""

    name: str
    path: str
    date: pd.Timestamp | None
    is_joint: bool

    @property
    def day(self) -> datetime.date:
        return datetime.date.min if self.date is None else self.date.date()

    @property
    def moment(self) -> pd.Timestamp:
        return pd.Timestamp.min if self.date is None else self.date.tz_localize(None)


class Day(NamedTuple):
    """By name, the models of ``today`` and those ``before`` them.

    ``names`` has every underlying, even without a model of today. ``errors`` tell of unusable files.
    """

    today: dict[str, Saved]
    before: dict[str, Saved]
    names: list[str]
    errors: list[str]


def model_files(args: Namespace) -> list[tuple[str, str]]:
    """Each with any name that it was given. A folder stands for its models."""
    files = []
    for name, path in args.models:
        inside = sorted(expanded(path).glob("*.mmot")) if expanded(path).is_dir() else [path]
        if not inside:
            raise ValueError(f"The folder {path} holds no .mmot file. Make some with `mmotvol fit -o`.")
        files += [(name, str(each)) for each in inside]
    return files


def day_of(args: Namespace, needs_all: bool = False, is_pair: bool = False) -> Day:
    """The latest, or that of --valuation-date. Unless it ``needs_all``, it goes on without some underlyings.

    If two models are a pair, they are of one underlying even on one day.
    """
    found, errors = _headings(model_files(args), needs_all)
    is_pair = is_pair and len(found) == 2
    by_name: dict[str, list[Saved]] = {}
    for saved in _named(found, is_pair, needs_all):
        by_name.setdefault(saved.name, []).append(saved)
    wanted = _of_the_day(found, args.valuation_date)
    day = Day({}, {}, list(by_name), errors)
    clashes = []
    for name, models in by_name.items():
        models.sort(key=lambda saved: saved.moment)
        while models and models[-1].path not in wanted:
            models.pop()
        if not models and needs_all:
            raise ValueError(f"The models must be of one day, but {name!r} has none of this one.")
        if not models:
            warn(f"{name} has no model of this day, and is left out.")
        elif len(models) > 1 and models[-2].moment == models[-1].moment and not is_pair:
            clashes.append(
                f"{models[-2].path} and {models[-1].path} have one name and one date. Leave one out, or "
                "give each its own name, as in NAME=FILE."
            )
        else:
            day.today[name] = models.pop()
            if models:
                day.before[name] = models[-1]
    if clashes and (needs_all or not day.today):
        raise UsageError(clashes[0])
    return day._replace(errors=errors + clashes)


def _headings(files: list[tuple[str, str]], needs_all: bool) -> tuple[list[Saved], list[str]]:
    """Only their headings are read, since a folder may hold years of models."""
    found = []
    errors: list[str] = []
    for name, path in files:
        try:
            heading = model_file.heading(path)
            if heading.is_joint and len(files) > 1:
                raise UsageError(
                    f"{path} holds a model of several underlyings, and this needs a model of one."
                )
            found.append(
                Saved(name or heading.underlying or "", path, heading.valuation_date, heading.is_joint)
            )
        except (OSError, ValueError, UsageError) as error:
            if needs_all or len(errors) + 1 == len(files):
                raise
            errors.append(str(error))
    return found, errors


def _named(found: list[Saved], is_pair: bool, needs_all: bool) -> list[Saved]:
    """One without a name is of the others' underlying if no two share a day, and else takes its file's."""
    names = {saved.name for saved in found} - {""}
    is_series = is_pair or len({saved.day for saved in found}) == len(found)
    if is_series and len(names) <= 1 and not needs_all:
        return [saved._replace(name=min(names, default="")) for saved in found]
    return [saved._replace(name=saved.name or Path(saved.path).stem) for saved in found]


def _of_the_day(found: list[Saved], valuation_date: str | None) -> set[str]:
    """Their paths. A model without a date may be of any day."""
    dated = [saved for saved in found if saved.date is not None]
    if valuation_date is None:
        last = max(saved.day for saved in found)
        chosen = [saved for saved in dated if saved.day == last]
    else:
        stamp = to_timestamp(valuation_date, "valuation_date")
        chosen = [saved for saved in dated if saved.date is not None and are_one_time(saved.date, stamp)]
    if dated and not chosen:
        first, latest = (pick(saved.moment for saved in dated) for pick in (min, max))
        known = (
            f"The model prices as of {latest} only" if first == latest else f"No model is of {valuation_date}"
        )
        raise UsageError(f"{known}. Leave out --valuation-date, or fit again.")
    return {saved.path for saved in found if saved.date is None or saved in chosen}
