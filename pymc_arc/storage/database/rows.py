"""Events as the rows of a log, and back.

A row holds names and labels, as JSON, so it can be read without the declaration that wrote it.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import repeat
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.records.events import (
    ARM,
    CELLS,
    DECISION,
    EXACT_INTEGERS,
    KIND,
    NONE,
    PASSES,
    REPLACES,
    SPAN,
    WEIGHT,
    Events,
    Kind,
)
from pymc_arc.records.form import CONTEXT, COUNTS, FOREIGN, INPUTS, OUTCOME, Cell, Codes, Form, Step
from pymc_arc.records.labels import Json, text

_SECTIONS = INPUTS, CONTEXT, OUTCOME, COUNTS
KINDS = [x.name.lower().replace("_", " ") for x in Kind]  # As the log spells them.
_REMEMBERED = 1024  # JSON texts to cache for each form. A round number: a miss only costs time.

_Labels: TypeAlias = Mapping[str, Mapping[float, str]]  # By name, the label of each level's number.


class LogRow(NamedTuple):
    """A row of either log. The fields are columns, which ``docs/storage.md`` describes.

    A row of ``arc_decisions`` is read as an event that would close it, with no ``position``.
    """

    kind: str  # One of KINDS.
    decision: int | None  # The id of the decision that it closes, or that it is.
    declaration: int | None  # The number of the declaration that wrote it.
    arm: str | None  # The arm's label as text.
    inputs: str | None  # This and the next three are JSON objects by name.
    context: str | None
    outcome: str | None
    counts: str | None
    weight: float | None
    span: float
    passes: float
    key: str | None
    replaces: int | None  # The position of the event that it corrects,
    revises: int | None  # and the id of that event's decision.
    probability: float | None = None  # Only a decision has this,
    available: str | None = None  # and this: a JSON list of the arms allowed, or None for all.
    call: int = 0  # The tag that the rows of one call share.
    position: int | None = None  # An event's number plus 1, once it is in the log.

    @property
    def id(self) -> int:
        """The id of the decision that this row is."""
        assert self.decision is not None
        return self.decision

    @property
    def number(self) -> int:
        """The number, in the record, of the event that this row is."""
        assert self.position is not None
        return self.position - 1


def as_json(cells: Sequence[Cell], values: Sequence[float], labels: _Labels) -> str | None:
    """Return the values that are not NaN as a JSON object by name, or None if there are none.

    An axis is an object if it has labels, and otherwise a list.
    """
    by_name: dict[Step, Json] = {}
    for (section, name, path), value in zip(cells, values):
        if not math.isnan(value):
            *within, last = name, *path
            place = by_name
            for step in within:
                place = place.setdefault(step, {})
            plain = int(value) if abs(value) < EXACT_INTEGERS and value == int(value) else value
            place[last] = plain if section == COUNTS else labels.get(name, {}).get(value, plain)
    return json.dumps(_with_lists(by_name), ensure_ascii=False) if by_name else None


def _with_lists(value: Json) -> Json:
    """Return nested dicts with each one whose keys are positions turned into a list."""
    if not isinstance(value, dict):
        return value
    if all(isinstance(x, int) for x in value):
        return [_with_lists(value.get(i)) for i in range(max(value) + 1)]
    return {str(step): _with_lists(x) for step, x in value.items()}


def labels_of(form: Form) -> _Labels:
    return {name: {code: x for x, code in codes.items()} for name, codes in form.levels.items()}


class _Speller:
    """Turns the events of one form into rows. Most values recur, so their JSON is cached."""

    def __init__(self, form: Form) -> None:
        self._form, self._labels = form, labels_of(form)
        self._sections = [[x for x in form.cells if x.section == name] for name in _SECTIONS]
        self._columns = [[CELLS + form.places[x] for x in cells] for cells in self._sections]
        self._section = lru_cache(_REMEMBERED)(self._json)
        self._arm = lru_cache(_REMEMBERED)(self._action)

    def _json(self, section: int, *values: float) -> str | None:
        return as_json(self._sections[section], values, self._labels)

    def _action(self, arm: int) -> tuple[str, str | None]:
        form = self._form
        return text(form.arms[arm]), as_json(form.inputs, form.table[arm].tolist(), self._labels)

    def __call__(self, row: list[float], key: str | None, declaration: int) -> LogRow:
        inputs, context, outcome, counts = (
            self._section(k, *[row[i] for i in columns]) if columns else None
            for k, columns in enumerate(self._columns)
        )
        arm, inputs = (None, inputs) if row[ARM] == NONE else self._arm(int(row[ARM]))
        id = None if row[DECISION] == NONE else int(row[DECISION])
        is_first = row[REPLACES] == NONE
        return LogRow(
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


def written(events: Events, declaration: int) -> list[LogRow]:
    """Return a row of the log for each event, with no call or position yet."""
    spell = events.form.derived.get("speller", lambda: _Speller(events.form))
    keys = repeat(None) if events.keys is None else events.keys
    return [spell(row, key, declaration) for row, key in zip(events.rows.tolist(), keys)]


class _Parser:
    """Reads the JSON of some rows into cells, and numbers the levels that it meets."""

    def __init__(self, categories: frozenset[str]) -> None:
        self.levels: dict[str, Codes] = {}
        self._categories = categories

    def columns(self, section: str, texts: Sequence[str | None]) -> tuple[list[Cell], np.ndarray]:
        """Return the cells that one section's texts have, and their values as (texts, cells)."""
        distinct: dict[str | None, int] = {}
        which = [distinct.setdefault(x, len(distinct)) for x in texts]
        parsed = [dict(self._cells(section, (), json.loads(x))) if x else {} for x in distinct]
        cells = [*dict.fromkeys(cell for each in parsed for cell in each)]
        values = [[each.get(cell, np.nan) for cell in cells] for each in parsed]
        return cells, np.array(values, float).reshape(len(parsed), len(cells))[which]

    def _cells(
        self, section: str, path: tuple[Json, ...], value: Json
    ) -> Iterator[tuple[Cell, float]]:
        """Yield each cell within some parsed JSON, with its number. ``path`` leads to it."""
        if isinstance(value, dict | list):
            for step, x in value.items() if isinstance(value, dict) else enumerate(value):
                yield from self._cells(section, (*path, step), x)
        elif value is not None:
            if isinstance(value, str) or (path[0] in self._categories and section != COUNTS):
                codes = self.levels.setdefault(path[0], {})
                value = codes.setdefault(text(value), FOREIGN + len(codes))
            yield Cell(section, path[0], path[1:]), value


def read(rows: Sequence[LogRow], declared: Form) -> Events:
    """Return the events of some rows, under a form that begins with the ``declared`` one."""
    parser = _Parser(declared.categories)
    arms: dict[tuple[str, str | None], int] = {}  # Numbered as met, by label and inputs.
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
    form = Form(
        [x for x, _ in arms], tuple(inputs), table, cells, parser.levels, declared.categories
    )
    events = Events.blank(form, len(rows))
    head_columns = [ARM, WEIGHT, SPAN, PASSES, DECISION, REPLACES, KIND]
    events.rows[:, head_columns] = np.reshape(heads, (-1, len(head_columns)))
    events.rows[:, CELLS:] = np.hstack([values for _, values in sections])
    if any(x.key is not None for x in rows):
        events = events._replace(keys=np.array([x.key for x in rows], object))
    return events.under(declared)
