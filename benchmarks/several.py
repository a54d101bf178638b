"""What notes on several underlyings cost: beside NumPy's normals, beside DAL, and as the names grow.

python benchmarks/several.py    (the comparison needs `pip install dal-python`)
"""

import dataclasses
import importlib.util
import resource
import warnings
from functools import partial

import numpy as np
from scaling import seconds

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, MultiAssetModel
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import Autocallable

RATE = 0.04
PAYOUT = 0.01
CORRELATION = 0.7
PATHS = 2**16
SEEDS = 6
DAYS = 91 * np.arange(1, 13)
BARRIERS = [(0.5 + 0.025 * step, 0.65 + 0.02 * step, 1.04 - 0.02 * step) for step in range(8)]
"""Knock-in, coupon and autocall. DAL's Sobol points have no seed, so errors are measured over these notes."""


def best_seconds(job):
    return min(seconds(job) for _ in range(3))


def members(count):
    variances = np.resize([0.03, 0.04, 0.06], count) * (1 + np.arange(count) // 3 / 20)
    fits = (MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes(v0=v0)) for v0 in variances)
    return {f"S{number}": fit for number, fit in enumerate(fits)}


def note(knock_in=0.6, coupon_barrier=0.7, autocall=1.0):
    barriers = {"knock_in_barrier": knock_in, "coupon_barrier": coupon_barrier, "autocall_barrier": autocall}
    return Autocallable(DAYS[-1] / 365, coupon=0.02, observations=DAYS / 365, notional=100, **barriers)


def against_normals(joint):
    normals = best_seconds(partial(np.random.default_rng(0).standard_normal, (PATHS, 468)))
    print(f"NumPy's weekly normals: {normals:.2f} s")
    for job in (joint.price, joint.risk):
        took = best_seconds(partial(job, note(), n_paths=PATHS))
        print(f"{job.__name__}: {took:.2f} s, {took / normals:.2f} times that")
        daily = seconds(partial(job, dataclasses.replace(note(), monitoring=756), n_paths=PATHS))
        print(f"{job.__name__} with a daily knock-in: {daily:.1f} s")


def growth():
    print("| Names | `price`, s | `risk`, s | `calibrate_to_index`, s | `price` then, s | Peak memory, GB |")
    index = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes(v0=0.02, theta=0.025, sigma=0.4))
    for count in (3, 10, 30):
        joint = MultiAssetModel(members(count), 0.4)
        fitted = joint.calibrate_to_index(index, weights=1)
        jobs = [
            partial(joint.price, note(), n_paths=PATHS),
            partial(joint.risk, note(), n_paths=PATHS),
            partial(joint.calibrate_to_index, index, weights=1),
            partial(fitted.price, note(), n_paths=PATHS),
        ]
        cells = " | ".join(f"{seconds(job):.2f}" for job in jobs)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"| {count} | {cells} | {peak:.2f} |", flush=True)


def dal_model(dal, models, step):
    """Its Euler steps read the vol at their start, so each time gets the vol of the step that follows."""
    spots = 100 * np.exp(np.sinh(np.linspace(-2.0, 1.3, 201)) * 0.8)
    times = np.arange(0.0, DAYS[-1] / 365 + step, step)
    components = [dal.HybridDeterministicRateData_New("rate", "USD", RATE)]
    for name, model in models.items():
        vols = dal.DoubleMatrix_(model.local_vol_(times, spots[:, None], step=step).tolist())
        surface = dal.LocalVolSurfaceData_New(name, spots.tolist(), times.tolist(), vols)
        terms = (f"EQ[{name}]", "USD", name, 100.0, PAYOUT, surface, 1.001 * step)
        components.append(dal.HybridLocalVolEquityData_New(name, *terms))
    matrix = np.where(np.eye(len(models)), 1.0, CORRELATION)
    correlation = dal.HybridConstantCorrelationData_New("c", list(models), dal.DoubleMatrix_(matrix.tolist()))
    return dal.HybridModelData_New("joint", "USD", components, correlation)


def dal_note(dal, today, names, knock_in, coupon_barrier, autocall):
    worst = ", ".join(f"FIX(EQ[{name}])" for name in names)
    observation = f"""
        level = MIN({worst}) / 100
        owed = owed + 2
        IF level >= {coupon_barrier} THEN note pays (1 - ended) * owed owed = 0 END
        IF level >= {autocall} THEN note pays (1 - ended) * 100 ended = 1 END
    """
    repayment = f"""
        IF level > {knock_in} THEN note pays (1 - ended) * 100 ELSE note pays (1 - ended) * 100 * level END
    """
    # Its value is that of the last variable to appear.
    events = ["ended = 0 " + observation, *[observation] * (len(DAYS) - 2), observation + repayment]
    return dal.Product_New([today.AddDays(int(day)) for day in DAYS], events)


def against_dal(models, joint):
    import dal

    today = dal.Date_(2026, 1, 5)
    dal.EvaluationDate_Set(today)
    truths = [
        joint.price(note(*each), n_paths=2**22, resolution=2, random_state=99).value for each in BARRIERS
    ]

    seeds = np.random.default_rng(0)

    def row(label, price, greeks, repeats=1):
        errors = 100 * (np.array([[price(each) for each in BARRIERS] for _ in range(repeats)]) - truths)
        costs = [f"{seconds(partial(job, BARRIERS[4])):.2f}" for job in (price, greeks)]
        print(f"| {label} | {errors.mean():+.1f} | {np.sqrt(np.mean(errors**2)):.1f} | {' | '.join(costs)} |")

    def ours(n_paths, each):
        return joint.price(note(*each), n_paths=n_paths, random_state=seeds).value

    def our_risk(n_paths, each):
        return joint.risk(note(*each), n_paths=n_paths)

    def theirs(model, n_paths, has_greeks, each):
        product = dal_note(dal, today, models, *each)
        return dal.MonteCarlo_Value(product, model, n_paths, "sobol", True, has_greeks, compiled=True)["PV"]

    print("| Engine | Mean error, bp | RMS error, bp | Price, s | With Greeks, s |")
    for n_paths in (PATHS, 4 * PATHS):
        row(f"mmotvol, {n_paths:,} paths", partial(ours, n_paths), partial(our_risk, n_paths), repeats=SEEDS)
        for days in (91 / 3, 7):
            jobs = (
                partial(theirs, dal_model(dal, models, days / 365), n_paths, flag) for flag in (False, True)
            )
            row(f"DAL, {n_paths:,} paths, steps of {days:.3g} days", *jobs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", MissedQuotesWarning)
    three = members(3)
    worst_of_three = MultiAssetModel(three, CORRELATION)
    against_normals(worst_of_three)
    growth()
    if importlib.util.find_spec("dal") is None:
        print("DAL is not installed.")
    else:
        against_dal(three, worst_of_three)
