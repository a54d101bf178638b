"""The flags. Most are the library's keywords with dashes, and one that is not given keeps its default."""

import argparse
import re
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from mmotvol._base.version import __version__
from mmotvol.cli.console import UsageError, flag_name
from mmotvol.cli.values import (
    count,
    days,
    dividend,
    event,
    factor,
    moves,
    named_file,
    number_or_file,
    number_or_word,
    pair,
    quanto,
    rate,
    rate_or_model,
    seed,
    term_and_price,
    times,
    years_or_date,
)

_EPILOG = """examples:
  mmotvol demo
  mmotvol fit spx.csv -o spx.mmot --report spx.html
  mmotvol fit spx.csv -o slv.mmot --factor heston --mixing 0.7
  mmotvol fit chains/ -o models/ --jobs 4
  mmotvol price spx.mmot --product american --option-type put --strike 3800 --maturity 0.5
  mmotvol marks models/ --times 1M,3M,1Y -o marks.csv
  mmotvol risk models/ book.csv --units desk --greeks all --by desk --report risk.html
  mmotvol scenarios models/ book.csv --spot -0.2,-0.1,0 --skew 0,0.02 -o stress.csv
  mmotvol explain models/ book.csv --past-fixings closes.csv -o profit.json
  mmotvol price SPY.mmot QQQ.mmot --correlation 0.9 --product autocallable --maturity 2 --term coupon=0.02
  mmotvol paths spx.mmot -n 100000 --times 0.25,0.5,1 -o paths.npy

exit codes: 0 done, 1 bad input, 2 bad arguments, 3 done but doubtful (no convergence, or --strict)"""


def _flag(meaning: str, kind: Any = str, metavar: str | None = None, **more: Any) -> dict[str, Any]:
    """The keywords of ``add_argument``."""
    return {"help": meaning, "type": kind, "metavar": metavar, **more}


def _choice(meaning: str, *choices: str) -> dict[str, Any]:
    return _flag(meaning, str.lower, choices=choices)


