"""Names for the types that a bandit's methods take, for users' editors and type checkers.

They admit every form that is read. The values are checked where they are read, not by these types.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd


class HasColumns(Protocol):
    """A table of Polars, Arrow or another library that Narwhals reads."""

    @property
    def columns(self) -> object: ...


# Values by name or by label. A Mapping is invariant in its keys, so with `Hashable` in place of
# `Any` a user's dict[str, float] would be rejected.
Named: TypeAlias = Mapping[Any, object]
Row: TypeAlias = Named | pd.Series  # One value for each name.
DataFrameLike: TypeAlias = pd.DataFrame | HasColumns
TableLike: TypeAlias = DataFrameLike | Named | Sequence[Named]  # Or by column, or by row.
ContextLike: TypeAlias = Row | DataFrameLike  # One context, or a frame with one in each row.

ArmLabel: TypeAlias = Hashable | Named  # In a space, a dict of inputs also names an arm.
# One label, several labels, a flag for each arm, flags by label, or a table of flags.
Availability: TypeAlias = Hashable | Iterable[object] | DataFrameLike

WholeNumber: TypeAlias = int | np.integer | float  # A float must be whole, as 1e4 is.
Flag: TypeAlias = bool | np.bool_
RandomSeed: TypeAlias = WholeNumber | np.random.Generator
Method: TypeAlias = Literal["auto", "conjugate", "moment", "sampling"]
