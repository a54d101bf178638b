"""A desk's overnight run: fit a folder of closes, hedge a book, and write its marks, risk, stresses and P&L.

python examples/overnight.py           # four made-up days
python examples/overnight.py FOLDER    # one underlying's closes, each named with its date
"""

import contextlib
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mmotvol
from mmotvol import cli
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import Book


def write_made_up_days(folder):
    """Heston's quotes from a Friday on, with a vol that rises as the spot falls."""
    folder.mkdir(exist_ok=True)
    for days, spot, vol in ((0, 5000.0, 0.2), (3, 4935.0, 0.213), (4, 4965.0, 0.208), (5, 5030.0, 0.196)):
        quotes = heston_quotes(
            spot=spot, v0=vol**2, expiries=(np.array([35, 98, 189, 371, 735]) - days) / 365
        )
        day = pd.Timestamp("2025-03-07") + pd.Timedelta(days=days)
        quotes.assign(spot=spot).to_csv(folder / f"index_{day:%Y-%m-%d}.csv", index=False)


def hedged_book(model, closes):
    """Two notes and a swap that were struck on the first day. Puts hedge their vega, and shares the delta."""
    start = closes.index[0]
    spot = closes.iloc[0]
    month, year, two_years = (start + pd.Timedelta(weeks=weeks) for weeks in (4, 52, 104))
    note = {
        "product": "autocallable",
        "maturity": two_years,
        "coupon": 0.02,
        "observations": 8,
        "notional": 5e6,
    }
    knock_in = {"product": "barrier", "strike": spot, "barrier": 0.8 * spot, "barrier_type": "down-and-in"}
    swap = {"product": "variance-swap", "maturity": month, "strike": 0.18, "vega_notional": 5000}
    put = {"maturity": year, "option_type": "put"}
    trades = {
        "note": note | {"desk": "exotics", "quantity": -1, "start": start},
        "knock-in": knock_in | put | {"desk": "exotics", "quantity": 400, "start": start},
        "swap": swap | {"desk": "exotics", "quantity": 1, "start": start},
        "puts": put
        | {"desk": "hedges", "product": "european", "strike": round(0.9 * spot, -2), "multiplier": 100},
        "shares": {"desk": "hedges", "product": "underlying"},
    }
    book = pd.DataFrame.from_dict(trades, orient="index").rename_axis("name").fillna({"quantity": 1})
    of_each = model.risk(Book(book), past_fixings=closes).droplevel("desk")
    exotics = of_each.loc[["note", "knock-in", "swap"]].sum()
    n_puts = round(-exotics.vega / of_each.vega["puts"])
    book.loc[["puts", "shares"], "quantity"] = n_puts, -round(exotics.delta + n_puts * of_each.delta["puts"])
    return book


def run(command):
    print(f"\n$ mmotvol {command}", flush=True)
    if code := cli.main(shlex.split(command)):
        sys.exit(code)


def main(quotes=None, out="overnight"):
    Path(out).mkdir(exist_ok=True)
    if quotes is None:
        quotes = Path(out, "quotes")
        write_made_up_days(quotes)
    quotes = Path(quotes).absolute()
    with contextlib.chdir(out):
        run(f"fit {shlex.quote(str(quotes))} -o models/")
        models = sorted(
            map(mmotvol.load, Path("models").glob("*.mmot")), key=lambda each: each.valuation_date_
        )
        # The models' spots stand in for the official closes.
        closes = pd.Series({model.valuation_date_.normalize(): model.curves_.spot for model in models})
        closes.rename("close").to_csv("closes.csv", index_label="date")
        hedged_book(models[0], closes).to_csv("book.csv")

        book = "models/ book.csv --past-fixings closes.csv"
        run("marks models/ --times 1M,3M,6M,1Y -o marks.csv --report marks.html")
        run(f"risk {book} --units desk --greeks all --by desk -o risk.csv --report risk.html")
        moves = "--spot -0.2,-0.1,0,0.1 --vol 0,0.1 --skew 0,0.02"
        run(f"scenarios {book} {moves} -o stress.csv --report stress.html")
        for day in closes.index[1:].strftime("%Y-%m-%d"):
            run(f"explain {book} --valuation-date {day} -o profit_{day}.csv --report profit_{day}.html")
    print(f"\nThe tables and the reports are in {out}/.")


if __name__ == "__main__":
    main(*sys.argv[1:])
