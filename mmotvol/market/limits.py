"""Sizes beyond which input is refused. A full SPX chain has about 30,000 rows and 60 expiries."""

from mmotvol.market.errors import QuoteError

MAX_ROWS = 500_000
MAX_EXPIRIES = 1_000
MAX_MATURITY = 100.0
MAX_FILE_BYTES = 200_000_000
TITLE_ROWS = 50


def check_rows(count: int) -> None:
    """Refuse more rows than one snapshot of one underlying can have."""
    if count > MAX_ROWS:
        raise QuoteError(
            f"The quotes have more than the limit of {MAX_ROWS:,} rows. Keep one underlying at one moment."
        )
