"""Seeded random option chains as a vendor would list them, with their true forwards and vols."""

from dataclasses import dataclass, replace

import american
import numpy as np
import pandas as pd
from markets import KINDS, random_smiles
from pandas.tseries.holiday import GoodFriday, USFederalHolidayCalendar

from mmotvol.market.black import implied_std, intrinsic

TICK = 0.01
FIRST_DAY = pd.Timestamp("2021-01-04")
HOLIDAYS = USFederalHolidayCalendar().holidays("2021", "2030").union(GoodFriday.dates("2021", "2030"))


@dataclass(frozen=True)
class Underlying:
    """The truth behind a chain. ``payout`` is a yield, and ``dividend`` the cash at each of ``ex_times``."""

    is_american: bool
    spot: float
    vol: float
    skew: float
    short_rate: float
    long_rate: float
    payout: float
    dividend: float
    ex_times: np.ndarray

    def accrued(self, t):
        """Interest up to ``t``, at a rate that moves from the short one to the long one."""
        return self.long_rate * t - (self.short_rate - self.long_rate) * np.expm1(-t)

    def growth(self, t):
        return np.exp(self.accrued(t) - self.payout * t)

    def paid(self, t):
        """Today's value of the cash dividends up to ``t``."""
        return (np.asarray(t)[..., None] > self.ex_times) @ (self.dividend / self.growth(self.ex_times))

    def forward(self, t):
        return self.growth(t) * (self.spot - self.paid(t))

    def discount(self, t):
        return np.exp(-self.accrued(t))


@dataclass(frozen=True)
class Download:
    """A chain, the spot that its file shows (or None), and what the user passes to the calibrator.

    Beside each quote, ``chain`` has its true early-exercise ``premium``.
    """

    truth: Underlying
    today: pd.Timestamp
    chain: pd.DataFrame
    shown_spot: float | None
    parameters: dict


def random_download(seed):
    rng = np.random.default_rng([1, seed])
    truth = random_underlying(rng)
    today = FIRST_DAY + pd.Timedelta(weeks=rng.integers(250), days=rng.integers(1, 3))
    today += pd.Timedelta(weeks=2 * (today in HOLIDAYS))
    truth = replace(truth, ex_times=after_closes(today, truth.ex_times))
    days = random_expiries(rng, today)
    chain = true_prices(rng, truth, days)
    chain["expiry"] = today + pd.to_timedelta(chain.days, "D")
    chain["bid"], chain["ask"] = random_quotes(rng, truth, chain)
    lag = rng.choice([0, 0, 0.001, 0.004, 0.02]) * rng.standard_normal()
    shown_spot = round(truth.spot * np.exp(lag), 2) if rng.random() < 0.8 else None
    return Download(truth, today, chain, shown_spot, random_parameters(rng, truth))


def random_underlying(rng):
    """An index with a yield or a dividend season, or a share with no, quarterly or yearly dividends."""
    is_american = rng.random() < 0.5
    spot = round(np.exp(rng.uniform(*np.log([20, 600] if is_american else [400, 20_000]))), 2)
    short_rate = rng.uniform(-0.005, 0.06)
    a_year = rng.choice([0, 4, 4, 1] if is_american else [0, 0, 1])
    dividend_yield = rng.uniform(0.003, 0.04)
    borrow_fee = rng.choice([0, 0, 0, 0.002, 0.03])
    period = 364 // max(a_year, 1)
    ex_days = np.arange(rng.integers(period) + 0.3, 1200, period) if a_year else np.empty(0)
    return Underlying(
        is_american=is_american,
        spot=spot,
        vol=np.exp(rng.uniform(*np.log([0.15, 0.8] if is_american else [0.1, 0.4]))),
        skew=rng.uniform(0, 0.6),
        short_rate=short_rate,
        long_rate=short_rate + rng.uniform(-0.01, 0.015),
        payout=borrow_fee if is_american else dividend_yield * (a_year == 0),
        dividend=round(spot * dividend_yield / max(a_year, 1), 2),
        ex_times=ex_days / 365,
    )


def after_closes(today, ex_times):
    """Move each drop to just after the last close before it, which is a call's last chance of exercise."""
    dates = np.datetime64(today.date()) + (365 * ex_times).astype(int)
    closes = np.busday_offset(dates, 0, roll="backward", holidays=HOLIDAYS.to_numpy("datetime64[D]"))
    return ((closes - np.datetime64(today.date())).astype(int) + 0.01) / 365


