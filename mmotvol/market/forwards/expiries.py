"""The table of expiries: each forward and rate, where it came from and how well it is known."""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.build import CurveFit
from mmotvol.market.quotes.market import Market
from mmotvol.market.quotes.rows import Rows

NOT_RECORDED = "not recorded"


def expiries_of(market: Market) -> pd.DataFrame:
    """A copy of the market's table of expiries, or one made from the curves if its release stored none."""
    if market.expiries is None:
        return pd.DataFrame(_from_curves(market.curves, np.unique(market.targets.maturity)))
    return market.expiries.copy()


def shifted_expiries(curves: Curves, maturities: Floats) -> pd.DataFrame:
    """The table of a shifted model, whose curves come from no quotes."""
    sources = dict.fromkeys(["forward_source", "discount_source"], "shifted")
    return pd.DataFrame(_from_curves(curves, maturities) | sources)


def describe_expiries(rows: Rows, found: CurveFit) -> pd.DataFrame:
    """A row for each expiry with a quote in use. Uncertainties are standard errors, in their own units."""
    used = rows.expiries_in_use
    met = [found.pairs_met(expiry) for expiry in used]
    table = _from_curves(found.curves, rows.times[used])
    table.update(
        forward_source=found.forward.sources[used],
        forward_uncertainty=table["forward"] * found.forward.errors[used],
        discount_source=found.discount.sources[used],
        discount_uncertainty=table["discount"] * found.discount.errors[used],
        rate_uncertainty=found.discount.errors[used] / table["maturity"],
        pairs=[len(its_pairs) for its_pairs in met],
        pairs_met=[int(its_pairs.sum()) for its_pairs in met],
    )
    return pd.DataFrame(table)


def _from_curves(curves: Curves, maturities: Floats) -> dict[str, Any]:
    """The table's columns, as far as the curves alone tell."""
    discounts = curves.discount(maturities)
    paid = np.append(0.0, np.cumsum(curves.dividend_amounts))
    paid_by_expiry = paid[np.searchsorted(curves.dividend_times, maturities, side="right")]
    return {
        "maturity": maturities,
        "forward": curves.forward(maturities),
        "forward_uncertainty": np.nan,
        "forward_source": NOT_RECORDED,
        "discount": discounts,
        "discount_uncertainty": np.nan,
        "discount_source": NOT_RECORDED,
        "rate": np.log(1 / discounts) / maturities,
        "rate_uncertainty": np.nan,
        "dividends": np.diff(paid_by_expiry, prepend=0.0),
        "pairs": np.nan,
        "pairs_met": np.nan,
    }
