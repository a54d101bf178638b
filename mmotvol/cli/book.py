"""A book's trades, each with its underlying's model. A bad trade gets an error, and spoils no other."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import pandas as pd

from mmotvol._base.capture import collected_warnings
from mmotvol.cli.console import Console
from mmotvol.cli.models import joins_models, joint_model, loaded, pricing_options
from mmotvol.cli.saved import day_of
from mmotvol.products import Book
from mmotvol.products.tables.lines import MAX_TRADES, Line, lines_of
from mmotvol.readers.tables import Style, read_table
from mmotvol.readers.underlyings import are_other_underlyings


class Part(NamedTuple):
    """The sound trades on one model, by their line numbers, and the ``options`` to price them with."""

    name: str
    model: Any
    book: Book
    options: dict[str, Any]


def read_book(args: Namespace) -> list[Line]:
    table = read_table(args.book, "product", MAX_TRADES, encoding=args.encoding, sheet=args.sheet)
    lines = lines_of(table, Style(args.decimal, args.dayfirst))
    for line in lines:
        line.name = str(line.name).strip() or f"line {line.number}"
    return lines


class Desk:
    """The ``lines`` of a book, and the models of one ``day``. With --correlation, those are one joint model.

    Only one model is in memory at a time. ``spots`` has those of the models that have been used.
    """

    def __init__(self, args: Namespace, console: Console, is_pair: bool = False) -> None:
        self.args = args
        self.console = console
        self.day = day_of(args, joins_models(args), is_pair)
        if self.day.before and self.date is not None:
            console.progress(f"Running on {self.date}")
        self.lines = read_book(args)
        self.has_several = len(self.day.names) > 1 and not joins_models(args)
        self._model = lru_cache(maxsize=1)(lambda name: self.joint or loaded(self.day.today[name], args))
        self.spots: dict[Any, float] = {}
        self.lines_by_name: dict[str, list[Line]] = {}
        for line in self.lines:
            if line.error is None:
                self._assign(line)

    @property
    def date(self) -> pd.Timestamp | None:
        return next(iter(self.day.today.values())).date

    def _assign(self, line: Line) -> None:
        assert line.product is not None
        if joins_models(self.args) or self.day.names == [""]:
            self.lines_by_name.setdefault("", []).append(line)
            return
        wanted = line.product._underlyings() or self.day.names
        found = [name for name in self.day.today if not are_other_underlyings(name, wanted[0])]
        if len(wanted) > 1:
            line.error = "The trade must name one underlying; or for risk and scenarios, add --correlation."
        elif not found:
            line.error = f"The trade is on {wanted[0]!r}, which has no model of this day."
        else:
            line.underlying = found[0]
            line.product = line.product._unchecked(underlying=None)  # The name may be only the command's.
            self.lines_by_name.setdefault(found[0], []).append(line)

    @cached_property
    def joint(self) -> Any:
        """The model of several underlyings, if the command has one."""
        if joins_models(self.args):
            return joint_model(self.args, self.day)
        saved = self.day.today.get("")
        return loaded(saved, self.args) if saved is not None and saved.is_joint else None

    @cached_property
    def _options(self) -> dict[str, Any]:
        names = self.day.names if self.joint is None else self.joint.names
        return pricing_options(self.args, names) | {"verbose": not self.console.quiet}

    def _part(self, name: str) -> Part:
        lines = self.lines_by_name.get(name, [])
        book = Book({line.number: line.position for line in lines if line.error is None})
        options = dict(self._options)
        if isinstance(closes := options.get("past_fixings"), pd.DataFrame) and self.joint is None:
            options["past_fixings"] = closes.get(name)
        model = self._model(name)
        self.spots |= model._market.spots if self.joint else {name: model.curves_.spot}
        return Part(name, model, book, options)

    def parts(self) -> Iterator[Part]:
        """Those that have a sound trade left."""
        for name, lines in self.lines_by_name.items():
            if any(line.error is None for line in lines):
                yield self._part(name)

    def figures(self, compute: Callable[[Part], pd.DataFrame]) -> pd.DataFrame:
        """The tables of all the parts, with a row for each sound line."""
        names = list(self.lines_by_name) or ["" if self.joint else next(iter(self.day.today))]
        if not self.has_several:
            return self._of_sound_trades(names[0], compute)
        tables = []
        for count, name in enumerate(names, start=1):
            self.console.progress(f"{name} ({count:,} of {len(names):,})")
            with collected_warnings() as warnings:
                try:
                    tables.append(self._of_sound_trades(name, compute))
                except ValueError as error:
                    if not tables and count == len(names):  # No model can do it, so a flag is to blame.
                        raise
                    for line in self.lines_by_name[name]:
                        line.error = line.error or str(error)
            self.console.warnings += [f"{name}: {warning}" for warning in warnings]
        return pd.concat(tables)

    def _of_sound_trades(self, name: str, compute: Callable[[Part], pd.DataFrame]) -> pd.DataFrame:
        """They are valued together, to share the shifted models, and again without any that are to blame."""
        lines = {line.number: line for line in self.lines_by_name.get(name, [])}
        are_tried = False
        while True:
            part = self._part(name)
            try:
                return compute(part)
            except ValueError as error:
                if not hasattr(error, "trades"):
                    raise
                for number in error.trades:
                    lines[number].error = str(error.__cause__)
            if not are_tried:
                _try_each(part, lines)
                are_tried = True


def _try_each(part: Part, lines: dict[int, Line]) -> None:
    """Most faults show as a trade is bound, so one pass finds them, where each would cost a run."""
    bind = part.model._binder(part.options.get("past_fixings"), funding_spread=0.0)
    for line in lines.values():
        try:
            if line.error is None:
                bind(line.product)
        except ValueError as error:
            line.error = str(error)
