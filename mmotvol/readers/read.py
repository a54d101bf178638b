"""Read a file of option quotes, whatever its layout."""

import copy
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from mmotvol.market.quotes.tables import as_frame, is_table
from mmotvol.readers import vendors
from mmotvol.readers.convert import listed_quotes
from mmotvol.readers.layouts import records
from mmotvol.readers.layouts.sheets import find_quotes
from mmotvol.readers.listing import Listing, open_listing, underlyings_in
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.files import frame_grid, read_grids
from mmotvol.readers.text.grids import Grid


def read_quotes(
    path: Any,
    *,
    valuation_date: Any = None,
    expiry: Any = None,
    spot: float | None = None,
    underlying: str | None = None,
    exchange: str | None = None,
    option_type: str | None = None,
    exercise: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    symbol_pattern: str | None = None,
    maturity_unit: str | None = None,
    strike_scale: float | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, JSON, Excel, HTML or Parquet file into the quote schema, with ``maturity`` filled in.

    Columns are found by meaning. No keyword is needed unless the file lacks the fact or leaves it
    open, and then a ``QuoteError`` names the keyword.

    Parameters
    ----------
    path : str, path-like, open file or table
        A list of options, or a matrix of implied vols. The format is told from the content, which may be
        compressed. An open file, text or binary, is read from where it stands and left open.
    valuation_date : date, timestamp or str, optional
        When the options were quoted. In a file of several snapshots, it chooses one. A file that cannot
        do without one may have it in its name, as in spx_2026-07-31.csv.
    expiry : date, timestamp or str, optional
        When the options expire, for a download of one expiry that does not say. In a file that has
        its own expiries, it chooses those of that day.
    spot : float, optional
        The underlying's price.
    underlying : str, optional
        The ticker or option root to keep from a file of several. It names that of a file which has none.
    exchange : str, optional
        Where the options are listed, such as "XNYS" or "XEUR". It gives the hours and the monthly expiries.
    option_type : {"call", "put"}, optional
        The type of the rows that state none.
    exercise : {"european", "american"}, optional
        The exercise style of every row.
    columns : mapping, optional
        Meanings to the file's headers, as in ``{"strike": "K", "call_bid": "CB"}``. None turns one off.
    symbol_pattern : str, optional
        A regular expression for the options' symbols, with any of the groups ``root``, ``strike``, ``type``,
        and ``expiry`` or ``year``, ``month`` and ``day``.
    maturity_unit : {"years", "months", "days"}, optional
        What a numeric expiry column counts.
    strike_scale : float, optional
        What the file's strikes are divided by.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The text encoding.
    sheet : str or list of str, optional
        The worksheets to read. Without it, sheets of different types or expiries are joined.

    Returns
    -------
    pandas.DataFrame
        One row per option, with ``maturity`` in years. Rows that cannot be used stay in the frame, so
        that the fit's report can say why.

    Raises
    ------
    QuoteError
        If the file holds no readable quotes, contradicts itself, or lacks facts that no keyword gives.
    OSError
        If the file cannot be opened.

    Warns
    -----
    QuoteWarning
        If the valuation date, the option type or the exercise style had to be inferred from the quotes,
        or if a sheet that seems to hold quotes is left out.

    Examples
    --------
    >>> import io
    >>> from mmotvol import read_quotes
    >>> lines = [
    ...     "Expiration,Strike,Type,Bid,Offer",
    ...     "2024-03-15,95,P,1.6,1.7",
    ...     "2024-03-15,100,C,3.5,3.6",
    ...     "2024-03-15,105,C,1.3,1.4",
    ... ]
    >>> quotes = read_quotes(io.StringIO("\\n".join(lines)), valuation_date="2024-01-02")
    >>> quotes[["maturity", "strike", "option_type", "bid", "ask"]]
       maturity  strike option_type  bid  ask
    0       0.2    95.0         put  1.6  1.7
    1       0.2   100.0        call  3.5  3.6
    2       0.2   105.0        call  1.3  1.4
    """
    listing, options = _opened(
        path,
        valuation_date=valuation_date,
        expiry=expiry,
        spot=spot,
        underlying=underlying,
        exchange=exchange,
        option_type=option_type,
        exercise=exercise,
        columns=columns or {},
        symbol_pattern=symbol_pattern,
        maturity_unit=maturity_unit,
        strike_scale=strike_scale,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    return listed_quotes(listing, options)


def readers_by_underlying(path: Any, **keywords: Any) -> dict[str, Callable[[], pd.DataFrame]]:
    """For each one that a file names, what ``read_quotes`` would do for it. The file is opened only once."""
    listing, options = _opened(path, **keywords)
    return {
        name: functools.partial(listed_quotes, listing, _choosing(options, name))
        for name in underlyings_in(listing)
    }


def _choosing(options: ReadOptions, underlying: str) -> ReadOptions:
    chosen = copy.copy(options)
    chosen.underlying = underlying
    return chosen


def _opened(
    path: Any, encoding: Any = None, sheet: Any = None, **keywords: Any
) -> tuple[Listing, ReadOptions]:
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", "")
    options = ReadOptions(**keywords, file_name=os.path.basename(str(name)))
    grids = (
        {"": frame_grid(as_frame(path))} if is_table(path) else read_grids(path, _json_grid, encoding, sheet)
    )
    return open_listing(find_quotes(grids, options), options), options


def _json_grid(document: Any) -> Grid:
    return (isinstance(document, dict) and vendors.document_grid(document)) or records.document_grid(document)
