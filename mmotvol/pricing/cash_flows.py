"""What a trade is expected to pay on each date, and when it is expected to end."""

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.methods import group_means, std_error


def cash_flows(contract: Contract, effort: Effort) -> pd.DataFrame:
    """On the paths of its Monte Carlo value, which the column ``value`` adds up to."""
    record = contract.record
    if "monte_carlo" not in contract.methods:
        raise ValueError(
            f"cash_flows needs paths, which cannot follow this {type(contract.product).__name__} at every "
            "moment. Give it dates, as with monitoring=TradingDays() or a Bermudan."
        )
    times = np.unique([flow.paid for flow in record.flows])
    times = times[np.diff(times, prepend=-np.inf) > SAME_TIME]
    means = group_means(contract, effort, lambda payoff, spots: payoff.by_date(spots, times))
    amounts, endings = np.split(means, 2, axis=1)
    values = amounts * contract.curves.discount(times)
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