class _FlatOrCurve(argparse.Action):
    """Keeps a number as it is, and gathers the pillars of a curve in a list."""

    def __call__(self, parser: Any, args: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        before = getattr(args, self.dest)
        is_pillar = isinstance(value, tuple)
        if before is not None and isinstance(before, list) != is_pillar:
            raise argparse.ArgumentError(self, "give one value, or WHEN=RATE for each pillar, but not both")
        setattr(args, self.dest, [*(before or []), value] if is_pillar else value)


def _rate_flag(meaning: str, kind: Any = rate) -> dict[str, Any]:
    curve = "for a curve, repeat it with a date or a time in years and its zero rate"
    return _flag(f"{meaning}; {curve}", kind, "[WHEN=]RATE", action=_FlatOrCurve)


READER = {
    "expiry": _flag("when the options expire, for a download of one expiry that does not say", str, "DATE"),
    "underlying": _flag("the ticker or option root to keep from a file of several", str, "NAME"),
    "exchange": _flag("where the options are listed, such as XNYS or XEUR", str, "CODE"),
    "option_type": _choice("the type of the rows that state none", "call", "put"),
    "exercise": _choice("the exercise style of every row", "european", "american"),
    "columns": _flag(
        "what a column holds, as in strike=K or forward=none; repeat it",
        pair,
        "MEANING=HEADER",
        action="append",
    ),
    "symbol_pattern": _flag("the options' names, with groups such as (?P<strike>...)", str, "REGEX"),
    "maturity_unit": _choice("what a numeric expiry counts", "years", "months", "days"),
    "strike_scale": _flag("what the file's strikes are divided by", float, "X"),
    "dayfirst": {"help": "whether 01/02/2024 is in February", "action": argparse.BooleanOptionalAction},
    "decimal": _flag("the decimal mark: . or ,", str, "MARK", choices=(".", ",")),
    "encoding": _flag("the text encoding", str, "NAME"),
    "sheet": _flag("a worksheet to read; repeat it", str, "NAME", action="append"),
}
MARKET = {
    "spot": _flag("the underlying's price", float, "X"),
    "valuation_date": _flag("when the options were quoted: YYYY-MM-DD, with a time if known", str, "DATE"),
    "rate": _rate_flag(
        "the continuous interest rate, such as 0.05, or an index's saved model", rate_or_model
    ),
    "dividend_yield": _rate_flag("the continuous dividend yield"),
    "dividends": _flag(
        "a cash dividend at a date or a time in years; repeat it", dividend, "WHEN=CASH", action="append"
    ),
    "clock": _flag("when variance accrues: auto, calendar, or an exchange's code such as XNYS", str, "NAME"),
    "events": _flag(
        "an announcement at a date or a time in years, with its move if known; repeat it",
        event,
        "WHEN[=MOVE]",
        action="append",
    ),
}
SOLVER = {
    "price_penalty": _flag("how much the quotes weigh against smoothness", float, "X"),
    "martingale_penalty": _flag("inf is an exact martingale", float, "X"),
    "reference_vol": _flag("a flat reference, in place of one derived from the quotes", float, "X"),
    "n_steps": _flag("time steps of the last refinement", count, "N"),
    "smoothing": _flag("the share of variance that smooths the density", float, "X"),
    "grid": _choice("how the nodes are spaced", "adaptive", "uniform"),
    "grid_width": _flag("the uniform grid's width in standard deviations", float, "X"),
    "grid_density": _flag("the uniform grid's nodes per standard deviation", float, "X"),
    "solver": _choice("sinkhorn is the paper's algorithm", "newton", "sinkhorn"),
    "backend": _choice("where the kernels run", "auto", "cpu", "torch", "keops"),
    "device": _flag("a torch device, such as cuda", str, "NAME"),
    "tol": _flag("the solver's tolerance", float, "X"),
    "max_iter": _flag("iterations of one solve", count, "N"),
}
STOCHASTIC = {
    "factor": _flag(
        "heston, which is fitted to the quotes; or heston:v0=X,kappa=X,theta=X,sigma=X,rho=X, or the same "
        "for bergomi without theta",
        factor,
        "NAME[:TERMS]",
    ),
    "mixing": _flag("multiplies the factor's vol of vol; by default 1", float, "X"),
}

JOINT = {
    "correlation": _flag("one for every pair, or a file with a matrix by name", number_or_file, "X|FILE"),
    "quanto": _flag(
        "for an underlying in another currency: the FX vol, and its correlation with that; repeat it",
        quanto,
        "NAME=VOL,CORRELATION",
        action="append",
    ),
    "rate": _rate_flag("what discounts the payments, by default the first model's", rate_or_model),
}

MOVES = {
    "days": _flag("calendar days that pass, or dates to roll to", days, "N,N,..."),
    "rate_shift": _flag("added to every zero rate", moves, "X,X,..."),
    "dividend": _flag("relative moves of every payout", moves, "X,X,..."),
    "front_vol": _flag("added to the vols up to 30 days, and fading beyond", moves, "X,X,..."),
    "skew": _flag("added to the 25-delta put's vol less the call's", moves, "X,X,..."),
    "spot": _flag("relative moves of the spot; by default up to 0.1 each way", moves, "X,X,..."),
    "vol": _flag("added to every implied vol; by default -0.02,0,0.02,0.05", moves, "X,X,..."),
}
"""In the order of the levels of the table of ``scenarios``."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a similar flag was added.
        super().__init__(**options, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Before Python 3.14, -0.1,0 passes for a flag.

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def given(args: argparse.Namespace, *groups: Iterable[str]) -> dict[str, Any]:
    """The keywords of these groups that were set."""
    values = {name: getattr(args, name) for group in groups for name in group}
    return {name: value for name, value in values.items() if value is not None}


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of ``read_quotes``."""
    options = given(args, READER, ["spot", "valuation_date"])
    if args.columns:
        columns = unique(args.columns, "--column")
        options["columns"] = {
            name: None if text.lower() == "none" else text for name, text in columns.items()
        }
    return options


def unique(pairs: list[tuple[str, Any]], flag: str) -> dict[str, Any]:
    """The pairs of a repeated flag as a dict. A name that is given twice is an error."""
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise UsageError(f"{repeated[0]} is given twice with {flag}.")
    return dict(pairs)


def build_parser() -> argparse.ArgumentParser:
    """Each command is run by the module of its name."""
    about = "Calibrate a local vol and a martingale Markov chain to option quotes."
    parser = _Parser(prog="mmotvol", description=about, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"mmotvol {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")
    for name, add_flags, operands, purpose in (
        ("fit", _add_fit_flags, "FILE... ", "calibrate to one file of quotes, or to many, or to a folder"),
        ("check", _add_check_flags, "FILE ", "diagnose quotes without fitting"),
        ("price", _add_price_flags, "MODEL... ", "price a product, or a table of options, with saved models"),
        ("marks", _add_marks_flags, "MODEL... ", "give the marks of the surface, and their change"),
        ("risk", _add_risk_flags, "MODEL... BOOK ", "give the value and the Greeks of each trade of a book"),
        ("scenarios", _add_scenario_flags, "MODEL... BOOK ", "give a book's P&L under moves of the market"),
        (
            "explain",
            _add_explain_flags,
            "MODEL... BOOK ",
            "split a book's P&L since the model before by its causes",
        ),
        ("paths", _add_paths_flags, "MODEL -n N ", "draw paths of the spot from a saved model"),
        ("demo", _add_fit_outputs, "", "calibrate to the paper's SSVI surface and price from its paths"),
    ):
        description = f"{purpose[0].upper()}{purpose[1:]}."
        usage = f"%(prog)s {operands}[options]"
        command = commands.add_parser(name, help=purpose, description=description, usage=usage)
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print the result, or the error, as JSON")
        command.add_argument(
            "--force", action="store_true", help="let an output replace any file but an input"
        )
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    return parser


def _add_group(parser: argparse.ArgumentParser, title: str, flags: dict[str, Any]) -> None:
    group = parser.add_argument_group(title)
    for keyword, options in flags.items():
        group.add_argument(flag_name(keyword), dest=keyword, **options)


def _add_quote_file_flags(parser: argparse.ArgumentParser) -> None:
    _add_group(parser, "market data that the file lacks", MARKET)
    _add_group(parser, "how to read the file, where it is ambiguous", READER)


def _add_fit_outputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="MODEL", help="save the model here")
    parser.add_argument("--report", metavar="HTML", help="write a report with plots")


