"""Describe the geometry of one input of a space: an interval, a simplex, or a list of choices.

An *axis* is one such input. A ``value`` of it is a vector, (width,), and ``values`` are rows of
those, (n, width). Lengths are shares of the input's whole *extent*, so that one scale serves all
the inputs of a space.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sized
from itertools import permutations, product
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_arc.actions.ranges import Range, Split
from pymc_arc.errors import ModelError
from pymc_arc.floats import TINY
from pymc_arc.model.inputs import Input
from pymc_arc.model.values import flag

Declared: TypeAlias = Range | Split | Sized  # What a user writes for one input.

_DIGITS = 6  # Values are rounded at this digit of the extent, so that they survive a text file.
_SUM_DIGITS = 13  # The entry that completes a split's total keeps so many, to drop float noise.
_STEP_SLACK = 1 + 1e-12  # It keeps rounding from costing a range its last step, as in 0.3 / 0.1.
_TINY_SHARE = 1e-9  # It keeps shares off zero, where a logarithm or a ratio would fail.
_TIE_BREAK = 1e-3  # The weight of an entry's room to move, beside its distance from both bounds.
# A split with up to so many entries has a neighbour for each ordered pair of them. The number is a
# judgement: pairs search better, but they grow as its square.
_MOST_PAIRED = 6


class Axis(ABC):
    """The set of values that one input may take, and the ways to move about in it."""

    width: int  # How many numbers make up one value.
    freedom: int  # The dimension of the set of values, ignoring any step. It is 0 for choices.
    size: float  # How many values there are. It may be infinite.

    @abstractmethod
    def spread(self, uniform: np.ndarray) -> np.ndarray:
        """Map points of the unit cube, (n, width), to values that are spread as evenly."""

    @abstractmethod
    def near(self, value: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a random value at about each of the distances ``scales``, (n, 1), from one."""

    @abstractmethod
    def neighbours(self, value: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return the values at each of some distances from one, in every direction."""

    @abstractmethod
    def allowed(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that may be chosen."""

    @abstractmethod
    def position(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of some values, in which distances are measured."""

    def coarse(self, values: np.ndarray, spacing: float) -> np.ndarray:
        """Round some values to a lattice, whose ``spacing`` is a share of the extent."""
        return values

    @abstractmethod
    def along(self, value: np.ndarray, entry: int, count: int) -> np.ndarray:
        """Return ``count`` values in which one entry runs from end to end.

        A list of choices returns all of them.
        """

    def every(self) -> np.ndarray:
        """Return all the values, if ``size`` is finite."""
        raise NotImplementedError


def _decimals(extent: float) -> int:
    """Return the number of decimal places that keeps ``_DIGITS`` digits of an extent."""
    return _DIGITS - math.floor(math.log10(extent))


def _significant(values: np.ndarray, digits: int) -> np.ndarray:
    """Round each value to ``digits`` places after its first digit, as a decimal text would."""
    decimals = digits - np.floor(np.log10(np.abs(values) + (values == 0)))
    up, down = 10.0 ** np.maximum(decimals, 0), 10.0 ** np.maximum(-decimals, 0)
    return np.rint(values * up / down) * down / up


def _finite(value: object, what: str, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"The {what} of {name!r} must be a finite number; got {value!r}.")
    return float(value)


class Interval(Axis):
    """The axis of a ``Range``: each entry lies between two ends, perhaps on a grid of steps."""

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
        self._steps = math.inf  # How many steps fit between the ends.
        if self.step is not None:
            self._steps = math.floor((self.high - self.low) / self.step * _STEP_SLACK)
        self.size = math.prod([self._steps + 1.0] * self.width)
        self._start, end = self._warped(np.array([self.low, self.high]))
        self._extent = end - self._start

    def _require_values(self, item: Input) -> None:
        """Refuse a range that has no values, or has some that the model cannot take."""
        low, high, step = self.low, self.high, self.step
        start = f"The Range of {item.name!r}"
        if low > high:
            raise ModelError(f"{start} is reversed. Write it as Range({high:g}, {low:g}).")
        if low == high:
            raise ModelError(f"{start} is empty. For that one value, give the list [{low:g}].")
        if not math.isfinite(high - low):
            raise ModelError(f"{start} is too wide for its length to be finite.")
        if step is not None and not 0 < step <= (high - low) * _STEP_SLACK:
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
        """Return values on the scale on which they are spread evenly: their own, or its log."""
        return np.log(np.maximum(values, TINY)) if self.log else values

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
        return np.minimum(np.maximum(values, self.low), self.high) + 0.0  # -0.0 becomes 0.0.

    def near(self, value: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shifts = scales * rng.standard_normal((len(scales), self.width))
        return self.spread(self.position(value) + shifts)

    def neighbours(self, value: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        ways = np.vstack([np.eye(self.width), -np.eye(self.width)])
        shifts = np.multiply.outer(lengths, ways).reshape(-1, self.width)
        moved = self.spread(self.position(value) + shifts)
        return np.vstack([moved, self.allowed(value + ways * self.step)]) if self.step else moved

    def along(self, value: np.ndarray, entry: int, count: int) -> np.ndarray:
        line = self.spread(np.linspace(0, 1, count)[:, None])
        return np.where(np.arange(self.width) == entry, line, value)

    def every(self) -> np.ndarray:
        values = self.allowed(self.low + np.arange(self._steps + 1) * (self.step or 0))
        return np.array([*product(values, repeat=self.width)])


class Simplex(Axis):
    """The axis of a ``Split``: entries that add up to a total, each between its own bounds."""

    size = math.inf

    def __init__(self, declared: Split, item: Input) -> None:
        name, start = item.name, f"The Split of {item.name!r}"
        if len(item.shape) != 1 or item.shape[0] < 2 or item.whole:
            raise ModelError(
                f"{start} needs an input whose value is a vector of two or more real numbers, such "
                "as a row of a pm.Data with a column for each entry."
            )
        [self.width] = item.shape
        self.freedom = self.width - 1
        self.total = _finite(declared.total, "total of the Split", name)
        self.lower = _bound(declared.lower, "lower", item)
        upper = np.inf if declared.upper is None else declared.upper
        self._free = self.total - self.lower.sum()  # What is left to share out: the extent.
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
        # Exponential variables, over their sum, have a flat Dirichlet distribution.
        shares = -np.log1p(-np.clip(uniform, _TINY_SHARE, 1 - _TINY_SHARE))
        return self.allowed(self.lower + self._free * shares / shares.sum(axis=1, keepdims=True))

    def allowed(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest splits, which are clip(values - t, lower, upper).

        Each row's t is the one at which that adds up to the total. The sum is linear in t between
        the *bends*, at which an entry meets a bound, so t is interpolated between two of those.
        """
        bends = np.sort(np.hstack([values - self.upper, values - self.lower]), axis=1)
        sums = np.clip(values[:, None] - bends[..., None], self.lower, self.upper).sum(axis=2)
        after = np.clip((sums > self.total).sum(axis=1, keepdims=True), 1, bends.shape[1] - 1)
        (t0, t1), (s0, s1) = (
            [np.take_along_axis(x, i, axis=1) for i in (after - 1, after)] for x in (bends, sums)
        )
        shift = t0 + (t1 - t0) * (s0 - self.total) / np.maximum(s0 - s1, TINY)
        return self._rounded(values - shift)

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        """Round splits. The entry that is furthest from its bounds restores each one's total."""
        split = np.clip(values.round(_decimals(self._free)), self.lower, self.upper)
        rest = self.total - split.sum(axis=1, keepdims=True)
        room = np.where(rest > 0, self.upper - split, split - self.lower)
        slack = np.minimum(self.upper - split, split - self.lower) + _TIE_BREAK * room
        at = np.arange(len(split)), slack.argmax(axis=1)
        split[at] = _significant(split[at] + rest[:, 0], _SUM_DIGITS)
        return np.clip(split, self.lower, self.upper) + 0.0

    def near(self, value: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shifts = scales * rng.standard_normal((len(scales), self.width))
        return self.allowed(value + self._free * shifts)

    def neighbours(self, value: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return the splits that move each length from one entry to another.

        If the entries are many, each length moves between one entry and all the others instead.
        """
        one = np.eye(self.width)
        ways = np.vstack([one, -one])
        if self.width <= _MOST_PAIRED:
            ways = np.array([a - b for a, b in permutations(one, 2)])
        shifts = np.multiply.outer(lengths, ways).reshape(-1, self.width)
        return self.allowed(value + self._free * shifts)

    def along(self, value: np.ndarray, entry: int, count: int) -> np.ndarray:
        is_entry = np.arange(self.width) == entry
        line = np.linspace(self.lower[entry], self.upper[entry], count)[:, None]
        shares = np.where(is_entry, 0.0, self.position(value) + _TINY_SHARE)
        rest = (self._free + self.lower[entry] - line) * shares / shares.sum()
        return self.allowed(np.where(is_entry, line, self.lower + rest))


def _bound(given: object, side: Literal["lower", "upper"], item: Input) -> np.ndarray:
    """Return the lower or the upper bound of each entry of a split, (width,).

    An entry that is not named, or is None, gets 0 as its lower bound and no upper one.
    """
    entries = item.field.entries
    if isinstance(given, Mapping | pd.Series) and entries and set(given.keys()) <= set(entries):
        given = [given.get(x) for x in entries]
    try:
        bound = item.field.numbers([given] * item.shape[0] if isinstance(given, Real) else given)[0]
    except ValueError as error:
        raise ModelError(f"In the {side} bound of a Split: {error}") from None
    if side == "lower" and np.isinf(bound).any():
        raise ModelError(f"The lower bound of the Split of {item.name!r} must be finite.")
    return np.where(np.isnan(bound), 0.0 if side == "lower" else np.inf, bound)


class Choices(Axis):
    """The axis of an input whose values are listed."""

    freedom = 0

    def __init__(self, declared: Sized, item: Input) -> None:
        try:
            values = item.parse(declared, range(len(declared)))
        except ValueError as error:
            raise ModelError(f"In the choices of {item.name!r}: {error}") from None
        if not len(values):
            raise ModelError(f"There are no choices for {item.name!r}: give at least one.")
        self._values = np.unique(values.reshape(len(values), -1), axis=0)
        self.size, self.width = self._values.shape
        extent = np.ptp(self._values, axis=0)
        self._extent = np.where(extent > 0, extent, 1.0)

    def position(self, values: np.ndarray) -> np.ndarray:
        """Return coordinates in which evenly spaced choices are over one extent apart."""
        return values * (self.size / self._extent)

    def spread(self, uniform: np.ndarray) -> np.ndarray:
        return self._values[np.minimum(uniform[:, 0] * self.size, self.size - 1).astype(np.intp)]

    def allowed(self, values: np.ndarray) -> np.ndarray:
        gaps = (values[:, None] - self._values) / self._extent
        return self._values[np.abs(gaps).sum(axis=2).argmin(axis=1)]

    def near(self, value: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a choice afresh with a chance of twice each scale, and otherwise keep ``value``."""
        switches, uniform = rng.random((2, len(scales), 1))
        return np.where(switches < 2 * scales, self.spread(uniform), value)

    def neighbours(self, value: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        return self._values

    def along(self, value: np.ndarray, entry: int, count: int) -> np.ndarray:
        return self._values

    def every(self) -> np.ndarray:
        return self._values


def axis_of(declared: Declared, item: Input) -> Axis:
    if isinstance(declared, Range):
        return Interval(declared, item)
    return Simplex(declared, item) if isinstance(declared, Split) else Choices(declared, item)
