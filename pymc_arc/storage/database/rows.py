"""Events as the rows of a log, and back. A row says all in names and labels, as JSON, so whoever
reads it needs no declaration.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.records.events import (
    ARM,
    CELLS,
    DECISION,
    KIND,
    NONE,
    PASSES,
    REPLACES,
    SPAN,
    WEIGHT,
    Events,
    Kind,
)
from pymc_arc.records.form import CONTEXT, COUNTS, FOREIGN, INPUTS, OUTCOME, Cell, Codes, Form
from pymc_arc.records.labels import text

_SECTIONS = INPUTS, CONTEXT, OUTCOME, COUNTS
KINDS = [x.name.lower().replace("_", " ") for x in Kind]


class Row(NamedTuple):
    """One of ``arc_events``. One of ``arc_decisions`` is read as the event that would cancel it."""

    kind: str
    decision: int | None
    declaration: int | None
    arm: str | None
    inputs: str | None
    context: str | None
    outcome: str | None
    counts: str | None
    weight: float | None
    span: float
    passes: float
    key: str | None
    replaces: int | None
    revises: int | None
    probability: Any = None
    available: str | None = None
    call: Any = None
    position: Any = None


def as_json(
    cells: Sequence[Cell], values: Sequence[float], labels: Mapping[str, Any]
) -> str | None:
    """Return values by name. An axis is an object if it has labels, and otherwise a list."""
    found: dict[Any, Any] = {}
    for (section, name, path), value in zip(cells, values):
        if value == value:
            *within, last = name, *path
            place = found
            for step in within:
                place = place.setdefault(step, {})
            plain = int(value) if abs(value) < 2**53 and value == int(value) else value
            place[last] = plain if section == COUNTS else labels.get(name, {}).get(value, plain)
    return json.dumps(_with_lists(found), ensure_ascii=False) if found else None


def _with_lists(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if all(isinstance(x, int) for x in value):
        return [_with_lists(value.get(i)) for i in range(max(value) + 1)]
    return {str(step): _with_lists(x) for step, x in value.items()}


def labels_of(form: Form) -> dict[str, dict[float, str]]:
    return {name: {code: x for x, code in codes.items()} for name, codes in form.levels.items()}


class _Speller:
    """Spells out the events of one form. Most of their values recur, so those are remembered."""

    def __init__(self, form: Form) -> None:
        self._form, self._labels = form, labels_of(form)
        self._sections = [[x for x in form.cells if x.section == name] for name in _SECTIONS]
        self._columns = [[CELLS + form.places[x] for x in cells] for cells in self._sections]
        self._section, self._arm = lru_cache(1024)(self._json), lru_cache(1024)(self._action)

    def _json(self, section: int, *values: float) -> str | None:
        return as_json(self._sections[section], values, self._labels)

    def _action(self, arm: int) -> tuple[str, str | None]:
        form = self._form
        return text(form.arms[arm]), as_json(form.inputs, form.table[arm].tolist(), self._labels)

    def __call__(self, row: list[float], key: str | None, declaration: int) -> Row:
        inputs, context, outcome, counts = (
            self._section(k, *[row[i] for i in columns]) if columns else None
            for k, columns in enumerate(self._columns)
        )
        arm, inputs = (None, inputs) if row[ARM] == NONE else self._arm(int(row[ARM]))
        id, is_first = None if row[DECISION] == NONE else int(row[DECISION]), row[REPLACES] == NONE
        return Row(
            kind=KINDS[int(row[KIND])],
            decision=id if is_first else None,
            declaration=declaration,
            arm=arm,
            inputs=inputs,
            context=context,
            outcome=outcome,
            counts=counts,
            weight=row[WEIGHT],
            span=row[SPAN],
            passes=row[PASSES],
            key=key,
            replaces=None if is_first else int(row[REPLACES]) + 1,
            revises=None if is_first else id,
        )


def written(events: Events, declaration: int) -> list[Row]:
    spell = events.form.derived.get("speller", lambda: _Speller(events.form))
    keys = repeat(None) if events.keys is None else events.keys
    return [spell(row, key, declaration) for row, key in zip(events.rows.tolist(), keys)]


class _Parser:
    """Gathers the cells and the levels that some rows have."""

    def __init__(self, categories: frozenset[str]) -> None:
        self.levels: dict[str, Codes] = {}
        self._categories = categories

    def columns(self, section: str, texts: Sequence[str | None]) -> tuple[list[Cell], np.ndarray]:
        distinct: dict[str | None, int] = {}
        which = [distinct.setdefault(x, len(distinct)) for x in texts]
        parsed = [dict(self._cells(section, (), json.loads(x))) if x else {} for x in distinct]
        cells = [*dict.fromkeys(cell for each in parsed for cell in each)]
        values = [[each.get(cell, np.nan) for cell in cells] for each in parsed]
        return cells, np.array(values, float).reshape(len(parsed), len(cells))[which]

    def _cells(
        self, section: str, path: tuple[Any, ...], value: Any
    ) -> Iterator[tuple[Cell, float]]:
        if isinstance(value, dict | list):
            for step, x in value.items() if isinstance(value, dict) else enumerate(value):
                yield from self._cells(section, (*path, step), x)
        elif value is not None:
            if isinstance(value, str) or (path[0] in self._categories and section != COUNTS):
                codes = self.levels.setdefault(path[0], {})
                value = codes.setdefault(text(value), FOREIGN + len(codes))
            yield Cell(section, path[0], path[1:]), value


def read(rows: Sequence[Row], own: Form) -> Events:
    """Return events under a form that begins with ``own``."""
    parser, arms = _Parser(own.categories), dict[tuple[Any, Any], int]()
    heads = [
        (
            NONE if x.arm is None else arms.setdefault((x.arm, x.inputs), len(arms)),
            x.weight or 0,
            x.span,
            x.passes,
            next((id for id in (x.decision, x.revises) if id is not None), NONE),
            NONE if x.replaces is None else x.replaces - 1,
            KINDS.index(x.kind),
        )
        for x in rows
    ]
    inputs, table = parser.columns(INPUTS, [x for _, x in arms])
    sections = [parser.columns(INPUTS, [None if x.arm is not None else x.inputs for x in rows])]
    sections += [
        parser.columns(x, [getattr(y, x) for y in rows]) for x in (CONTEXT, OUTCOME, COUNTS)
    ]
    cells = tuple(cell for each, _ in sections for cell in each)
    form = Form([x for x, _ in arms], tuple(inputs), table, cells, parser.levels, own.categories)
    events = Events.blank(form, len(rows))
    events.rows[:, [ARM, WEIGHT, SPAN, PASSES, DECISION, REPLACES, KIND]] = np.reshape(
        heads, (-1, 7)
    )
    events.rows[:, CELLS:] = np.hstack([values for _, values in sections])
    if any(x.key is not None for x in rows):
        events = events._replace(keys=np.array([x.key for x in rows], object))
    return events.under(own)
