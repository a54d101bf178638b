"""An earnings announcement: its implied move, and the term structure with and without it.

python examples/earnings.py                                  # a made-up share
python examples/earnings.py FILE VALUATION_DATE ANNOUNCEMENT [PICTURE]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.reporting import plot_term_structure


def made_up_quotes():
    """Weekly options at a vol of 30%, quoted on a Friday, with a move of 6% on the third Tuesday."""
    rows = []
    for days in (7, 14, 21, 28, 35):
        vol = np.sqrt(0.3**2 + (days > 18) * 0.06**2 * 365 / days)
        rows += [(days / 365, strike, vol) for strike in range(90, 111, 5)]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
    return quotes.assign(forward=100.0, valuation_date="2024-04-05", exchange="XNYS")


def main(file=None, valuation_date=None, announcement="2024-04-23 16:05", picture="earnings.png"):
    quotes = made_up_quotes() if file is None else read_quotes(file, valuation_date=valuation_date)
    plain = MartingaleSinkhornCalibrator(clock="calendar").fit(quotes)
    model = MartingaleSinkhornCalibrator(events=[announcement]).fit(quotes)
    print(model.clock_)
    print(model.events_[["event", "implied_move", "move_error"]].round(4).to_string(index=False))

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    plot_term_structure(plain, left).set_title("Calendar time")
    plot_term_structure(model, right).set(title="Trading time, with the announcement", ylabel="")
    figure.savefig(picture, dpi=90)
    return model


if __name__ == "__main__":
    main(*sys.argv[1:])
