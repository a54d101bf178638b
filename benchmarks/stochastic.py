"""A stochastic-local vol's time and repricing error, beside both of QuantLib's calibrators.

python benchmarks/stochastic.py FILE [--factor V0 KAPPA THETA SIGMA RHO] [--alone]

FILE is a CSV file in the quote schema.
All three fit one Heston factor to one local vol, up to two years. Each leverage is then priced back by
QuantLib's FD engine, on ever finer grids, against the vols of the local-vol model.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd
import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, StochasticLocalVolCalibrator
from mmotvol.factors import Heston
from mmotvol.market.black import implied_std

HORIZON = 2.0
DAYS = (30, 91, 182, 365)
STRIKE_STDS = (-2.0, -1.0, 0.0, 0.7, 1.4)
GRIDS = ((100, 151, 41), (400, 151, 41), (1200, 301, 81), (4800, 301, 81))
"""Of the pricing engine: times, spots and variances."""
MC_PATHS = 32_768
FDM_GRID = (301, 201)
"""Spots and variances of QuantLib's forward equation."""


def timed(job):
    start = time.perf_counter()
    result = job()
    return result, time.perf_counter() - start


def quantlib_monte_carlo(bridge, heston, end):
    draws = ql.MTBrownianGeneratorFactory(1)
    return ql.HestonSLVMCModel(bridge.local_vol, heston, draws, end, 365, 201, MC_PATHS).leverageFunction()


def quantlib_forward_equation(bridge, heston, end):
    """On the log of the variance, which suits a broken Feller's condition, with the usual tolerances."""
    parameters = ql.HestonSLVFokkerPlanckFdmParams(
        *FDM_GRID, 1000, 100, 3.0, 0, 2, 0.1, 1e-4, 10_000, 1e-5, 1e-5, 0.0000025, 1.0, 0.1, 0.9, 1e-5,
        ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log, ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    )  # fmt: skip
    return ql.HestonSLVFDMModel(bridge.local_vol, heston, end, parameters).leverageFunction()


def exported(model, today):
    """Our leverage as a table, with a close pair of times around each jump."""
    spots = model.curves_.spot * np.exp(0.05 * np.sinh(np.linspace(-5, 4, 901)))
    expiries = model.expiries_["maturity"].to_numpy()
    times = np.unique(np.r_[expiries, expiries + 1e-6, expiries[-1] * np.linspace(0, 1, 201)[1:] ** 2])
    table = ql.Matrix(model.leverage_(times, spots[:, None]).tolist())
    surface = ql.FixedLocalVolSurface(today, times.tolist(), spots.tolist(), table, ql.Actual365Fixed())
    surface.enableExtrapolation()
    return surface


def options_of(model):
    maturity = np.repeat(DAYS, len(STRIKE_STDS)) / 365
    forward = model.curves_.forward(maturity)
    money_vols = model.predict_implied_vol(pd.DataFrame({"maturity": maturity, "strike": forward}))
    k = np.tile(STRIKE_STDS, len(DAYS)) * money_vols * np.sqrt(maturity)
    return pd.DataFrame({"maturity": maturity, "strike": forward * np.exp(k)})


def engine_vols(model, options, today, heston, leverage, grid):
    prices = []
    forward = model.curves_.forward(options.maturity)
    for (t, strike), own_forward in zip(options.to_numpy(), forward, strict=True):
        side = ql.Option.Call if strike >= own_forward else ql.Option.Put
        exercise = ql.EuropeanExercise(today + round(365 * t))
        option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), exercise)
        option.setPricingEngine(
            ql.FdHestonVanillaEngine(heston, *grid, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage)
        )
        prices.append(option.NPV())
    unit_prices = prices / forward / model.curves_.discount(options.maturity)
    return implied_std(np.log(options.strike / forward).to_numpy(), unit_prices) / np.sqrt(options.maturity)


def timed_fit(estimator, quotes):
    """Prints the fit's figures, and returns its median time once the kernels are loaded."""
    seconds = np.median([timed(lambda: estimator.fit(quotes))[1] for _ in range(4)][1:])
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    inside = estimator.report_.query("status == 'used'").inside_spread
    states = sum(map(len, estimator.chain_.nodes))
    print(f"{len(inside):,} quotes to {quotes.maturity.max():.2f} years: {seconds:.1f} s, {megabytes:.0f} MB")
    print(f"{states:,} states, with a martingale error of {estimator.chain_.martingale_error:.0e}")
    print(f"Inside: the chain {inside.mean():.2%}, the diffusion {estimator.leverage_.inside_spread:.2%}")
    return seconds


def compare(quotes, parameters):
    estimator = StochasticLocalVolCalibrator(
        Heston(*parameters), calibrator=MartingaleSinkhornCalibrator(clock="calendar")
    )
    our_seconds = timed_fit(estimator, quotes)
    local = estimator.calibrator_
    options = options_of(local)
    wanted = local.predict_implied_vol(options)
    bridge = local.to_quantlib(valuation_date="2025-01-02")
    today = bridge.valuation_date
    ql.Settings.instance().evaluationDate = today
    process = bridge.process
    market = process.riskFreeRate(), process.dividendYield(), process.stateVariable()
    heston = ql.HestonModel(ql.HestonProcess(*market, *parameters))
    end = today + round(365 * quotes.maturity.max())

    def in_bp(vols):
        errors = 1e4 * np.abs(vols - wanted)
        return f"{errors.mean():.1f} / {errors.max():.1f}"

    print(f"The chain: {in_bp(estimator.predict_implied_vol(options))} bp, mean / largest")
    leverages = {
        "mmotvol": (exported(estimator, today), our_seconds),
        "HestonSLVMCModel": timed(lambda: quantlib_monte_carlo(bridge, heston, end)),
        "HestonSLVFDMModel": timed(lambda: quantlib_forward_equation(bridge, heston, end)),
    }
    print("Calibrator", "Seconds", *(" x ".join(map(str, grid)) for grid in GRIDS), sep=" | ")
    for name, (leverage, seconds) in leverages.items():
        errors = (in_bp(engine_vols(local, options, today, heston, leverage, grid)) for grid in GRIDS)
        print(name, f"{seconds:.1f}", *errors, sep=" | ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", MissedQuotesWarning)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("quotes")
    parser.add_argument("--factor", type=float, nargs=5, default=(0.07, 2.0, 0.07, 0.8, -0.75))
    parser.add_argument("--alone", action="store_true", help="fit every quote, and leave QuantLib out")
    arguments = parser.parse_args()
    chain = pd.read_csv(arguments.quotes)
    if arguments.alone:
        timed_fit(StochasticLocalVolCalibrator(Heston(*arguments.factor)), chain)
    else:
        compare(chain[chain.maturity <= HORIZON], arguments.factor)
