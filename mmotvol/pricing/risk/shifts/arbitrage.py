"""Whether the smiles that a shift asks for allow arbitrage."""

import math

import numpy as np

from mmotvol.market.black import BASIS_POINTS, unit_price
from mmotvol.market.cleaning.arbitrage import simplest_trades
from mmotvol.market.cleaning.envelope import as_calls
from mmotvol.pricing.risk.shifts.shifter import ShiftedSmiles

VOL_SLACK = 5e-4
"""A trade must gain though each leg is dealt this far from its vol: more than Dupire's grid can err by."""
LEAST_TRUST = 0.5
"""Only prices with this weight are dealt, which is out to a good three standard deviations."""
SMALLEST_GAIN = 1e-5
"""Of the forward. A tenth of a basis point is below any tick."""


def created_arbitrage(shifted: ShiftedSmiles, count: float = math.inf) -> str | None:
    """The largest in words, or None, among the first ``count`` smiles or all.

    Those before the move were a diffusion's, so they had none.
    """
    if not len(shifted.kept):
        return None
    which, smiles = shifted.wanted
    is_dealt = (which < count) & (smiles.trust > LEAST_TRUST)
    maturity = shifted.expiries[which[is_dealt]]
    k = smiles.log_moneyness[is_dealt]
    stds = smiles.stds[is_dealt]
    slack = VOL_SLACK * np.sqrt(maturity)
    calls = as_calls(k, bid=unit_price(k, stds - slack), ask=unit_price(k, stds + slack))
    kinds, gains = simplest_trades(maturity, *calls)
    if gains.max(initial=0.0) < SMALLEST_GAIN:
        return None
    worst = gains.argmax()
    strike = shifted.curves.spot_at(maturity[worst], np.exp(k[worst]))
    return (
        f"a {kinds[worst]} trade at {maturity[worst]:.4g} years and a strike of {strike:.5g} gains "
        f"{BASIS_POINTS * gains[worst]:.2g} bp of the forward"
    )
