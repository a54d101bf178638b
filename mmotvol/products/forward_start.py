"""The forward start, whose state is the spot at which its strike is set."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from mmotvol._base.typing import Floats
from mmotvol.market.schedules import When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.products.european import VanillaInduction, option_payoff
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.induction.mesh import TAIL_STDS
from mmotvol.products.induction.states import RunningInduction
from mmotvol.products.past import start_of
from mmotvol.products.terms import Product, share_of, side_of
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder


@dataclass(frozen=True)
class ForwardStart(Product):
    """A call or a put whose strike is set on a later date, as a share of the spot then.

    At maturity a call pays ``max(spot - moneyness * spot at start, 0)``, and a put the reverse.

    Parameters
    ----------
    moneyness : float
        The strike over the spot at ``start``, such as 1.05.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    start : float or date
        When the strike is set, before the maturity.
    initial_level : float, optional
        For a trade whose ``start`` is 0 or has passed: the spot then.

    Examples
    --------
    >>> from mmotvol.products import ForwardStart
    >>> second_half = ForwardStart(1.05, 1.0, start=0.5)
    """

    moneyness: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    start: When
    initial_level: float | None = None

    _own_checks: ClassVar = {"moneyness": share_of("the spot at start")}
    _past_terms: ClassVar = "initial_level"

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        start = start_of(self, trade) or 0.0
        if start > 0 and self.initial_level is not None:
            raise ValueError("initial_level is the spot at start, which is still to come. Leave it out.")
        strike = self.moneyness * (self.initial_level or trade.fixing(start))
        trade.remember(strike=strike)
        trade.pay(option_payoff(trade.fixing(maturity), strike, side_of(self.option_type)), maturity)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        if "strike" in record.state:
            return VanillaInduction(model, record.maturity, record.state["strike"], side_of(self.option_type))
        return ForwardStartInduction(model, record.times, self.moneyness, side_of(self.option_type))


class ForwardStartInduction(RunningInduction):
    """Its ``dates`` are the start and the maturity."""

    value_resolution = 1.0
    state_stds = TAIL_STDS
    """As for a cliquet, of which this is one period."""

    def __init__(self, model: LocalVolModel, dates: Floats, moneyness: float, side: float) -> None:
        super().__init__(model, dates)
        self.moneyness = moneyness
        self.side = side

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states_around(self.curves.forward(0.0), resolution)
        strikes = self.moneyness * states.levels

        def set_strike(t: float, cells: Cells, values: Floats) -> Update:
            return Update(next_state=states.index_of(cells.spots))

        def pay(t: float, cells: Cells, values: Floats) -> Update:
            return Update(cash=self.discount * mean_ramp(self.side * (cells.spots - strikes), cells.widths))

        return [states.leg([Event(self.dates[0], set_strike), Event(self.maturity, pay)])]
