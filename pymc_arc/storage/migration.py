"""Bring the contents of an older file up to the present version, one version at a time."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from pymc_arc.records.events import (
    ARM,
    CELLS,
    DECISION,
    KIND,
    NONE,
    PASSES,
    SPAN,
    WEIGHT,
    Events,
    Kind,
    joined,
)
from pymc_arc.records.form import (
    CONTEXT,
    INPUTS,
    OUTCOME,
    Cell,
    Form,
    Step,
    cells_of,
    codes_of,
    steps,
)
from pymc_arc.records.labels import Json
from pymc_arc.storage import encoding
from pymc_arc.storage.file import Arrays, Header, require


class DriftKind(IntEnum):
    """A declaration's drift. Each value is how many digests a fingerprint has for that drift."""

    NONE = 0
    FORGETTING = 1
    LINEAR = 2

    @classmethod
    def of(cls, header: Header) -> "DriftKind":
        return cls(len(header["declaration"]["facts"]["drift"]))


def _from_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Convert version 1 to version 2.

    In version 1 every row was one pull, of no known decision, and the rows of a batch shared a
    clock. Nothing was doubted, and no mask or name of a level was kept.
    """
    facts, count = header["declaration"]["facts"], len(header["labels"])
    history = np.insert(arrays["history"], [2, 2], [1.0, -1.0], axis=1)
    history[:, 1] += np.arange(len(history)) - np.searchsorted(history[:, 1], history[:, 1])
    shown = [count] if facts["`reveals`"] else []
    fields: Header = {
        "inputs": [(x, arrays[f"column {x}"].shape[1:], None, []) for x in facts["arm columns"]],
        "context": [(name, shape, None, []) for name, shape in facts["context inputs"]],
        "outcomes": [(name, shown + shape, None, []) for name, shape in facts["outcomes"]],
    }
    added = {"version": 2, "fields": fields, "shelves": [], "warns": True, "summed": False}
    return header | added, arrays | {
        "history": history,
        "pending": np.insert(arrays["pending"], 3, 0.0, axis=1),
        "doubt": np.array([0.0, np.inf, 1.0, 1.0, 1.0]),  # No doubt, and none ever due.
        "masks": np.zeros((0, -(-count // 8))),
    }


def _from_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Convert version 2 to version 3.

    In version 2 a row was an arm, a clock, a weight, a decision, a context and the outcomes. The
    rows of arms that were gone lay in separate tables, called shelves, each with labels of its own.
    A pending decision was an id, an arm, a probability, a run and a context. Cancellations were not
    kept.
    """
    parts = [("", header), *((f"shelf {i} ", x) for i, x in enumerate(header["shelves"]))]
    forms = [form_of_version_2(labels, arrays, prefix) for prefix, labels in parts]
    records = [arrays[f"{prefix}history"] for prefix, _ in parts]
    events = joined([Events.blank(forms[0], 0), *map(_pulls, forms, records)])
    if header["summed"]:
        events.rows[events.rows[:, DECISION] == NONE, KIND] = Kind.MADE_UP
    clocks = np.concatenate([x[:, 1] for x in records])
    order = np.argsort(clocks, kind="stable")
    events, clocks = events.take(order), clocks[order]
    require(
        (np.diff(clocks, prepend=0, append=header["clock"]) >= 0).all(),
        "its history is out of order",
    )
    drift = DriftKind.of(header)
    start, events.rows[:, SPAN] = spans(clocks, events.rows[:, WEIGHT], header["clock"], drift)
    gaps = np.diff(start, prepend=0, append=header["clock"])
    events.rows[:, PASSES] = gaps[1:]
    events = joined([Events.passing(events.form, gaps[0]), events])
    ids, arms, probability, run = arrays["pending"][:, :4].T
    pending = Events.blank(events.form, len(ids))
    pending.rows[:, ARM], pending.rows[:, DECISION] = arms, ids
    pending.rows[:, CELLS : CELLS + arrays["pending"].shape[1] - 4] = arrays["pending"][:, 4:]
    record, tables = encoding.contents(events)
    fields = (x for each in header["fields"].values() for x in each)
    return header | record | {
        "version": 3,
        "first": 0,
        "declared arms": len(header["labels"]),
        "pulls": float(records[0][:, 2].sum() + np.sum(arrays.get("earlier", 0))),
        "unnamed levels": any(levels is None for _, _, levels, _ in fields),
    }, arrays | tables | {"pending": pending.rows, "chances": np.array([probability, run])}


