"""One slice of the local vol: a cubic B-spline for its log, and the loops that evaluate it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, helper, inlined
from mmotvol._native.simd import exponential

_NO_STRETCH = np.ones(1)


def warp(y: Any) -> Any:
    """The coordinate in which knots are evenly spaced: y near the money, √y in the wings."""
    return y / (1 + y * y) ** 0.25


def unwarp(u: Floats) -> Floats:
    """The inverse of ``warp``."""
    return u * np.sqrt((u * u + np.sqrt(u**4 + 4)) / 2)


@lru_cache(maxsize=1024)
def _unit_knots(first: float, spacing: float, count: int) -> Floats:
    return unwarp(first + spacing * np.arange(count))


@inlined
def _pad(coefficients: Floats, padded: Floats) -> None:
    """Three copies of each end coefficient make the curve flat beyond its knots."""
    for i in range(len(coefficients) + 6):
        padded[i] = coefficients[min(max(i - 3, 0), len(coefficients) - 1)]


@helper
def _spline_row(
    x: Floats,
    factor: float,
    first: float,
    spacing: float,
    size: int,
    padded: Floats,
    vols: Floats,
    places: Floats,
) -> None:
    """exp(cubic B-spline) at warp(x * factor), and each point's place among the padded coefficients."""
    last = size + 2.0
    for i in range(len(x)):
        y = x[i] * factor
        warped = y / np.sqrt(np.sqrt(1 + y * y))
        places[i] = min(max((warped - first) / spacing + 2, 0.0), last)
    for i in range(len(x)):
        j = np.uint64(places[i])
        f = places[i] - j
        a = padded[j]
        b = padded[j + np.uint64(1)]
        c = padded[j + np.uint64(2)]
        d = padded[j + np.uint64(3)]
        # Six times the log vol, as a cubic in the fraction f.
        vols[i] = a + 4 * b + c + f * (3 * (c - a) + f * (3 * (a + c) - 6 * b + f * (d - a + 3 * (b - c))))
    for i in range(len(x)):
        vols[i] = exponential(vols[i] / 6)


@compiled("vector vector float float vector matrix! matrix!")
def _spline(
    x: Floats,
    factors: Floats,
    first: float,
    spacing: float,
    coefficients: Floats,
    vols: Floats,
    places: Floats,
) -> None:
    """One slice's ``_spline_row`` for each factor."""
    padded = np.empty(len(coefficients) + 6)
    _pad(coefficients, padded)
    for row in range(len(factors)):
        _spline_row(x, factors[row], first, spacing, len(coefficients), padded, vols[row], places[row])


@compiled("vector float float float vector vector!")
def _spline_at(
    x: Floats, factor: float, first: float, spacing: float, coefficients: Floats, vols: Floats
) -> None:
    """The vols alone, for one factor. A lattice asks for them at every step, so the call must be cheap."""
    padded = np.empty(len(coefficients) + 6)
    _pad(coefficients, padded)
    _spline_row(x, factor, first, spacing, len(coefficients), padded, vols, np.empty(len(x)))


@compiled("vector vector ints vector vector ints vector matrix!")
def splines(
    x: Floats,
    factors: Floats,
    slice_of: Ints,
    firsts: Floats,
    spacings: Floats,
    offsets: Ints,
    coefficients: Floats,
    vols: Floats,
) -> None:
    """A ``_spline_row`` for each factor, under its own slice. The slices' coefficients lie end to end."""
    padded = np.empty(len(coefficients) + 6)
    places = np.empty(len(x))
    for row in range(len(factors)):
        index = slice_of[row]
        own = coefficients[offsets[index] : offsets[index + 1]]
        _pad(own, padded)
        _spline_row(x, factors[row], firsts[index], spacings[index], len(own), padded, vols[row], places)


@dataclass(frozen=True)
class Slice:
    """The log vol up to ``expiry``: a cubic B-spline in warp(x / scale), flat beyond its knots.

    Knot j lies at ``first + j * spacing`` and has ``coefficients[j]``.
    """

    expiry: float
    scale: float
    first: float
    spacing: float
    coefficients: Floats

    @property
    def knots(self) -> Floats:
        """The knots in x, at the expiry."""
        return self.scale * _unit_knots(self.first, self.spacing, len(self.coefficients))

    @property
    def knots_and_middles(self) -> Floats:
        """The knots, and a point between each two."""
        return self.scale * _unit_knots(self.first, self.spacing / 2, 2 * len(self.coefficients) - 1)

    def evaluate(self, x: Floats, stretches: Floats) -> tuple[Floats, Floats]:
        """Vols and places (stretches, x). A place is the index of a padded coefficient, plus a fraction."""
        vols = np.empty((len(stretches), len(x)))
        places = np.empty((len(stretches), len(x)))
        _spline(x, stretches / self.scale, self.first, self.spacing, self.coefficients, vols, places)
        return vols, places

    def vols(self, x: Floats, stretch: float = 1.0) -> Floats:
        """The vols at one ``stretch``, by default that of the expiry."""
        vols = np.empty(len(x))
        _spline_at(x, stretch / self.scale, self.first, self.spacing, self.coefficients, vols)
        return vols

    def basis(self, x: Floats) -> tuple[Ints, Floats]:
        """Indices and weights (4, n) of the coefficients that make up the log vol at x."""
        _, places = self.evaluate(x, _NO_STRETCH)
        index = places[0].astype(int)
        f = places[0] - index
        g = 1 - f
        weights = np.array([g**3, 4 - 3 * f * f * (1 + g), 4 - 3 * g * g * (1 + f), f**3]) / 6
        columns = np.clip(index + np.arange(-3, 1)[:, None], 0, len(self.coefficients) - 1)
        return columns, weights
