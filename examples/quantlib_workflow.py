"""The calibrated surface inside QuantLib: its FD and Monte Carlo engines, and Heston-SLV.

python examples/quantlib_workflow.py
"""

import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import Barrier, European


def stochastic_local_vol(bridge, end: ql.Date) -> tuple[ql.HestonModel, ql.LocalVolTermStructure]:
    """A Heston model with half the quotes' vol of vol, and the leverage that restores their smile."""
    process = bridge.process
    market = process.riskFreeRate(), process.dividendYield(), process.stateVariable()
    heston = ql.HestonModel(ql.HestonProcess(*market, 0.04, 1.5, 0.05, 0.3, -0.7))
    draws = ql.MTBrownianGeneratorFactory(1)
    slv = ql.HestonSLVMCModel(bridge.local_vol, heston, draws, end, 91, 51, 2**14)
    return heston, slv.leverageFunction()


def main() -> dict[str, tuple[float, ...]]:
    model = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes())
    bridge = model.to_quantlib(valuation_date="2025-01-02")
    expiry = bridge.valuation_date + 365
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
    exercise = ql.EuropeanExercise(expiry)
    call = ql.VanillaOption(payoff, exercise)
    knock_out = ql.BarrierOption(ql.Barrier.UpOut, 125.0, 0.0, payoff, exercise)

    def values(*engines: ql.PricingEngine) -> tuple[float, ...]:
        for option, engine in zip((call, knock_out), engines, strict=False):
            option.setPricingEngine(engine)
        return tuple(option.NPV() for option in (call, knock_out)[: len(engines)])

    ours = European(100, 1.0), Barrier(100, 1.0, barrier=125, barrier_type="up-and-out")
    table = {
        "model.price": tuple(model.price(product).value for product in ours),
        "bridge.price": (bridge.price(call), bridge.price(knock_out)),
    }
    # Engines of your own need QuantLib's evaluation date, and the FD ones need localVol=True.
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = bridge.valuation_date
        scheme = ql.FdmSchemeDesc.Douglas()
        table["own FD engines"] = values(
            ql.FdBlackScholesVanillaEngine(bridge.fd_process, 365, 400, 0, scheme, True),
            ql.FdBlackScholesBarrierEngine(bridge.fd_process, 1460, 400, 0, scheme, True),
        )
        table["own Monte Carlo"] = values(
            ql.MCEuropeanEngine(
                bridge.process,
                "lowdiscrepancy",
                timeSteps=91,
                brownianBridge=True,
                requiredSamples=2**13 - 1,
            )
        )
        heston, leverage = stochastic_local_vol(bridge, expiry)
        scheme = ql.FdmSchemeDesc.Hundsdorfer()
        table["Heston-SLV"] = values(
            ql.FdHestonVanillaEngine(heston, 50, 100, 25, 0, scheme, leverage),
            ql.FdHestonBarrierEngine(heston, 365, 100, 25, 0, scheme, leverage),
        )

    print(f"{'':16}{'call':>10}{'up-and-out':>12}")
    for name, row in table.items():
        print(
            f"{name:16}" + "".join(f"{value:{width}.3f}" for value, width in zip(row, (10, 12), strict=False))
        )
    return table


if __name__ == "__main__":
    main()
