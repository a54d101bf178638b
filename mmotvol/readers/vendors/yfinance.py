"""Option chains as the yfinance package returns them."""

import pandas as pd


def is_raw_chain(frame: pd.DataFrame) -> bool:
    """Whether a frame has yfinance's symbols, and lacks the columns that would make them needless."""
    return "contractSymbol" in frame.columns and not {"maturity", "option_type"} <= set(frame.columns)
