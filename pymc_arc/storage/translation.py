"""Read the records of one declaration under another, by label."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.problem import Problem
from pymc_arc.records.history import ARM, CONTEXT
from pymc_arc.storage.legend import Column, Legend, text


class Translator:
    """Each method also says which rows it could translate: not those of a gone arm or level."""

    def __init__(self, old: Legend, problem: Problem) -> None:
        self._old, self._new, self._problem = old, Legend.of(problem), problem
        self.arms = _arm_map(old, self._new)  # The new position of each old arm, or -1.
        self._sources = np.full(problem.arms.count, -1)  # And the other way.
        self._sources[self.arms[self.arms >= 0]] = np.flatnonzero(self.arms >= 0)

    def contexts(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, stored = self._problem, dict(_by_column(self._old.context, flat))
        parts, kept = [np.zeros((len(flat), 0))], np.ones(len(flat), bool)
        for item, new in zip(problem.layout.context, self._new.context):
            if new.name in stored:
                # What a pull would have met on an arm that did not exist bears on nothing.
                values, known = self._column(*stored[new.name], new, item.field.arm_axes, None)
                kept &= known
            elif new.name in problem.defaults:
                values = np.tile(problem.defaults[new.name].ravel(), (len(flat), 1))
            else:
                raise ValueError(
                    f"The stored history has no {new.name!r}. Give that context input a default."
                )
            parts.append(values)
        return np.concatenate(parts, axis=1), kept

    def records(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        split = CONTEXT + sum(x.size for x in self._old.context)
        head, (context, kept) = (
            records[:, :CONTEXT].copy(),
            self.contexts(records[:, CONTEXT:split]),
        )
        head[:, ARM] = self.arms[records[:, ARM].astype(np.intp)]
        stored, parts = dict(_by_column(self._old.outcomes, records[:, split:])), [head, context]
        for name in stored.keys() - {x.name for x in self._new.outcomes}:
            raise ValueError(
                f"The stored history has the outcome {name!r}, and this model has not."
            )
        for new in self._new.outcomes:
            values, known = np.full((len(records), new.size), np.nan), kept
            if new.name in stored:
                reveals = int(bool(self._problem.arms.shown))
                values, known = self._column(*stored[new.name], new, reveals, np.nan)
            parts.append(values)
            kept = kept & known
        return np.concatenate(parts, axis=1), kept & (head[:, ARM] >= 0)

    def mask(self, mask: np.ndarray | None) -> np.ndarray | None:
        """A new arm is taken to have been available."""
        found = None if mask is None else np.append(mask, True)[self._sources]
        return None if found is None or found.all() or not found.any() else found

    def _column(
        self, old: Column, values: np.ndarray, new: Column, arm_axes: int, filler: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        expected = [len(self.arms)] * arm_axes + new.shape[arm_axes:]
        if old.shape != expected or (
            old.entries and new.entries and {*old.entries} != {*new.entries}
        ):
            raise ValueError(
                f"{new.name!r} is stored with the shape {tuple(old.shape)} and the entries "
                f"{old.entries}, which this declaration cannot read."
            )
        values = values.reshape(len(values), *old.shape)
        for axis in range(1, 1 + arm_axes):
            values = values.take(self._sources, axis=axis)
            if filler is not None:
                np.moveaxis(values, axis, 0)[self._sources < 0] = filler
        if old.entries and new.entries:
            values = values[..., [old.entries.index(x) for x in new.entries]]
        values = values.reshape(len(values), new.size)
        recoded = _recoded(old, values, new)
        return recoded, (np.isnan(recoded) == np.isnan(values)).all(axis=1)


def _by_column(
    columns: Sequence[Column], flat: np.ndarray
) -> Iterator[tuple[str, tuple[Column, np.ndarray]]]:
    parts = np.split(flat, np.cumsum([x.size for x in columns], dtype=int), axis=1)
    return ((x.name, (x, part)) for x, part in zip(columns, parts))


def _recoded(old: Column, values: np.ndarray, new: Column) -> np.ndarray:
    """The new code of each level, or NaN if it is gone."""
    if old.levels is None and new.levels:
        warn(
            f"The file does not name the levels of {new.name!r}, so they are read by position. If "
            "they have moved, restore it under the old declaration and save it first.",
            SurpriseWarning,
        )
    if not (old.levels and new.levels) or old.levels == new.levels:
        return values
    codes = {label: code for code, label in new.levels}
    table = {code: codes.get(label, np.nan) for code, label in old.levels}
    found, places = np.unique(values, return_inverse=True)
    return np.array([table.get(x, np.nan) for x in found], dtype=float)[places].reshape(
        values.shape
    )


def _arm_map(old: Legend, new: Legend) -> np.ndarray:
    """Labels that only number the rows of a table say nothing, so such arms go by their rows."""
    ours, theirs = [*map(text, old.labels)], [*map(text, new.labels)]
    by_name = {x.name: x for x in new.inputs}
    shared = [(x, by_name[x.name]) for x in old.inputs if x.name in by_name]
    shared = [
        (a, b) for a, b in shared if old.table[a.name].shape[1:] == new.table[b.name].shape[1:]
    ]
    if shared and all(x.labels == [*range(len(x.labels))] for x in (old, new)):
        ours = _keys([_recoded(a, old.table[a.name], b) for a, b in shared])
        theirs = _keys([new.table[b.name] for _, b in shared])
    places = {key: i for i, key in reversed([*enumerate(theirs)])}
    stays = [a == b for a, b in zip(ours, theirs)] + [False] * len(ours)
    return np.array([i if stays[i] else places.get(key, -1) for i, key in enumerate(ours)])


def _keys(columns: Sequence[np.ndarray]) -> list[str]:
    """Rows that differ only by rounding have the same key."""
    rows = np.column_stack([x.reshape(len(x), -1) for x in columns]) + 0.0
    return [",".join(map("{:.12g}".format, row)) for row in rows.tolist()]


def warn_of_gone(rows: int, decisions: int = 0) -> None:
    if rows or decisions:
        dropped = f", and {decisions:,} pending decisions are dropped" if decisions else ""
        warn(
            f"Some stored arms or levels are not in this declaration. Their {rows:,} rows stay "
            f"stored but are not learnt from{dropped}.",
            SurpriseWarning,
        )
