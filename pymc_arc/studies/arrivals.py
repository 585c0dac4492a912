"""The contexts that simulated runs meet."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.frames import as_frame, in_pandas
from pymc_arc.model.observations import Context, Population
from pymc_arc.records.contexts import ContextReader
from pymc_arc.records.population import population_of

_SHARES = {"share", "shares", "weight", "weights"}
_SAMPLED = 256  # So many contexts from a function stand for its population.


class Arrivals:
    """They are rows of a table, or come from a function of a generator."""

    def __init__(self, reader: ContextReader, given: Any) -> None:
        self._reader, given = reader, in_pandas(given)
        self._draw: Callable[[np.random.Generator], Any] | None = given if callable(given) else None
        self._table = [] if self._draw else self._read(given)
        self._population = population_of(reader, self._table) if self._table else None

    def _read(self, given: Any) -> list[Context]:
        reader = self._reader
        if isinstance(given, Mapping):
            shapes = {x.name: x.shape for x in reader.problem.layout.context} | reader.guard.shapes
            by_row = any(np.ndim(x) > len(shapes.get(k, np.shape(x))) for k, x in given.items())
            given = as_frame(given) if by_row else given
        elif isinstance(given, list):
            given = as_frame(given)
        if not isinstance(given, pd.DataFrame):
            return [reader.one(given)]
        if not len(given):
            raise ValueError("`contexts` has no rows.")
        for name in (
            _SHARES
            & set(given.columns) - reader.problem.source.data.keys() - reader.guard.shapes.keys()
        ):
            warn(
                f"Each row of `contexts` is drawn equally often, so its column {name!r} is left "
                "out. To weight the rows, repeat them.",
                SurpriseWarning,
            )
        return reader.for_each(len(given), given)

    def by_round(self, rounds: int, rng: np.random.Generator) -> list[Context]:
        """A table with a row for each round is played in order."""
        table = self._table
        if self._draw:
            return [self._reader.one(self._draw(rng)) for _ in range(rounds)]
        if len(table) in (1, rounds):
            return table * (rounds // len(table))
        return [table[i] for i in rng.integers(len(table), size=rounds)]

    def in_a_batch(self, count: int, rng: np.random.Generator) -> list[tuple[Context, int]]:
        """Return the distinct contexts of so many pulls, each with how many it has."""
        if self._population is None:
            contexts, shares = population_of(self._reader, self.by_round(count, rng))
            counts = np.rint(count * shares).astype(int)
        else:
            contexts, shares = self._population
            counts = rng.multinomial(count, shares)
        return [(contexts[i], int(counts[i])) for i in np.flatnonzero(counts)]

    def population(self, rng: np.random.Generator) -> Population:
        return self._population or population_of(self._reader, self.by_round(_SAMPLED, rng))
