"""Sizes beyond which input is refused. Each is a round number far above what a real snapshot needs."""

from mmotvol.market.errors import QuoteError

MAX_ROWS = 500_000
"""SPX lists 20,000 to 30,000 options. Many times that is a history, or several underlyings."""
MAX_EXPIRIES = 1_000
"""SPX lists about 60. Each one costs time steps, and thousands mean that every row has its own maturity."""
MAX_MATURITY = 100.0
"""In years. No listed option comes near it, so a larger maturity is probably in days."""
MAX_DISCOUNT = 3.0
"""Negative rates lift a discount a little above 1; a number above this is a percentage or a price."""
MAX_FILE_BYTES = 200_000_000
"""A file is read into memory whole. This leaves 400 bytes for each of ``MAX_ROWS`` rows."""
MAX_CELLS = 50_000_000
"""A hundred columns for each of ``MAX_ROWS`` rows, where the widest vendor has about sixty."""
TITLE_ROWS = 50
"""The lines searched for a header: room for a vendor's preamble, without scanning the whole file."""


def check_rows(count: int, limit: int | None = None) -> None:
    """Refuse more rows than ``limit``, if one is given, or than ``MAX_ROWS``."""
    if limit is not None and count > limit:
        raise QuoteError(f"The table has more than the limit of {limit:,} rows. Split it.")
    if count > MAX_ROWS:
        raise QuoteError(
            f"The quotes have more than the limit of {MAX_ROWS:,} rows. Keep one underlying at one moment."
        )


def check_cells(n_rows: int, n_columns: int) -> None:
    """Refuse a table that would not fit in memory once its rows are padded to one width."""
    if n_rows * n_columns > MAX_CELLS:
        raise QuoteError(
            f"The table's {n_rows:,} rows by {n_columns:,} columns are more than the limit of "
            f"{MAX_CELLS:,} cells. Keep only the columns of the quotes."
        )


def check_size(n_bytes: int) -> None:
    """Refuse a file that is too large, as it is stored or once it is unpacked."""
    if n_bytes > MAX_FILE_BYTES:
        raise QuoteError(
            f"The file holds more than the limit of {MAX_FILE_BYTES / 1e6:g} MB. "
            "Keep one underlying at one moment."
        )
