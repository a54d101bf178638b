"""What the Greeks of a book cost, and how much of its P&L they explain.

python benchmarks/risk.py FILE ...    (closes of one chain on successive days, each ending in YYYY-MM-DD)
"""

import argparse
import tracemalloc
import warnings
from functools import partial
from itertools import cycle, islice, pairwise
from pathlib import Path

import numpy as np
from scaling import seconds

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, read_quotes
from mmotvol import products as p

RUNS = 5
MATURITIES = (1 / 12, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0)


def products_like(spot, strike, t, side):
    """One of each kind that has an induction, with monthly fixings and quarterly observations."""
    months = max(round(12 * t), 1)
    width = 0.25 * t**0.5
    low = spot * (1 - width)
    high = spot * (1 + width)
    return [
        p.European(strike, t, side),
        p.Barrier(strike, t, "put", barrier=low, barrier_type="down-and-in"),
        p.American(strike, t, "put"),
        p.Autocallable(t + 1, coupon=0.02, observations=round(4 * t + 4), notional=spot),
        p.Digital(strike, t, side, cash=spot / 10),
        p.Asian(strike, t, side, fixings=months),
        p.OneTouch(high, t, cash=spot / 10),
        p.Barrier(strike, t, barrier=high, barrier_type="up-and-out", monitoring=months),
        p.Cliquet(t, fixings=months, local_cap=0.03, notional=spot),
        p.Bermudan(strike, np.linspace(0, t, months + 1)[1:], "put"),
        p.DoubleNoTouch(low, high, t, cash=spot / 10),
        p.Lookback(None, t, side, fixings=months),
        p.VarianceSwap(t, strike=0.18, fixings=months, notional=spot),
        p.ForwardStart(strike / spot, t, side, start=t / 2),
        p.DoubleBarrier(strike, t, side, lower_barrier=low, upper_barrier=high),
    ]


def mixed_book(spot, n_trades=100):
    """Each kind in turn, long and short, at seeded strikes within a standard deviation or so."""
    rng = np.random.default_rng(0)
    trades = {}
    for number, t in enumerate(islice(cycle(MATURITIES), n_trades)):
        strike = spot * np.exp(0.12 * t**0.5 * rng.uniform(-1, 1))
        kinds = products_like(spot, strike, t, rng.choice(["call", "put"]))
        trades[number] = (rng.choice([-1, 1]), kinds[number % len(kinds)])
    return p.Book(trades)


def cost(quotes, model):
    """Few paths keep the pricing's own noise out of the difference. No Greek of this book uses any."""
    spot = model.curves_.spot
    capped = p.Cliquet(1.0, local_floor=-0.02, local_cap=0.02, global_floor=0.0)
    jobs = {
        "100 mixed trades": (mixed_book(spot), 1024),
        "One autocallable": (p.Book({"note": p.Autocallable(3.0, coupon=0.02, observations=12)}), 1024),
        "One cliquet with a global floor, on paths": (p.Book({"cliquet": capped}), 2**17),
    }
    print("| Book | A fit, s | Pricing, s | Risk, s | Fits beyond the pricing |\n" + "|---" * 5 + "|")
    for name, (book, n_paths) in jobs.items():
        steps = (
            partial(MartingaleSinkhornCalibrator().fit, quotes),
            partial(price_each, model, book, n_paths),
            partial(model.risk, book, n_paths=n_paths),
        )
        fit, pricing, risk = np.median([list(map(seconds, steps)) for _ in range(RUNS)], axis=0)
        print(
            f"| {name} | {fit:.2f} | {pricing:.2f} | {risk:.2f} | {(risk - pricing) / fit:.1f} |", flush=True
        )


def price_each(model, book, n_paths):
    return [model.price(product, n_paths=n_paths) for _, product in book.values()]


def shifts(quotes, model):
    print("\n| Shift | Fits | Quotes used | Met |\n" + "|---" * 4 + "|")
    for shift in ({"days": 1}, {"spot": 0.01}, {"spot": 0.02}, {"spot": 0.1}, {"spot": -0.2, "vol": 0.1}):
        steps = partial(MartingaleSinkhornCalibrator().fit, quotes), partial(model.shifted, **shift)
        fit, shifting = np.median([list(map(seconds, steps)) for _ in range(3)], axis=0)
        used = model.shifted(**shift).report_.query("status == 'used'")
        words = ", ".join(f"{name}={move}" for name, move in shift.items())
        print(
            f"| `{words}` | {shifting / fit:.1f} | {len(used):,} | {used.inside_spread.mean():.2%} |",
            flush=True,
        )


def gammas(models):
    print("\n| Close | Sticky strike | Fixed local vol |\n" + "|---" * 3 + "|")
    for day, model in models.items():
        spot = model.curves_.spot
        call = p.European(spot, 0.9)
        sticky, fixed = (model.price(call, dynamics=rule).gamma for rule in ("sticky_strike", "local_vol"))
        print(f"| {day} | {spot * sticky:.2f} | {spot * fixed:.1f} |")


def explained(models):
    print("\n| To | Spot | Gross P&L | Unexplained, gross | Unexplained, net |\n" + "|---" * 5 + "|")
    for (_, model), (day, later) in pairwise(models.items()):
        table = model.explain(mixed_book(model.curves_.spot), later)
        gross = table.total.abs().sum()
        move = later.curves_.spot / model.curves_.spot - 1
        shares = table.unexplained.abs().sum() / gross, abs(table.unexplained.sum()) / gross
        print(f"| {day} | {move:+.2%} | {gross:,.0f} | {shares[0]:.1%} | {shares[1]:.1%} |", flush=True)


def listed(quotes, model):
    """The memory is the peak that Python and NumPy allocate, in a run of its own."""
    print("\n| Listed Europeans | Book, s | Risk, s | All Greeks, s | Memory, MB |\n" + "|---" * 5 + "|")
    for count in (2_500, 10_000, 40_000):
        options = quotes[quotes.maturity > 0].sample(count, replace=True, random_state=0, ignore_index=True)
        frame = options[["strike", "expiry", "option_type"]].assign(product="european")
        book = p.Book(frame)
        steps = partial(p.Book, frame), partial(model.risk, book), partial(model.risk, book, greeks="all")
        times = np.median([list(map(seconds, steps)) for _ in range(3)], axis=0)
        tracemalloc.start()
        model.risk(book)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        print(f"| {count:,} | " + " | ".join(f"{each:.2f}" for each in times) + f" | {peak / 1e6:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", metavar="FILE")
    warnings.simplefilter("ignore", MissedQuotesWarning)
    files = {Path(file).stem[-10:]: file for file in parser.parse_args().files}
    chains = {day: read_quotes(file, valuation_date=f"{day} 16:15") for day, file in sorted(files.items())}
    models = {day: MartingaleSinkhornCalibrator().fit(quotes) for day, quotes in chains.items()}
    first_day = min(chains)
    cost(chains[first_day], models[first_day])
    listed(chains[first_day], models[first_day])
    shifts(chains[first_day], models[first_day])
    gammas(models)
    explained(models)
