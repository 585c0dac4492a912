"""Arrays that depend on the context, such as a design matrix.

Reading them from the model takes many array operations. Where they are affine in the context, one
product with their slopes gives them at any number of contexts.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Context, RunContexts, as_contexts
from pymc_arc.model.problem import Problem

_FAR = 2.0**30  # Probing far from zero keeps a large intercept from costing a slope its digits.
_SAFE = 1e30  # A larger context is read from the model, which checks for overflow.
_SLOPES = 4_000_000  # The most that are kept for one map.


def affine_columns(
    problem: Problem, affine: Sequence[Tensor], constant: Sequence[Tensor]
) -> np.ndarray:
    """Flags for the columns of a context in which some graphs are jointly affine, and on which
    some others do not depend. The graphs may be of either level.
    """
    layout, flags = problem.layout, []
    chosen: list[Tensor] = []
    for item in layout.context:
        symbols = layout.symbols_of(item.name)
        holds = (
            not item.whole
            and symbols is not None
            and not used(constant, symbols)
            and all(nonlinearity(x, [*chosen, *symbols]) is None for x in affine)
        )
        chosen += symbols if holds and symbols else []
        flags += [holds] * int(np.prod(item.shape))
    return np.array(flags, dtype=bool)


class _Line:
    """One array, as a function of the affine columns."""

    def __init__(self, base: np.ndarray, *probes: np.ndarray) -> None:
        self._base, self._has_base = base, bool(base.any())
        self._slopes: Any = None  # (columns, base.size), unless all are zero.
        if not all(np.array_equal(x, base, equal_nan=True) for x in probes):
            self._slopes = (np.array(probes) - base).reshape(len(probes), -1) / _FAR
        self._repeated = Memo(2)

    def at(self, values: np.ndarray) -> np.ndarray:
        return self._base if self._slopes is None else self._moved(values).reshape(self._base.shape)

    def end_to_end(self, values: np.ndarray) -> np.ndarray:
        base, lead = self._base, values.shape[:-1]
        if self._slopes is None:
            return self._repeated.get(lead, lambda: np.tile(base, lead + (1,) * (base.ndim - 1)))
        return self._moved(values).reshape(*lead[:-1], -1, *base.shape[1:])

    def _moved(self, values: np.ndarray) -> np.ndarray:
        found = values.dot(self._slopes) if values.ndim < 3 else values @ self._slopes
        if self._has_base:
            found += self._base.ravel()
        return found


class ByContext:
    """The arrays that ``read`` gives. They must be affine in the columns that are flagged.

    Slopes are found for each value of the other columns, once it has been met as often as finding
    them takes reads. So that never costs more than it may save.
    """

    def __init__(self, read: Callable[[Context], list[np.ndarray]], affine: np.ndarray) -> None:
        self._read, self._affine, self._others = read, np.flatnonzero(affine), ~affine
        self._is_affine = bool(affine.all())
        self._latest, self._met = Memo(64), Memo(256)
        self._lines: dict[bytes, list[_Line]] = {}

    def at(self, context: Context | RunContexts) -> list[np.ndarray]:
        if isinstance(context, RunContexts):
            return self.end_to_end(context.by_run[:, None])
        if self._lines and math.hypot(*context) < _SAFE:
            values = np.array(context)
            if self._is_affine:
                return [x.at(values) for x in self._lines[b""]]
            if lines := self._lines.get(values[self._others].tobytes()):
                return [x.at(values[self._affine]) for x in lines]
        return self._latest.get(context, lambda: self._meet(context))

    def end_to_end(self, contexts: np.ndarray) -> list[np.ndarray]:
        """Return the arrays at each of some contexts, joined along their first axis. Any axis of
        runs stays in front.
        """
        if self._lines and self._is_affine and np.vdot(contexts, contexts) < _SAFE**2:
            return [x.end_to_end(contexts) for x in self._lines[b""]]
        each = zip(*map(self.at, as_contexts(contexts.reshape(-1, contexts.shape[-1]))))
        return [np.concatenate(x).reshape(*contexts.shape[:-2], -1, *x[0].shape[1:]) for x in each]

    def _meet(self, context: Context) -> list[np.ndarray]:
        found, values = self._read(context), np.array(context)
        meetings = self._met.get(key := values[self._others].tobytes(), lambda: [0])
        meetings[0] += 1
        size = len(self._affine) * sum(x.size for x in found) * (1 + len(self._lines))
        if meetings[0] == len(self._affine) + 1 and 0 < size <= _SLOPES:
            with suppress(ValueError):  # The model is not valid at some probe.
                self._lines[key] = self._probed(values)
        return found

    def _probed(self, values: np.ndarray) -> list[_Line]:
        size = len(self._affine)
        probes = np.tile(values, (size + 1, 1))
        probes[:, self._affine] = _FAR * np.eye(size + 1, size, -1)
        return [_Line(*x) for x in zip(*(self._read(tuple(x)) for x in probes.tolist()))]
