"""Seeded random markets, from clean to careless, for the soak and the scaling runs."""

import numpy as np
import pandas as pd
from scipy.stats import poisson

from mmotvol.market.black import implied_std, intrinsic, unit_price

KINDS = ("heston", "jumps", "earnings")


def mixture_prices(k, weights, log_means, stds):
    """Unit prices under a mixture of lognormals, whose means are scaled to average 1."""
    log_means = log_means - np.log(weights @ np.exp(log_means))
    shifted = k[:, None] - log_means
    parts = unit_price(shifted, stds) + intrinsic(shifted, (k >= 0)[:, None])
    return parts @ (weights * np.exp(log_means))


def heston_prices(k, t, v0, kappa, theta, sigma, rho):
    """Unit prices by Lewis's integral, with a Black price as the control."""
    variance = theta * t + (v0 - theta) * (1 - np.exp(-kappa * t)) / kappa
    u, du = np.linspace(0, 120 / np.sqrt(variance), 6000, retstep=True)
    b = kappa - rho * sigma * (0.5 + 1j * u)
    d = np.sqrt(b * b + sigma**2 * (u * u + 0.25))
    g = (b - d) / (b + d)
    decay = np.exp(-d * t)
    log_phi = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * decay) / (1 - g)))
    log_phi += v0 * (b - d) * (1 - decay) / (1 - g * decay)
    gap = (np.exp(-variance * (u * u + 0.25) / 2) - np.exp(log_phi / sigma**2)) / (u * u + 0.25)
    gap[0] /= 2
    integral = (np.exp(-1j * np.outer(k, u)) @ gap).real * du
    return unit_price(k, np.sqrt(variance)) + np.exp(k / 2) / np.pi * integral


def random_smiles(rng, kind, vol, first_expiry):
    """A function from log-moneyness and maturity to unit prices."""
    if kind == "heston":
        theta = vol**2 * rng.uniform(0.5, 2)
        sigma = vol * rng.uniform(1, 4)
        parameters = vol**2, rng.uniform(0.5, 4), theta, sigma, rng.uniform(-0.85, 0.3)
        return lambda k, t: heston_prices(k, t, *parameters)
    if kind == "jumps":
        rate = rng.uniform(0.2, 3)
        mean = vol * rng.uniform(-0.6, 0.1)
        std = vol * rng.uniform(0.1, 0.5)
        n = np.arange(60)
        return lambda k, t: mixture_prices(
            k, poisson.pmf(n, rate * t), n * mean, np.sqrt(vol**2 * t + n * std**2)
        )
    date = first_expiry * rng.uniform(0.2, 2)
    up = rng.uniform(0.35, 0.65)
    moves = vol * np.sqrt(first_expiry) * rng.uniform(0.7, 2) * np.array([1, -1])
    return lambda k, t: mixture_prices(k, np.array([up, 1 - up]), moves * (t > date), vol * np.sqrt(t))


def random_market(seed):
    """Quotes, and a few words on how they were made."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % 3]
    style = rng.choice(["implied_vol", "price", "spread", "spread"])
    vol = np.exp(rng.uniform(np.log(0.06), np.log(1.2)))
    spot = np.exp(rng.uniform(0, 9))
    days = np.unique(np.rint(np.exp(rng.uniform(0, np.log(1500), rng.integers(1, 14)))))
    rate = rng.uniform(-0.01, 0.07)
    carry = rng.uniform(-0.05, 0.07)
    smiles = random_smiles(rng, kind, vol, days[0] / 365)
    strikes = rng.choice([5, 12, 30, 80])
    noise = rng.choice([0, 0, 0.002, 0.01])
    missing = rng.choice([0, 0.3])
    outliers = rng.choice([0, 0, 0.02])
    frames = []
    for t in days / 365:
        std = float(implied_std(0.0, smiles(np.zeros(1), t)[0]))
        k = np.linspace(-rng.uniform(2, 5), rng.uniform(1.5, 3.5), strikes) * std
        prices = smiles(k, t)
        keep = (rng.random(strikes) >= missing) & (prices > 1e-6 * std) | (np.abs(k) == np.abs(k).min())
        frames.append(pd.DataFrame({"maturity": t, "k": k[keep], "unit": prices[keep], "money": 0.4 * std}))
    table = pd.concat(frames, ignore_index=True)
    t, k, unit, money = (table[name].to_numpy() for name in table)
    forward = spot * np.exp(carry * t)
    discount = np.exp(-rate * t)
    quotes = pd.DataFrame(
        {"maturity": t, "strike": forward * np.exp(k), "forward": forward, "discount": discount}
    )
    quotes["option_type"] = np.where(k >= 0, "call", "put")
    wrong = np.where(rng.random(len(k)) < outliers, rng.choice([1 / 25, 0.6, 1.5, 25], len(k)), 1.0)
    stds = implied_std(k, unit) * (1 + noise * rng.standard_normal(len(k)))
    cash = forward * discount
    if style == "spread":
        half = rng.uniform(0.003, 0.03) * np.sqrt(unit * money)
        tick = 1e-5 * spot
        mid = (unit + half * rng.uniform(-1, 1, len(k)) * (0.9 if noise else 0.0)) * wrong
        quotes["bid"] = np.maximum(np.floor((mid - half) * cash / tick), 0) * tick
        quotes["ask"] = np.ceil((mid + half) * cash / tick) * tick
    elif style == "price":
        quotes["price"] = unit_price(k, stds) * wrong * cash
    else:
        quotes["implied_vol"] = stds / np.sqrt(t) * wrong**0.2
    words = f"{kind}, {style}, vol {vol:.2f}, {len(days)} x {strikes}"
    return quotes, f"{words}, noise {noise}, outliers {np.sum(wrong != 1)}"
