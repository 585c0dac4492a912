"""How far back a row looks: found by changing one row of a long sequence, and seeing what moves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc import limits

# From the inputs of some rows, and a value near which to put every unknown, to their parameters.
Rows = Callable[[Sequence[np.ndarray], float], list[np.ndarray]]

LENGTH = 2 * limits.EARLIER_ROWS + 40  # Of the sequences that are tried.
_CHANGED = limits.EARLIER_ROWS + np.arange(0, 30, 7)
_UNKNOWNS = (0.5, 0.97)  # A share near 1 lets a slow decay show.


class Memory(NamedTuple):
    lag: int  # The most rows after its own that a row bears on.
    looks_ahead: bool  # Whether it bears on any before it.


def memory(run: Rows, inputs: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> Memory:
    """``inputs`` and ``others`` are two sequences of ``LENGTH`` rows."""
    offsets = [0]
    for near in _UNKNOWNS:
        before = run(inputs, near)
        for row in _CHANGED:
            changed = [
                np.concatenate([x[:row], y[[row]], x[row + 1 :]]) for x, y in zip(inputs, others)
            ]
            for old, new in zip(before, run(changed, near)):
                moved = ((old != new) & ~(np.isnan(old) & np.isnan(new))).reshape(len(old), -1)
                offsets += [*np.flatnonzero(moved.any(axis=1)) - row]
    return Memory(int(max(offsets)), min(offsets) < 0)


def are_close(a: np.ndarray, b: np.ndarray) -> bool:
    size = np.abs(b[np.isfinite(b)]).max(initial=0)
    return bool(np.allclose(a, b, rtol=1e-8, atol=1e-12 * size, equal_nan=True))
