"""The joint fit, against Heston's closed forms, a direct convex solve and real quotes."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ncx2
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from mmotvol import (
    JointVixCalibrator,
    MartingaleSinkhornCalibrator,
    MissedQuotesWarning,
    QuoteError,
    QuoteWarning,
    read_quotes,
)
from mmotvol.kernels import get_kernels
from mmotvol.market.synthetic import heston_quotes, heston_vix_quotes
from mmotvol.transport.descent import solve
from mmotvol.transport.lbfgs import RenewedLbfgs
from mmotvol.transport.moments import balanced_move
from mmotvol.transport.penalties import QuadraticPenalty, Requirement
from mmotvol.transport.problem import Problem
from mmotvol.vix.calibration.windows import conditioned_rows
from mmotvol.vix.chain import VixChain

WINDOW = 30 / 365


def with_spreads(quotes, half):
    vols = quotes.implied_vol
    return quotes.assign(bid_vol=vols - half, ask_vol=vols + half).drop(columns="implied_vol")


def vix_from_matrices(model, t, basis):
    """By the chain's public matrices alone: its states' VIX, and their probabilities."""
    chain = model.chain_
    first, last = (np.abs(chain.times - time).argmin() for time in (t, t + WINDOW))
    logs = chain.nodes[last]
    for matrix in chain.transitions[first:last][::-1]:
        logs = matrix @ logs
    variance = 2 * (chain.nodes[first] - logs) + np.diff(chain.smoothing_variance[[first, last]])
    return 100 * np.sqrt(basis * variance / WINDOW), chain.marginals[first]


def test_hestons_vix_is_met_between_the_strikes_too(joint):
    weight = -np.expm1(-3 * WINDOW) / (3 * WINDOW)
    for future in joint.vix_futures_.itertuples():
        t = future.maturity
        scale = 0.45**2 * -np.expm1(-3 * t) / 12
        variance = ncx2(12 * 0.04 / 0.45**2, 0.04 * np.exp(-3 * t) / scale, scale=scale)
        strikes = [0.01, 16.3, 19.1, 22.7, 28.9]
        calls = [
            variance.expect(lambda v, k=k: max(100 * np.sqrt(0.04 + weight * (v - 0.04)) - k, 0))
            for k in strikes
        ]
        prices = joint.predict_vix({"maturity": [t] * 5, "strike": strikes, "option_type": ["call"] * 5})
        assert_allclose(prices, np.exp(-0.04 * t) * np.array(calls), atol=0.015)
        assert future.model == pytest.approx(calls[0] + 0.01, abs=0.01)
        assert future.basis == pytest.approx(1, abs=0.005)


def test_the_index_is_met_by_an_exact_martingale(joint, index_quotes):
    assert joint.converged_
    assert_allclose(joint.predict_implied_vol(index_quotes), index_quotes.implied_vol, atol=1e-3)
    assert joint.chain_.martingale_error < 1e-10
    assert joint.report_.inside_spread.all()


def test_vix_at_every_state_is_the_variance_to_come(joint):
    for future in joint.vix_futures_.itertuples():
        levels, mass = vix_from_matrices(joint, future.maturity, future.basis)
        rows = joint.vix_report_[joint.vix_report_.maturity == future.maturity]
        sides = np.where(rows.option_type == "call", 1, -1)
        payoffs = np.maximum(sides * (levels[:, None] - rows.strike.to_numpy()), 0)
        assert_allclose(joint.curves_.discount(future.maturity) * mass @ payoffs, rows.model_price, atol=1e-9)
        assert mass @ levels == pytest.approx(future.model, abs=1e-9)


def test_an_expiry_that_the_index_does_not_cover_gets_a_reason(joint, vix_quotes):
    report = joint.vix_report_
    assert report.index.equals(vix_quotes.index)
    assert report.groupby("expiry").status.unique().map(list).tolist() == [
        ["used"],
        ["used"],
        ["past the index's expiries"],
    ]
    assert report.model_price.isna().tolist() == (report.status != "used").tolist()


def test_parity_gives_the_futures_and_an_expiry_without_a_pair_gets_a_reason(joint, index_quotes):
    """The column of VIX itself, which vendors add, is no future."""
    terms = pd.MultiIndex.from_product([joint.vix_futures_.maturity, np.arange(15.0, 27), ["call", "put"]])
    options = terms.to_frame(index=False, name=["maturity", "strike", "option_type"])
    prices = joint.predict_vix(options)
    quotes = options.assign(bid=prices - 0.02, ask=prices + 0.02, spot=20.0)
    quotes = quotes[(quotes.maturity > 0.1) | (quotes.option_type == "call")]
    model = JointVixCalibrator().fit(index_quotes, vix=quotes)
    assert_allclose(model.vix_futures_.market, joint.vix_futures_.model[1:], atol=1e-3)
    assert set(model.vix_report_.status[quotes.maturity < 0.1]) == {"no future"}
    with pytest.raises(QuoteError, match="do not show their futures"):
        JointVixCalibrator().fit(index_quotes, vix=quotes[quotes.option_type == "call"])


def test_a_tiny_lattice_has_the_optimum_of_a_direct_convex_solve():
    """Three steps, with windows from the first time to the third and from the second."""
    rng = np.random.default_rng(0)
    x = np.linspace(-0.35, 0.35, 8)
    nodes = (np.zeros(1), x * 0.3, x * 0.6, x)
    bands = []
    for source, target in itertools.pairwise(nodes):
        band = rng.dirichlet(np.full(8, 4.0), len(source))
        returns = np.expm1(target - source[:, None])
        gains, losses = ((band * returns * side).sum(1, keepdims=True) for side in (returns > 0, returns < 0))
        band *= np.where(returns > 0, -losses, gains)
        bands.append(band / band.sum(1, keepdims=True))
    columns = tuple(np.tile(np.arange(8), (len(band), 1)) for band in bands)
    reference = VixChain(np.arange(4.0), nodes, (), np.zeros(4), tuple(bands), columns, 4)
    second = 2 * (nodes[2] - bands[2] @ x)
    first = 2 * (nodes[1] - bands[1] @ bands[2] @ x)
    payoffs = {
        1: np.sqrt(first)[None],
        2: np.maximum(np.sqrt(second) - np.sqrt(second).mean(), 0)[None],
        3: np.maximum(np.exp(x) - 1, 0)[None],
    }
    laws = {1: bands[0][0], 2: bands[0][0] @ bands[1], 3: bands[0][0] @ bands[1] @ bands[2]}
    prices = np.concatenate([payoffs[k] @ laws[k] for k in laws]) * [1.0001, 1.05, 0.98]

    joints = [cp.Variable(band.shape, nonneg=True) for band in bands]
    masses = [np.ones(1), *(cp.sum(each, axis=0) for each in joints)]
    moves = [target - source[:, None] for source, target in itertools.pairwise(nodes)]
    conditions = [
        [first - laws[1] @ first + 0 * moves[0]],
        [second - 2 * moves[1] - first[:, None]],
        [-2 * moves[2] - second[:, None]],
    ]
    held = [payoffs[k] @ masses[k] == price for k, price in zip(laws, prices, strict=True)]
    entropy = 0
    for flow, mass, band, move, own in zip(joints, masses, bands, moves, conditions, strict=False):
        held += [cp.sum(flow, axis=1) == mass]
        held += [cp.sum(cp.multiply(flow, each), axis=1) == 0 for each in (np.expm1(move), *own)]
        entropy += cp.sum(cp.rel_entr(flow, cp.diag(mass) @ band))
    direct = cp.Problem(cp.Minimize(entropy), held)
    direct.solve(solver="CLARABEL")

    kernels = get_kernels()
    all_rows = conditioned_rows(reference, np.array([1, 2]), np.array([3, 3]), holds_last=True)
    requirement = Requirement(prices, prices, QuadraticPenalty(np.zeros(3)))
    steps = [balanced_move(kernels, rows) for rows in all_rows]
    problem = Problem(kernels, nodes, steps, [1.0] * 3, payoffs, requirement, np.full(3, 1e-12))
    solution = solve(problem, RenewedLbfgs(), max_iter=50)
    assert solution.converged
    assert direct.value > 1e-3
    assert -solution.point.objective == pytest.approx(direct.value, abs=1e-6)
    for mass, band, flow in zip(solution.marginals, solution.transitions, joints, strict=False):
        assert_allclose(mass[:, None] * band, flow.value, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "heston",
    [
        {"v0": 0.01, "theta": 0.025, "kappa": 4, "sigma": 0.4},
        {"v0": 0.6, "theta": 0.08, "kappa": 5, "sigma": 1.5},
    ],
    ids=["calm", "stressed"],
)
def test_the_reference_follows_the_day_and_weeklies_are_met(heston):
    index = heston_quotes(expiries=np.array([2, 7, 14, 30, 45, 60, 91]) / 365, rho=-0.8, **heston)
    vix = heston_vix_quotes(np.array([5, 12, 19, 26, 33, 54]) / 365, **heston)
    model = JointVixCalibrator().fit(with_spreads(index, 0.003), vix=with_spreads(vix, 0.02))
    futures = model.vix_futures_
    assert len(futures) == 6
    assert model.report_.inside_spread.all()
    assert model.vix_report_.inside_spread.all()
    assert_allclose(futures.model, futures.market, rtol=1e-3)
    assert_allclose(futures.basis, 1, atol=0.03)  # The unquoted wings hold some percent of the variance.
    for future in futures.itertuples():
        assert np.dot(*vix_from_matrices(model, future.maturity, future.basis)) == pytest.approx(future.model)


def scaled(vix, factors):
    return vix.assign(strike=vix.strike * factors, forward=vix.forward * factors)


def test_a_basis_is_found_for_each_expiry(index_quotes, vix_quotes):
    vix = scaled(vix_quotes, np.where(vix_quotes.maturity < 0.1, 1.05, 0.97))
    futures = JointVixCalibrator().fit(index_quotes, vix=vix).vix_futures_
    assert_allclose(futures.basis, [1.05**2, 0.97**2], atol=0.005)


def test_a_wide_basis_is_doubted(index_quotes, vix_quotes):
    with pytest.warns(QuoteWarning, match=r"index's is 1\.5\d at 30d, 1\.5\d at 58d"):
        JointVixCalibrator().fit(index_quotes, vix=scaled(vix_quotes, 1.25))


@pytest.mark.slow
def test_quotes_that_cannot_be_met_together_are_named():
    """A steep skew needs the vol to move, and these VIX options say that it will not."""
    index = heston_quotes(expiries=np.array([30, 60]) / 365, v0=0.04, theta=0.04, sigma=1.2, rho=-0.9)
    vix = heston_vix_quotes([30 / 365], v0=0.04, theta=0.04, sigma=0.05)
    with pytest.warns(MissedQuotesWarning) as caught:
        model = JointVixCalibrator().fit(with_spreads(index, 0.001), vix=with_spreads(vix, 0.002))
    assert any("not met together" in str(each.message) and "0d (" in str(each.message) for each in caught)
    rows = pd.concat([model.report_, model.vix_report_]).query("status == 'used'")
    assert (rows.note == "not met together").any()
    assert rows.note.str.startswith("not met").equals(~rows.inside_spread)
    assert model.chain_.martingale_error < 1e-9


def test_an_unfinished_solve_warns_and_is_still_a_martingale(index_quotes, vix_quotes, capsys):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = JointVixCalibrator(max_iter=2, verbose=True).fit(index_quotes, vix=vix_quotes)
    assert not model.converged_
    assert model.n_iter_ == 2
    assert model.chain_.martingale_error < 1e-9
    assert "calibrating" in capsys.readouterr().err


def test_it_is_a_scikit_learn_estimator(joint):
    twin = clone(joint).set_params(calibrator__price_penalty=2.0)
    assert twin.get_params()["calibrator__valuation_date"] == "2024-01-15"
    assert joint.calibrator.price_penalty == 1
    assert not joint.calibrator.__sklearn_is_fitted__()
    with pytest.raises(NotFittedError):
        _ = twin.vix_futures_


@pytest.mark.slow
def test_torch_finds_the_same_chain(device):
    index = heston_quotes(expiries=[0.2], sigma=0.3)
    vix = heston_vix_quotes([0.1], sigma=0.3)
    places = [{}, {"backend": "torch", "device": device}]
    ours, theirs = (
        JointVixCalibrator(calibrator=MartingaleSinkhornCalibrator(**place), resolution=0.5).fit(
            with_spreads(index, 0.01), vix=with_spreads(vix, 0.05)
        )
        for place in places
    )
    assert_allclose(ours.chain_.marginals[-1], theirs.chain_.marginals[-1], atol=1e-7)


@pytest.mark.slow
def test_a_real_day_is_met_inside_its_spreads(market_data):
    spx, vix = (read_quotes(market_data / "vix" / f"{name}_2023-08-25.csv.gz") for name in ("spx", "vix"))
    model = JointVixCalibrator().fit(spx[spx.maturity < 57 / 365], vix=vix)
    futures = model.vix_futures_
    assert futures.expiry.dt.strftime("%m-%d %H:%M").tolist() == [
        "08-30 09:30",
        "09-06 09:30",
        "09-13 09:30",
        "09-20 09:30",
    ]
    assert_allclose(futures.model, futures.market, atol=0.02)
    assert_allclose(futures.basis, 1, atol=0.1)
    for report in model.report_, model.vix_report_:
        used = report[report.status == "used"]
        assert used.model_price.between(used.bid, used.ask).mean() > 0.99
    by_date = {"expiry": ["2023-09-20"], "strike": [20.0], "option_type": ["call"]}
    (listed,) = used.query("strike == 20 and maturity > 0.06").model_price
    assert model.predict_vix(by_date) == pytest.approx([listed])