def _pulls(form: Form, records: np.ndarray) -> Events:
    """Return the rows of a version 2 history as events, which have no times yet."""
    events = Events.blank(form, len(records))
    require(np.isin(records[:, 0], np.arange(len(form.arms))).all(), "it names an unknown arm")
    events.rows[:, [ARM, WEIGHT, DECISION]] = records[:, [0, 2, 3]]
    events.rows[:, CELLS:] = records[:, 4:]
    return events


def form_of_version_2(header: Header, arrays: Arrays, prefix: str = "") -> Form:
    """Return the form of a version 2 history, or of the shelf whose arrays have ``prefix``.

    Each field was a name, a shape, pairs of a code and a label, and its entries' labels.
    """
    labels, fields = header["labels"], header["fields"]
    columns = [arrays[f"{prefix}column {x[0]}"].reshape(len(labels), -1) for x in fields["inputs"]]
    by_arm = [] if columns else labels

    def cells(section: str, each: Sequence[Json]) -> tuple[Cell, ...]:
        return tuple(
            x
            for name, shape, _, entries in each
            for x in cells_of(section, name, _axes(shape, entries, by_arm))
        )

    levels = {
        name: codes_of([label for _, label in pairs], [code for code, _ in pairs])
        for each in fields.values()
        for name, _, pairs, _ in each
        if pairs
    }
    columns_of_events = cells(CONTEXT, fields["context"]) + cells(OUTCOME, fields["outcomes"])
    table = np.hstack([np.zeros((len(labels), 0)), *columns])
    return Form(labels, cells(INPUTS, fields["inputs"]), table, columns_of_events, levels)


def _axes(
    shape: Sequence[int], entries: Sequence[str], arms: Sequence[Json]
) -> list[Sequence[Step]]:
    """Return the steps along each axis of a version 2 value.

    That version did not record which axes ran over the arms, so a first axis of their length is
    taken to. If the declaration's axis has no labels, the two are matched by position all the same.
    """
    labels = [arms, *[()] * len(shape)][: len(shape)]
    if entries:
        labels[-1] = entries
    return [steps(x, size) for x, size in zip(labels, shape)]


def spans(
    clocks: np.ndarray, weights: np.ndarray, now: float, drift: DriftKind
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first round and the span of rows that were stored with one clock each.

    The pulls of a row of several rounds shared a clock: its last round with no drift, a typical one
    under Forgetting, and its first under LinearDrift. Rows that fit no such span were of one
    moment.
    """
    clock, group, rows = np.unique(clocks, return_inverse=True, return_counts=True)
    weight, later = np.bincount(group, weights, len(clock)), np.append(clock[1:], now)
    size = np.rint(weight)
    if drift == DriftKind.LINEAR:  # Weights that were not whole were rounded, up or down.
        size = np.where(abs(later - clock - weight) < 1, later - clock, size)
    elif drift == DriftKind.FORGETTING and not np.allclose(weight, size):
        size = 0 * size  # Only the typical round can be trusted.
    is_heavy = np.bincount(group, weights != 1, len(clock)) > 0
    start = clock.copy()
    span = ((rows == 1) & ~is_heavy & (later >= clock + 1)).astype(float)
    for k in np.flatnonzero(is_heavy & (size > 1)).tolist():
        free = start[k - 1] + span[k - 1] if k else 0.0
        first = {
            DriftKind.NONE: clock[k] - size[k] + 1,
            DriftKind.FORGETTING: free,
            DriftKind.LINEAR: clock[k],
        }[drift]
        is_typical = drift != DriftKind.FORGETTING or (clock[k] % 1 and clock[k] < first + size[k])
        if is_typical and free <= first <= clock[k] and first + size[k] <= later[k]:
            start[k], span[k] = first, size[k]
    return start[group], span[group]


def migrated(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Return the contents of a file of any version as those of the present one."""
    for step in [_from_1, _from_2][header["version"] - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays
