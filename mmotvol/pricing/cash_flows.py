"""What a trade is expected to pay on each date, and when it is expected to end."""

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.methods import estimate, group_means, std_error


def cash_flows(contract: Contract, effort: Effort) -> pd.DataFrame:
    """On the paths of its Monte Carlo value, which the column ``value`` adds up to."""
    record = contract.record
    if record.ends_any_time and not record.is_settled:
        raise ValueError(
            f"This {type(contract.product).__name__} can end at any moment, and cash_flows needs dates. "
            "Give it some, as with monitoring=TradingDays() or a Bermudan."
        )
    times = np.unique([flow.paid for flow in record.flows])
    times = times[np.diff(times, prepend=-np.inf) > SAME_TIME]
    means = group_means(contract, effort, lambda payoff, spots: payoff.by_date(spots, times))
    amounts, endings = np.split(means, 2, axis=1)
    discounts = contract.curves.discount(times)
    if "monte_carlo" not in contract.methods:
        # Paths miss the touches between dates, which the induction sees.
        amounts[:, -1] += (estimate(contract, effort).value - amounts @ discounts) / discounts[-1]
    values = amounts * discounts
    table = pd.DataFrame(
        {
            "date": pd.Series(map(record.day, times), dtype="datetime64[s]"),
            "time": times,
            "amount": amounts.mean(0),
            "value": values.mean(0),
            "std_error": std_error(values - values.mean(0)),
            "chance_of_ending": endings.mean(0).clip(0, 1),
        }
    )
    table.attrs["expected_life"] = float(table["time"] @ table["chance_of_ending"])
    return table
