"""Draw the contexts that simulated runs meet, from the ``contexts`` that the user gives."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_arc.engine.arguments import Row, TableLike
from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.frames import as_frame, in_pandas
from pymc_arc.model.observations import Context, Population
from pymc_arc.records.contexts import ContextReader
from pymc_arc.records.population import population_of

# A table of contexts, one fixed context, or a function that draws one.
ContextSource: TypeAlias = TableLike | Row | Callable[[np.random.Generator], Row] | None

_WEIGHT_NAMES = {
    "share",
    "shares",
    "weight",
    "weights",
}  # Such a column is likely meant as weights.
# This many contexts from a function stand for its population. It is a round number that trades the
# noise of a recommendation against its time.
_POPULATION_DRAWS = 256


class Arrivals:
    """The source of a study's contexts: the rows of a table, or a function of a generator."""

    def __init__(self, reader: ContextReader, source: ContextSource) -> None:
        given = in_pandas(source)
        self._reader = reader
        self._draw = given if callable(given) else None
        self._table = [] if self._draw else self._read(given)
        self._population = population_of(reader, self._table) if self._table else None

    def _read(self, given: object) -> list[Context]:
        """Return the rows of a table as contexts. One fixed context is a table of one row."""
        reader = self._reader
        if isinstance(given, Mapping):
            # A mapping is a table if some value has more axes than its input does.
            shapes = {x.name: x.shape for x in reader.problem.layout.context} | reader.guard.shapes
            by_row = any(np.ndim(x) > len(shapes.get(k, np.shape(x))) for k, x in given.items())
            given = as_frame(given) if by_row else given
        elif isinstance(given, list):
            given = as_frame(given)
        if not isinstance(given, pd.DataFrame):
            return [reader.one(given)]
        if not len(given):
            raise ValueError("`contexts` has no rows.")
        unused = set(given.columns) - reader.problem.source.data.keys() - reader.guard.shapes.keys()
        for name in _WEIGHT_NAMES & unused:
            warn(
                f"Each row of `contexts` is drawn equally often, so its column {name!r} is left "
                "out. To weight the rows, repeat them.",
                SurpriseWarning,
            )
        return reader.for_each(len(given), given)

    def by_round(self, rounds: int, rng: np.random.Generator) -> list[Context]:
        """Return a context for each round. A table with a row for each is played in order."""
        table = self._table
        if self._draw:
            return [self._reader.one(self._draw(rng)) for _ in range(rounds)]
        if len(table) in (1, rounds):
            return table * (rounds // len(table))
        return [table[i] for i in rng.integers(len(table), size=rounds)]

    def in_a_batch(self, count: int, rng: np.random.Generator) -> list[tuple[Context, int]]:
        """Return the distinct contexts of ``count`` pulls, each with its number of pulls."""
        if self._population is None:
            contexts, shares = population_of(self._reader, self.by_round(count, rng))
            counts = np.rint(count * shares).astype(int)
        else:
            contexts, shares = self._population
            counts = rng.multinomial(count, shares)
        return [(contexts[i], int(counts[i])) for i in np.flatnonzero(counts)]

    def population(self, rng: np.random.Generator) -> Population:
        """Return the distinct contexts with their shares; for a function, those of a sample."""
        return self._population or population_of(
            self._reader, self.by_round(_POPULATION_DRAWS, rng)
        )
