"""Find the formula by which an array was made from a column: a usual transform, then a line."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

_FEWEST = 3  # A line goes through any two points, so they show nothing.
_EXACT, _SINGLE = 1e-10, 4e-7  # The relative errors that rounding leaves in 64 and in 32 bits.
_SHARPEST = 1e-4  # However large the numbers, no error may exceed this share of their range.
_SPAN = 1e-5  # As a share of an array's range. It allows for 32 bits.
_POWERS = (2, 3, 4, 5, 6, -1, -2, 0.5, -0.5, 1.5, 0.25)


class Formula(NamedTuple):
    """``offset + slope * curve(x)``, where ``words`` says what the curve is of ``{}``."""

    words: str
    curve: Callable[[np.ndarray], np.ndarray]
    offset: float = 0.0
    slope: float = 1.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self.offset + self.slope * self.curve(np.asarray(x, float)))

    def spelt(self, name: str) -> str:
        term = self.words.format(name)
        term = term if np.isclose(self.slope, 1) else f"{self.slope:.4g} * {term}"
        return f"{term} {'-' if self.offset < 0 else '+'} {abs(self.offset):.4g}".removesuffix(
            " + 0"
        )


AS_IT_IS = Formula("{}", np.asarray)


def _power(centre: float, power: float, x: np.ndarray) -> np.ndarray:
    return np.asarray((x - centre) ** power)


def _curves(x: np.ndarray, y: np.ndarray) -> Iterator[tuple[Formula, int]]:
    """Yield each curve to try, with the number of its parameters that were fitted to ``y``."""
    yield AS_IT_IS, 0
    usual = {"log": np.log, "log1p": np.log1p, "exp": np.exp, "cbrt": np.cbrt, "logit": logit}
    for name, curve in (usual | {"abs": np.abs}).items():
        yield Formula(name + "({})", curve), 0
    for power in _POWERS:
        yield Formula(f"{{}} ** {power}", partial(_power, 0.0, power)), 0
    for power in range(2, 7):  # Of a centred or standardised column.
        yield Formula(f"({{}} - {x.mean():.4g}) ** {power}", partial(_power, x.mean(), power)), 0
    if ((x > 0) & (y > 0)).sum() > 1:
        logs = np.log([x, y])[:, (x > 0) & (y > 0)]
        power = _line(*logs)[1]
        yield Formula(f"{{}} ** {power:.4g}", partial(_power, 0.0, power)), 1
    for power in (2, 3):  # About any other centre.
        if len(np.unique(x)) > power + 1:
            top = np.polynomial.polynomial.polyfit((x - x.mean()) / x.std(), y, power)[-2:]
            centre = x.mean() - x.std() * top[0] / top[1] / power
            yield Formula(f"({{}} - {centre:.4g}) ** {power}", partial(_power, centre, power)), 1


def _line(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    centred = x - x.mean()
    slope = centred @ (y - y.mean()) / (centred @ centred)
    return float(y.mean() - slope * x.mean()), float(slope)


def formula_of(values: np.ndarray, column: np.ndarray) -> Formula | None:
    """Return the simplest formula that gives the values, if there are enough to bear it out."""
    x, y = column.astype(float), values.astype(float)
    if (np.isnan(x) != np.isnan(y)).any():
        return None
    x, y = x[~np.isnan(x)], y[~np.isnan(y)]
    distinct = len(np.unique(x))
    if distinct < _FEWEST or len(np.unique(y)) < _FEWEST or not np.isfinite(y).all():
        return None
    rounding = _SINGLE if "float32" in (values.dtype, column.dtype) else _EXACT
    with np.errstate(all="ignore"):
        for formula, fitted in _curves(x, y):
            if distinct >= _FEWEST + fitted and np.isfinite(curved := formula(x)).all():
                offset, slope = _line(curved, y)
                allowed = min(rounding * (np.abs(y).max() + abs(offset)), _SHARPEST * np.ptp(y))
                if np.abs(offset + slope * curved - y).max() <= allowed:
                    return formula._replace(offset=offset * (abs(offset) > allowed), slope=slope)
    return None


def is_in_span(values: np.ndarray, *terms: np.ndarray) -> bool:
    """Whether the values are a constant plus multiples of some terms, in the rows that have all."""
    table = np.column_stack([values, *terms]).astype(float)
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < _FEWEST:
        return False
    table = (table - table.mean(axis=0)) / (np.ptp(table, axis=0) + 1e-300)
    y, x = table[:, 0], table[:, 1:]
    return bool(np.abs(y - x @ np.linalg.lstsq(x, y, 1e-10)[0]).max() <= _SPAN)


def is_line(values: np.ndarray, x: np.ndarray) -> bool:
    return len(values) == len(x) and is_in_span(values, x)