def _add_fit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="quotes as CSV, JSON, xlsx or Parquet; or a folder of them")
    _add_fit_outputs(parser)
    add("--rows", metavar="CSV", help="write each row's status, model price and vols")
    add("--vix", metavar="FILE", help="the VIX options of the same moment, to fit both markets together")
    add("--warm-start", metavar="MODEL", help="start from this saved model")
    add("--strict", action="store_true", help="exit with 3 if a quote that was used is missed")

    about = (
        "With several files, -o FOLDER/ or one of these flags, -o, --report and --rows name folders.\n"
        "Each underlying in a file gets its own model."
    )
    workers = parser.add_argument_group("many files", about).add_mutually_exclusive_group()
    workers.add_argument("-j", "--jobs", type=int, metavar="N", help="worker processes; -1 is one per core")
    workers.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://host:8786")

    _add_quote_file_flags(parser)
    _add_group(parser, "calibration", SOLVER)
    _add_group(parser, "stochastic-local vol, which either flag turns on", STOCHASTIC)


def _add_check_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="quotes as CSV, JSON, xlsx or Parquet")
    parser.add_argument("--rows", metavar="CSV", help="write each row's status")
    parser.add_argument("--strict", action="store_true", help="exit with 3 if the quotes allow arbitrage")
    _add_quote_file_flags(parser)


def _add_models(parser: argparse.ArgumentParser) -> None:
    models_help = "a saved model, or a folder of them; NAME=FILE names its underlying"
    parser.add_argument("models", nargs="+", type=named_file, metavar="MODEL", help=models_help)
    date_help = "the day to run on, by default the latest; or that of a model without a date"
    parser.add_argument("--valuation-date", metavar="DATE", help=date_help)


def _add_model_flags(parser: argparse.ArgumentParser, may_join: bool = True) -> None:
    _add_models(parser)
    if may_join:
        _add_group(parser, "trades on several underlyings", JOINT)
    else:
        parser.set_defaults(**dict.fromkeys(JOINT))
    spellings = {name: READER[name] for name in ("dayfirst", "decimal", "encoding", "sheet")}
    _add_group(parser, "how to read a table, where it is ambiguous", spellings)


def _add_pricing_flags(add: Callable[..., Any], has_method: bool = True) -> None:
    add("--past-fixings", metavar="FILE", help="a table of dates and closes, for trades that began earlier")
    add("--funding-spread", type=float, metavar="X", help="added to the rates that discount, such as 0.008")
    if has_method:
        add("--method", metavar="NAME", help="chain, induction or monte-carlo; by default the product's own")
    add("-n", "--n-paths", type=count, metavar="N", help="paths, for a product that needs them")
    add("--seed", type=seed, metavar="N", help="the seed of those paths; by default 0")


_DYNAMICS_HELP = "sticky-strike (the default), sticky-moneyness, local-vol, or a skew-stickiness ratio"
_TIMES_HELP = "years, dates or tenors such as 3M; by default "


def _add_table_outputs(add: Callable[..., Any]) -> None:
    add(
        "-o", "--output", metavar="FILE", help="write the table as CSV, or to a .json file what --json prints"
    )
    add("--report", metavar="HTML", help="write a report with plots")


