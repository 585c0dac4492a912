"""Tell a space from a table in what a user passes as ``arms``."""

from collections.abc import Mapping, Sequence, Sized
from numbers import Real
from typing import TypeVar

import numpy as np

from pymc_arc.actions.axes import Declared, axis_of
from pymc_arc.actions.ranges import Range, Split
from pymc_arc.actions.space import Space
from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.model.arms import ArmSpace
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.inputs import Input, first_cell

T = TypeVar("T")


class DeclaredSpace(ArmSpace):
    """Holds a space as the user wrote it, until it is known how the model reads each input."""

    def __init__(self, arms: Mapping[str, object]) -> None:
        self._declared = {name: _checked(name, in_pandas(x)) for name, x in arms.items()}

    def examples(self) -> dict[str, Sized]:
        return {name: _example(x) for name, x in self._declared.items()}

    def has_labels(self, name: str) -> bool:
        listed = self._declared[name]
        if isinstance(listed, Range | Split):
            return False
        return not all(isinstance(x, Real) for x in np.ravel(first_cell(listed, ())))

    def over(self, columns: Sequence[Input]) -> Space:
        return Space([axis_of(x, item) for x, item in zip(self._declared.values(), columns)])


def _checked(name: str, given: object) -> Declared:
    if isinstance(given, Range | Split):
        return given
    is_text_or_dict = isinstance(given, str | Mapping)
    if isinstance(given, Sized) and np.iterable(given) and not is_text_or_dict:
        return given
    raise ModelError(
        f"In a space, {name!r} must be a Range, a Split or a list of choices; got "
        f"{given!r}. For one value, give a list of it."
    )


def _example(declared: Declared) -> Sized:
    """Return a column that shows what kind of value an input takes.

    A split's has as many entries as its bounds suggest, and at least two.
    """
    if isinstance(declared, Split):
        bounds = [x for x in (declared.lower, declared.upper, [0, 0]) if x is not None]
        return np.zeros((1, max(map(np.size, bounds))))
    return [0.0] if isinstance(declared, Range) else declared


def declared_arms(arms: T) -> T | DeclaredSpace:
    """Return a space for a dict that has a Range or a Split, and anything else as it is.

    It warns of a pair of floats, which may have been meant as a range.
    """
    if isinstance(arms, Range | Split):
        kind = type(arms).__name__
        raise ModelError(f"A {kind} needs the name of its input: pass {{name: {kind}(...)}}.")
    if not isinstance(arms, Mapping):
        return arms
    for name, x in arms.items():
        is_pair = type(x) is tuple and len(x) == 2 and all(isinstance(y, Real) for y in x)
        if is_pair and any(isinstance(y, float) for y in x):
            warn(
                f"{name!r} takes just the two values {x[0]:g} and {x[1]:g}. For all values between "
                f"them, pass arc.Range({x[0]:g}, {x[1]:g}); for just these, pass a list.",
                SurpriseWarning,
            )
    return DeclaredSpace(arms) if any(isinstance(x, Range | Split) for x in arms.values()) else arms