def random_expiries(rng, today):
    """Days to some Fridays, denser in front. One that is a holiday is put off by a fortnight."""
    last_week = rng.choice([6, 26, 52, 104])
    weeks = np.unique(np.rint(np.geomspace(1, last_week, rng.integers(1, 11)) * rng.uniform(0.7, 1.3)))
    days = (7 * weeks + 4 - today.weekday()).astype(int)
    is_closed = (today + pd.to_timedelta(days, "D")).isin(HOLIDAYS)
    return np.unique(days + 14 * is_closed)


def true_prices(rng, truth, days):
    """Calls and puts at round strikes, with their true price and premium."""
    count = rng.choice([7, 15, 30])
    smiles = random_smiles(rng, rng.choice(KINDS), truth.vol, days[0] / 365)
    frames = []
    for day in days:
        t = day / 365
        forward = truth.forward(t)
        wanted = forward * np.exp(np.linspace(-2.5, 2, count) * truth.vol * np.sqrt(t))
        step = max(0.5, 10 ** np.floor(np.log10(np.diff(wanted).min())))
        strikes = np.repeat(np.unique(np.maximum(np.rint(wanted / step), 1) * step), 2)
        sides = np.resize([1.0, -1.0], len(strikes))
        if truth.is_american:
            price, european = american.prices(truth, t, strikes, sides)
        else:
            k = np.log(strikes / forward)
            unit = np.repeat(np.maximum(smiles(k[::2], t), 0), 2)
            price = european = truth.discount(t) * forward * (unit + intrinsic(k, sides > 0))
        columns = {"strike": strikes, "is_call": sides > 0, "price": price, "premium": price - european}
        frames.append(pd.DataFrame(columns).assign(days=day))
    return pd.concat(frames, ignore_index=True)


def random_quotes(rng, truth, chain):
    """Spreads that hold the true price off centre, but for a few in the money that are stale."""
    at_the_money = 0.4 * truth.spot * truth.vol * np.sqrt(chain.days / 365)
    half_spread = np.exp(rng.uniform(*np.log([0.003, 0.04]))) * np.sqrt(chain.price.abs() * at_the_money)
    mid = chain.price + half_spread * rng.uniform(-0.5, 0.5, len(chain))
    is_stale = (chain.price > 3 * at_the_money) & (rng.random(len(chain)) < rng.choice([0, 0, 0.1]))
    mid += is_stale * 0.3 * at_the_money * rng.standard_normal(len(chain))
    bid = np.maximum(np.floor((mid - half_spread) / TICK), 0) * TICK
    ask = np.maximum(np.ceil((mid + half_spread) / TICK), 1) * TICK
    return bid.round(2), ask.round(2)


def random_parameters(rng, truth):
    """Most users pass nothing. Some know the rates, and some all that is paid out too."""
    knows = rng.choice(["nothing", "rate", "rate and payout"], p=[0.6, 0.15, 0.25])
    pillars = np.array([0.02, 0.25, 0.5, 1, 2, 3])
    parameters = {}
    if knows != "nothing":
        parameters["rate"] = list(zip(pillars, truth.accrued(pillars) / pillars, strict=True))
    if knows == "rate and payout":
        parameters["dividend_yield"] = truth.payout
        parameters["dividends"] = [(t, truth.dividend) for t in truth.ex_times]
    return parameters


def forward_room(download):
    """For each expiry, half the range of forwards that the call and the put nearest the money allow."""
    chain = download.chain
    distance = (chain.strike - download.truth.forward(chain.days.to_numpy() / 365)).abs()
    nearest = chain[distance == distance.groupby(chain.days).transform("min")]
    return ((nearest.ask - nearest.bid).groupby(nearest.days).mean()).to_numpy()


def vol_spreads(download):
    """The out-of-the-money quotes with a bid, as European vols at the true forward and discount."""
    chain = download.chain
    t = chain.days / 365
    forward = download.truth.forward(t.to_numpy())
    k = np.log(chain.strike / forward)
    table = chain.assign(maturity=t, log_moneyness=k)
    for side in ("bid", "ask"):
        unit_price = (chain[side] - chain.premium) / forward / download.truth.discount(t)
        table[f"{side}_vol"] = implied_std(k.to_numpy(), unit_price.to_numpy()) / np.sqrt(t)
    return table[(chain.is_call == (k >= 0)) & (chain.bid > chain.premium)]