def _add_book_flags(add: Callable[..., Any], has_dynamics: bool = True) -> None:
    add("book", metavar="BOOK", help="a table with the columns name, quantity, product and each term")
    add(
        "--by", action="append", metavar="COLUMN", help="sum by a column of the book, such as desk; repeat it"
    )
    if has_dynamics:
        add("--dynamics", type=number_or_word, default="sticky-strike", metavar="RULE", help=_DYNAMICS_HELP)
    _add_table_outputs(add)


def _add_marks_flags(parser: argparse.ArgumentParser) -> None:
    _add_models(parser)
    parser.add_argument("--times", type=times, metavar="T,T,...", help=f"{_TIMES_HELP}the expiries")
    _add_table_outputs(parser.add_argument)


def _add_risk_flags(parser: argparse.ArgumentParser) -> None:
    _add_model_flags(parser)
    add = parser.add_argument
    _add_book_flags(add)
    add(
        "--greeks",
        default="standard",
        **_choice("all adds vanna, volga, skew and dividend", "standard", "all"),
    )
    add(
        "--units",
        default="plain",
        **_choice("desk gives cash per 1%%, point or basis point", "plain", "desk"),
    )
    _add_pricing_flags(add)


def _add_scenario_flags(parser: argparse.ArgumentParser) -> None:
    _add_model_flags(parser)
    _add_book_flags(parser.add_argument)
    _add_group(parser, "the moves, as in -0.1,0,0.1 or -10%,0,10%; each combination is a scenario", MOVES)
    _add_pricing_flags(parser.add_argument, has_method=False)


def _add_explain_flags(parser: argparse.ArgumentParser) -> None:
    _add_model_flags(parser, may_join=False)
    _add_book_flags(parser.add_argument, has_dynamics=False)
    _add_pricing_flags(parser.add_argument)


def _add_price_flags(parser: argparse.ArgumentParser) -> None:
    _add_model_flags(parser)
    type_help = "of the product, by default a call; or of the rows of --options that state none"
    parser.add_argument("--option-type", type=str.lower, choices=("call", "put"), help=type_help)

    add = parser.add_argument_group("one product").add_argument
    product_help = "a class of mmotvol.products, such as autocallable or one-touch; by default european"
    add("--product", type=str.lower, metavar="NAME", help=product_help)
    add("--strike", type=float, metavar="X", help="in the units of the spot")
    add("--maturity", type=years_or_date, metavar="WHEN", help="years, or a date")
    term_help = "any other term, as in barrier=80; repeat it"
    add("--term", type=pair, action="append", metavar="NAME=VALUE", help=term_help)
    add(
        "--greeks",
        action="store_true",
        default=None,
        help="add the delta and gamma that `mmotvol risk` gives",
    )
    add("--dynamics", type=number_or_word, metavar="RULE", help=f"for --greeks: {_DYNAMICS_HELP}")
    solve_help = "first change this term until the price is that, as in coupon=100"
    add("--solve", type=term_and_price, metavar="NAME=PRICE", help=solve_help)
    add("--cash-flows", action="store_true", default=None, help="add what it is expected to pay on each date")
    bounds_help = "add the least and greatest price that the quotes allow, and their hedges"
    add("--bounds", action="store_true", default=None, help=bounds_help)
    add("--bounds-tolerance", type=float, metavar="X", help="accept this gap, for hedges with fewer options")
    _add_pricing_flags(add)

    add = parser.add_argument_group("a table of European options").add_argument
    add("--options", metavar="CSV", help="with the columns maturity or expiry, strike and option_type")
    add("-o", "--output", metavar="CSV", help="write the priced table here rather than to stdout")


def _add_paths_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a saved model")
    add("-n", "--n-paths", type=count, required=True, metavar="N", help="how many paths")
    add("-o", "--output", metavar="FILE", help="a .csv or .npy file; by default CSV goes to stdout")
    add("--times", type=times, metavar="T,T,...", help=f"{_TIMES_HELP}the chain's own times")
    add("--horizon", metavar="WHEN", help="with --steps, evenly spaced times up to this one")
    add("--steps", type=count, metavar="N", help="the number of those times")
    add("--seed", type=seed, metavar="N", help="by default a new one, which is reported")
    add("--antithetic", action="store_true", help="rows 2i and 2i + 1 mirror each other")
    add("--sobol", action="store_true", help="draw scrambled Sobol points")
    add("--batch-size", type=count, metavar="N", help="paths in memory at once; it does not change them")
