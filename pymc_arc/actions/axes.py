"""The geometry of one input of a space: an interval, a simplex, or a list of choices.

Methods take and return rows of numbers, with one column for each entry of the input. Lengths are
shares of the input's whole extent, so that one scale serves all the inputs of a space.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import permutations, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.actions.ranges import Range, Split
from pymc_arc.errors import ModelError
from pymc_arc.model.inputs import Input
from pymc_arc.model.values import flag

_DIGITS = 6  # Values are rounded at this digit of the extent, so that they survive a text file.


class Axis(ABC):
    width: int  # How many numbers a value is.
    freedom: int  # In how many directions a value can move by degrees.
    size: float  # How many values there are. It may be infinite.

    @abstractmethod
    def spread(self, uniform: np.ndarray) -> np.ndarray:
        """Return values that are spread as evenly as some points of the unit cube are."""

    @abstractmethod
    def near(self, value: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a random value at about each distance in the column ``scales``."""

    @abstractmethod
    def neighbours(self, value: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return the values at each of some distances, in every direction."""

    @abstractmethod
    def allowed(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that may be chosen."""

    @abstractmethod
    def position(self, values: np.ndarray) -> np.ndarray:
        """Return coordinates in which to measure distances."""

    def coarse(self, values: np.ndarray, spacing: float) -> np.ndarray:
        """Return the nearest values of a lattice."""
        return values

    @abstractmethod
    def along(self, value: np.ndarray, entry: int, count: int) -> np.ndarray:
        """Return up to ``count`` values in which one entry runs from end to end."""

    def every(self) -> np.ndarray:
        """Return all the values, if ``size`` is finite."""
        raise NotImplementedError


def _decimals(extent: float) -> int:
    return _DIGITS - math.floor(math.log10(extent))


def _significant(values: np.ndarray, digits: int) -> np.ndarray:
    """Round each value at its own leading digits, to the float that its decimal form would give."""
    decimals = digits - np.floor(np.log10(np.abs(values) + (values == 0)))
    up, down = 10.0 ** np.maximum(decimals, 0), 10.0 ** np.maximum(-decimals, 0)
    return np.rint(values * up / down) * down / up


def _finite(value: Any, what: str, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"The {what} of {name!r} must be a finite number; got {value!r}.")
    return float(value)


class Interval(Axis):
    def __init__(self, declared: Range, item: Input) -> None:
        name = item.name
        self.low = _finite(declared.low, "low end of the Range", name)
        self.high = _finite(declared.high, "high end of the Range", name)
        self.step = declared.step
        if self.step is not None:
            self.step = _finite(self.step, "step of the Range", name)
        self.log = flag(declared.log, "log")
        self._require_values(item)
        self.width = self.freedom = math.prod(item.shape)
        self._steps = math.inf
        if self.step is not None:
            self._steps = math.floor((self.high - self.low) / self.step * (1 + 1e-12))
        self.size = math.prod([self._steps + 1.0] * self.width)
        self._start, end = self._warped(np.array([self.low, self.high]))
        self._extent = end - self._start

    def _require_values(self, item: Input) -> None:
        low, high, step, start = self.low, self.high, self.step, f"The Range of {item.name!r}"
        if low > high:
            raise ModelError(f"{start} is reversed. Write it as Range({high:g}, {low:g}).")
        if low == high:
            raise ModelError(f"{start} is empty. For that one value, give the list [{low:g}].")
        if not math.isfinite(high - low):
            raise ModelError(f"{start} is too wide for its length to be finite.")
        if step is not None and not 0 < step <= (high - low) * (1 + 1e-12):
            raise ModelError(
                f"{start} needs a step above 0 and up to {high - low:g}; got {step:g}."
            )
        if self.log and low <= 0:
            raise ModelError(f"{start} has log=True, so its low end must be above 0.")
        if item.seen is not None or (item.field.levels and not item.field.levels.positions):
            raise ModelError(
                f"{start} has values that the model does not know, as it takes that input only at "
                "the values in its data. Give a list of those, or add to `data` the function that "
                "makes the model's array from it."
            )
        if item.whole and (step is None or step % 1 or low % 1):
            raise ModelError(
                f"{start} needs a whole step and a whole low end, as the model indexes or counts "
                f"by it: Range({math.ceil(low)}, {math.floor(high)}, step=1)."
            )

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, 1e-300)) if self.log else values

    def position(self, values: np.ndarray) -> np.ndarray:
        return (self._warped(values) - self._start) / self._extent

    def spread(self, uniform: np.ndarray) -> np.ndarray:
        warped = self._start + np.minimum(np.maximum(uniform, 0.0), 1.0) * self._extent
        return self.allowed(np.exp(warped) if self.log else warped)

    def coarse(self, values: np.ndarray, spacing: float) -> np.ndarray:
        return self.spread(np.rint(self.position(values) / spacing) * spacing)

    def allowed(self, values: np.ndarray) -> np.ndarray:
        if self.step is not None:
            steps = np.minimum(np.maximum(np.rint((values - self.low) / self.step), 0), self._steps)
            values = (self.low + steps * self.step).round(_decimals(self.step) + _DIGITS)
        elif self.log:
            values = _significant(values, _DIGITS + max(0, _decimals(self._extent) - _DIGITS))
        else:
            values = values.round(_decimals(self._extent))
        return np.minimum(np.maximum(values, self.low), self.high) + 0.0

    def near(self, value: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shifts = scales * rng.standard_normal((len(scales), self.width))
        return self.spread(self.position(value) + shifts)

    def neighbours(self, value: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        ways = np.vstack([np.eye(self.width), -np.eye(self.width)])
        shifts = np.multiply.outer(lengths, ways).reshape(-1, self.width)
        found = self.spread(self.position(value) + shifts)
        return np.vstack([found, self.allowed(value + ways * self.step)]) if self.step else found

    def along(self, value: np.ndarray, entry: int, count: int) -> np.ndarray:
        line = self.spread(np.linspace(0, 1, count)[:, None])
        return np.where(np.arange(self.width) == entry, line, value)

    def every(self) -> np.ndarray:
        values = self.allowed(self.low + np.arange(self._steps + 1) * (self.step or 0))
        return np.array([*product(values, repeat=self.width)])


class Simplex(Axis):
    size = math.inf

    def __init__(self, declared: Split, item: Input) -> None:
        name, start = item.name, f"The Split of {item.name!r}"
        if len(item.shape) != 1 or item.shape[0] < 2 or item.whole:
            raise ModelError(
                f"{start} needs an input whose value is a vector of two or more real numbers, such "
                "as a row of a pm.Data with a column for each entry."
            )
        [self.width], self.total = item.shape, _finite(declared.total, "total of the Split", name)
        self.lower = _bound(declared.lower, "lower", item)
        upper = np.inf if declared.upper is None else declared.upper
        self._free, self.freedom = self.total - self.lower.sum(), self.width - 1
        self.upper = np.minimum(_bound(upper, "upper", item), self.lower + max(self._free, 0.0))
        if not (self._free > 0 and self.upper.sum() > self.total) or any(self.upper < self.lower):
            raise ModelError(
                f"{start} leaves nothing to choose. Its total, {self.total:g}, must be above the "
                "sum of the lower bounds and below that of the upper ones, and no upper bound may "
                "be below its lower one."
            )

    def position(self, values: np.ndarray) -> np.ndarray:
        return (values - self.lower) / self._free

    def coarse(self, values: np.ndarray, spacing: float) -> np.ndarray:
        shares = np.rint(self.position(values) / spacing) * spacing
        return self.allowed(self.lower + self._free * shares)

    def spread(self, uniform: np.ndarray) -> np.ndarray:
        shares = -np.log1p(-np.clip(uniform, 1e-9, 1 - 1e-9))  # These make a flat Dirichlet.
        return self.allowed(self.lower + self._free * shares / shares.sum(axis=1, keepdims=True))

    def allowed(self, values: np.ndarray) -> np.ndarray:
        """The nearest split is clip(values - t), for the t at which that adds up to the total.

        The sum is linear in t between the points at which an entry meets a bound.
        """
        bends = np.sort(np.hstack([values - self.upper, values - self.lower]), axis=1)
        sums = np.clip(values[:, None] - bends[..., None], self.lower, self.upper).sum(axis=2)
        after = np.clip((sums > self.total).sum(axis=1, keepdims=True), 1, bends.shape[1] - 1)
        (t0, t1), (s0, s1) = (
            [np.take_along_axis(x, i, axis=1) for i in (after - 1, after)] for x in (bends, sums)
        )
        shift = t0 + (t1 - t0) * (s0 - self.total) / np.maximum(s0 - s1, 1e-300)
        return self._rounded(values - shift)

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        """The entry that is furthest from its bounds makes up for the rounding of the others."""
        found = np.clip(values.round(_decimals(self._free)), self.lower, self.upper)
        rest = self.total - found.sum(axis=1, keepdims=True)
        room = np.where(rest > 0, self.upper - found, found - self.lower)
        slack = np.minimum(self.upper - found, found - self.lower) + 1e-3 * room
        at = np.arange(len(found)), slack.argmax(axis=1)
        found[at] = _significant(found[at] + rest[:, 0], 13)
        return np.clip(found, self.lower, self.upper) + 0.0

    def near(self, value: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shifts = scales * rng.standard_normal((len(scales), self.width))
        return self.allowed(value + self._free * shifts)

    def neighbours(self, value: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Each moves an amount from one entry to another. Of many entries, from all the others."""
        one = np.eye(self.width)
        ways = np.vstack([one, -one])
        if self.width <= 6:
            ways = np.array([a - b for a, b in permutations(one, 2)])
        shifts = np.multiply.outer(lengths, ways).reshape(-1, self.width)
        return self.allowed(value + self._free * shifts)

    def along(self, value: np.ndarray, entry: int, count: int) -> np.ndarray:
        is_own = np.arange(self.width) == entry
        line = np.linspace(self.lower[entry], self.upper[entry], count)[:, None]
        shares = np.where(is_own, 0.0, self.position(value) + 1e-9)
        rest = (self._free + self.lower[entry] - line) * shares / shares.sum()
        return self.allowed(np.where(is_own, line, self.lower + rest))


def _bound(given: Any, side: str, item: Input) -> np.ndarray:
    """An entry that is not named, or is None, has no bound of its own."""
    entries = item.field.entries
    if isinstance(given, Mapping | pd.Series) and entries and set(given.keys()) <= set(entries):
        given = [given.get(x) for x in entries]
    try:
        found = item.field.numbers([given] * item.shape[0] if isinstance(given, Real) else given)[0]
    except ValueError as error:
        raise ModelError(f"In the {side} bound of a Split: {error}") from None
    if side == "lower" and np.isinf(found).any():
        raise ModelError(f"The lower bound of the Split of {item.name!r} must be finite.")
    return np.where(np.isnan(found), 0.0 if side == "lower" else np.inf, found)


class Choices(Axis):
    freedom = 0

    def __init__(self, declared: Any, item: Input) -> None:
        try:
            values = item.parse(declared, range(len(declared)))
        except ValueError as error:
            raise ModelError(f"In the choices of {item.name!r}: {error}") from None
        if not len(values):
            raise ModelError(f"There are no choices for {item.name!r}: give at least one.")
        self._values = np.unique(values.reshape(len(values), -1), axis=0)
        self.size, self.width = self._values.shape
        self._extent = np.where((x := np.ptp(self._values, axis=0)) > 0, x, 1.0)

    def position(self, values: np.ndarray) -> np.ndarray:
        """Another choice is further off than any value of a range."""
        return values * (self.size / self._extent)

    def spread(self, uniform: np.ndarray) -> np.ndarray:
        return self._values[np.minimum(uniform[:, 0] * self.size, self.size - 1).astype(np.intp)]

    def allowed(self, values: np.ndarray) -> np.ndarray:
        gaps = (values[:, None] - self._values) / self._extent
        return self._values[np.abs(gaps).sum(axis=2).argmin(axis=1)]

    def near(self, value: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        switches, uniform = rng.random((2, len(scales), 1))
        return np.where(switches < 2 * scales, self.spread(uniform), value)

    def neighbours(self, value: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        return self._values

    def along(self, value: np.ndarray, entry: int, count: int) -> np.ndarray:
        return self._values

    def every(self) -> np.ndarray:
        return self._values


def axis_of(declared: Any, item: Input) -> Axis:
    if isinstance(declared, Range):
        return Interval(declared, item)
    return Simplex(declared, item) if isinstance(declared, Split) else Choices(declared, item)
