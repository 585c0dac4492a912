"""Arrays that depend on the context, such as a design matrix.

Reading them from the model takes many array operations. Where they are affine in the context, one
product with their slopes gives them at any number of contexts.

That they are affine is proved from the model's graph, by ``affine_columns``. Their slopes are then
read off by evaluation and not by ``pytensor.grad``, because the arrays are no graph's outputs:
NumPy code lays out the rows, runs the graph, whitens the result and checks it.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Context, RunContexts, as_contexts
from pymc_arc.model.problem import Problem

_FAR = 2.0**30  # Probing far from zero keeps a large intercept from costing a slope its digits.
_SAFE = 1e30  # A larger context is read from the model, which checks for overflow.
_MOST_SLOPES = 4_000_000  # How many slopes one ``ByContext`` may keep, which is 32 MB of floats.


def affine_columns(
    problem: Problem, affine: Sequence[Tensor], constant: Sequence[Tensor]
) -> np.ndarray:
    """Return a flag for each column of a context.

    The ``affine`` graphs are jointly affine in the flagged columns, and the ``constant`` ones do
    not depend on them. A graph may be of the layout's ``symbols`` or of its ``row_symbols``.
    """
    layout = problem.layout
    flags: list[bool] = []
    chosen: list[Tensor] = []
    for item in layout.context:
        symbols = layout.symbols_of(item.name)
        holds = (
            not item.whole
            and symbols is not None
            and not used(constant, symbols)
            and all(nonlinearity(x, [*chosen, *symbols]) is None for x in affine)
        )
        if holds and symbols:
            chosen += symbols
        flags += [holds] * int(np.prod(item.shape))
    return np.array(flags, dtype=bool)


class _AffineArray:
    """One array as ``base + values @ slopes``, for values of the context's affine columns.

    ``base`` is the array where they are all zero. Each of ``probes`` has one of them at ``_FAR``.
    """

    def __init__(self, base: np.ndarray, *probes: np.ndarray) -> None:
        self._base = base
        self._has_base = bool(base.any())
        self._slopes: np.ndarray | None = None  # (columns, base.size), unless all are zero.
        if not all(np.array_equal(x, base, equal_nan=True) for x in probes):
            self._slopes = (np.array(probes) - base).reshape(len(probes), -1) / _FAR
        self._repeated = Memo(2)

    def at(self, values: np.ndarray) -> np.ndarray:
        return self._base if self._slopes is None else self._moved(values).reshape(self._base.shape)

    def end_to_end(self, values: np.ndarray) -> np.ndarray:
        """Return the arrays at rows of values, (..., n, columns), joined on their first axis."""
        base, lead = self._base, values.shape[:-1]
        if self._slopes is None:
            return self._repeated.get(lead, lambda: np.tile(base, lead + (1,) * (base.ndim - 1)))
        return self._moved(values).reshape(*lead[:-1], -1, *base.shape[1:])

    def _moved(self, values: np.ndarray) -> np.ndarray:
        assert self._slopes is not None
        flat = values.dot(self._slopes) if values.ndim < 3 else values @ self._slopes
        if self._has_base:
            flat += self._base.ravel()
        return flat


class ByContext:
    """A quicker stand-in for ``read``, a function from a context to arrays that are affine in the
    columns that ``affine`` flags.

    Each value of the other columns has its own slopes. Finding them takes one read more than there
    are affine columns, so that is put off until the value has been read as often. It then at most
    doubles what has been spent.
    """

    def __init__(self, read: Callable[[Context], list[np.ndarray]], affine: np.ndarray) -> None:
        self._read = read
        self._affine, self._others = np.flatnonzero(affine), ~affine
        self._is_affine = bool(affine.all())
        self._latest = Memo(64)  # What was read, by context.
        # The next two are by the bytes of the other columns.
        self._met = Memo(256)  # How often those were read.
        self._arrays: dict[bytes, list[_AffineArray]] = {}

    def at(self, context: Context | RunContexts) -> list[np.ndarray]:
        """Return the arrays at one context, or with a leading axis at the context of each run."""
        if isinstance(context, RunContexts):
            return self.end_to_end(context.by_run[:, None])
        if self._arrays and math.hypot(*context) < _SAFE:
            values = np.array(context)
            if self._is_affine:
                return [x.at(values) for x in self._arrays[b""]]
            if arrays := self._arrays.get(values[self._others].tobytes()):
                return [x.at(values[self._affine]) for x in arrays]
        return self._latest.get(context, lambda: self._meet(context))

    def end_to_end(self, contexts: np.ndarray) -> list[np.ndarray]:
        """Return the arrays at each of some contexts, joined along their first axis. Any axis of
        runs stays in front.
        """
        if self._arrays and self._is_affine and np.vdot(contexts, contexts) < _SAFE**2:
            return [x.end_to_end(contexts) for x in self._arrays[b""]]
        each = zip(*map(self.at, as_contexts(contexts.reshape(-1, contexts.shape[-1]))))
        return [np.concatenate(x).reshape(*contexts.shape[:-2], -1, *x[0].shape[1:]) for x in each]

    def _meet(self, context: Context) -> list[np.ndarray]:
        """Read the arrays at a context, and find their slopes if that has become worth while."""
        arrays = self._read(context)
        values = np.array(context)
        key = values[self._others].tobytes()
        meetings = self._met.get(key, lambda: [0])
        meetings[0] += 1
        size = len(self._affine) * sum(x.size for x in arrays) * (1 + len(self._arrays))
        if meetings[0] == len(self._affine) + 1 and 0 < size <= _MOST_SLOPES:
            with suppress(ValueError):  # The model is not valid at some probe.
                self._arrays[key] = self._probed(values)
        return arrays

    def _probed(self, values: np.ndarray) -> list[_AffineArray]:
        """Read the arrays with the affine columns at zero, and then with each in turn far off."""
        size = len(self._affine)
        probes = np.tile(values, (size + 1, 1))
        probes[:, self._affine] = _FAR * np.eye(size + 1, size, -1)
        return [_AffineArray(*x) for x in zip(*(self._read(tuple(x)) for x in probes.tolist()))]
