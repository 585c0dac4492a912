"""Find the formula by which an array was made from a column: a usual transform, then a line."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pymc_arc.floats import TINY

WHOLE_POWERS = (2, 3, 4, 5, 6)  # The terms of a polynomial that are recognised.
_POWERS = (*WHOLE_POWERS, -1, -2, 0.5, -0.5, 1.5, 0.25)  # These are tried before one is fitted.
_TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "cbrt": np.cbrt,
    "logit": logit,
    "abs": np.abs,
}
_FEWEST_POINTS = 3  # A line goes through any two points, so they show nothing.
# The relative error that is put down to rounding, in arrays of 64 and of 32 bits.
_ROUNDING_64 = 1e-10
_ROUNDING_32 = 4e-7
_LARGEST_ERROR = 1e-4  # However large the numbers, no error may exceed this share of their range.
_SPAN_ERROR = 1e-5  # What `is_in_span` allows, as a share of the range. It allows for 32 bits.
_COLLINEAR = 1e-10  # Least squares drops singular values below this share of the largest.


class Formula(NamedTuple):
    """The function ``offset + slope * curve(x)`` of a column x."""

    words: str  # How the curve is written, with {} in place of x.
    curve: Callable[[np.ndarray], np.ndarray]
    offset: float = 0.0
    slope: float = 1.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self.offset + self.slope * self.curve(np.asarray(x, float)))

    def spelt(self, name: str) -> str:
        """Return the formula as a message writes it, for a column of this name."""
        term = self.words.format(name)
        if not np.isclose(self.slope, 1):
            term = f"{self.slope:.4g} * {term}"
        sign = "-" if self.offset < 0 else "+"
        return f"{term} {sign} {abs(self.offset):.4g}".removesuffix(" + 0")


IDENTITY = Formula("{}", np.asarray)


def formula_of(values: np.ndarray, column: np.ndarray) -> Formula | None:
    """Return the simplest formula of ``column`` that gives ``values``, up to rounding.

    There is none unless the column has more distinct values than the formula has fitted numbers.
    """
    x, y = column.astype(float), values.astype(float)
    if (np.isnan(x) != np.isnan(y)).any():
        return None
    x, y = x[~np.isnan(x)], y[~np.isnan(y)]
    distinct = len(np.unique(x))
    if min(distinct, len(np.unique(y))) < _FEWEST_POINTS or not np.isfinite(y).all():
        return None
    rounding = _ROUNDING_32 if "float32" in (values.dtype, column.dtype) else _ROUNDING_64
    with np.errstate(all="ignore"):
        for formula, fitted in _curves(x, y):
            if distinct < _FEWEST_POINTS + fitted or not np.isfinite(curved := formula(x)).all():
                continue
            offset, slope = _fit_line(curved, y)
            allowed = min(rounding * (np.abs(y).max() + abs(offset)), _LARGEST_ERROR * np.ptp(y))
            if np.abs(offset + slope * curved - y).max() <= allowed:
                is_shifted = abs(offset) > allowed  # A smaller offset is only rounding.
                return formula._replace(offset=offset * is_shifted, slope=slope)
    return None


def _curves(x: np.ndarray, y: np.ndarray) -> Iterator[tuple[Formula, int]]:
    """Yield each curve to try, with the number of its parameters that were fitted to ``y``."""
    yield IDENTITY, 0
    for name, curve in _TRANSFORMS.items():
        yield Formula(name + "({})", curve), 0
    for power in _POWERS:
        yield Formula(f"{{}} ** {power}", partial(_power, 0.0, power)), 0
    for power in WHOLE_POWERS:
        yield _power_about(x.mean(), power), 0  # As of a centred or standardised column.
    if (positive := (x > 0) & (y > 0)).sum() > 1:
        # If y = a x^k, then k is the slope of log y on log x.
        _, power = _fit_line(*np.log([x, y])[:, positive])
        yield Formula(f"{{}} ** {power:.4g}", partial(_power, 0.0, power)), 1
    for power in (2, 3):
        if len(np.unique(x)) > power + 1:
            # With u the standardised x, a (u - c)^k = a u^k - a k c u^(k-1) + ..., which gives c.
            u = (x - x.mean()) / x.std()
            second, leading = np.polynomial.polynomial.polyfit(u, y, power)[-2:]
            yield _power_about(x.mean() - x.std() * second / leading / power, power), 1


def _power_about(centre: float, power: float) -> Formula:
    return Formula(f"({{}} - {centre:.4g}) ** {power}", partial(_power, centre, power))


def _power(centre: float, power: float, x: np.ndarray) -> np.ndarray:
    return np.asarray((x - centre) ** power)


def _fit_line(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the offset and the slope of the least-squares line."""
    centred = x - x.mean()
    slope = centred @ (y - y.mean()) / (centred @ centred)
    return float(y.mean() - slope * x.mean()), float(slope)


def is_in_span(values: np.ndarray, *terms: np.ndarray) -> bool:
    """Whether the values are a constant plus multiples of the terms, where all are finite."""
    table = np.column_stack([values, *terms]).astype(float)
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < _FEWEST_POINTS:
        return False
    table = (table - table.mean(axis=0)) / (np.ptp(table, axis=0) + TINY)
    y, x = table[:, 0], table[:, 1:]
    return bool(np.abs(y - x @ np.linalg.lstsq(x, y, rcond=_COLLINEAR)[0]).max() <= _SPAN_ERROR)


def is_line(values: np.ndarray, x: np.ndarray) -> bool:
    """Whether the values are ``a + b * x``, for some numbers a and b."""
    return len(values) == len(x) and is_in_span(values, x)
