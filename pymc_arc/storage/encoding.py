"""Events as the header and arrays of a file, and back."""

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
from pymc_arc.records.form import Cell, Form
from pymc_arc.records.labels import Json, encoded
from pymc_arc.storage.file import Arrays, Header, require


def contents(events: Events) -> tuple[Header, Arrays]:
    """Return the header and the arrays that hold some events, with their form and keys."""
    form = events.form
    keys = () if events.keys is None else enumerate(events.keys)
    header = {
        "arms": [encoded(x) for x in form.arms],
        "inputs": form.inputs,
        "cells": form.cells,
        "levels": form.levels,
        "keys": [(row, key) for row, key in keys if key is not None],
    }
    return {"record": header}, {"table": form.table, "events": events.rows}


def events_in(header: Header, arrays: Arrays, first: int = 0) -> Events:
    """Return the events that ``contents`` wrote, checked. ``first`` is the first one's number."""
    record = header["record"]
    inputs, cells = (tuple(map(_cell, record[x])) for x in ("inputs", "cells"))
    levels = {
        name: {x: float(k) for x, k in codes.items()} for name, codes in record["levels"].items()
    }
    form = Form(record["arms"], inputs, arrays["table"], cells, levels)
    require(form.table.shape == (len(form.arms), len(inputs)), "its tables have the wrong size")
    require_valid(events := Events(form, arrays["events"]), first)
    if not record["keys"]:
        return events
    keys = np.full(events.size, None)
    for row, key in record["keys"]:
        keys[row] = str(key)
    return events._replace(keys=keys)


def _cell(written: Json) -> Cell:
    section, name, path = written
    return Cell(str(section), str(name), tuple(path))


def require_valid(events: Events, first: int = 0) -> None:
    """Refuse events that no bandit could have written. ``first`` is the first one's number."""
    rows, form = events.rows, events.form
    require(rows.shape[1:] == (CELLS + len(form.cells),), "its tables have the wrong size")
    head = rows[:, :CELLS]
    require(
        np.isfinite(head).all() and (head[:, [WEIGHT, SPAN, PASSES]] >= 0).all(), "a row is invalid"
    )
    bounds = {ARM: len(form.arms), DECISION: EXACT_INTEGERS, KIND: len(Kind)}
    for column, most in [*bounds.items(), (REPLACES, first + np.arange(events.size))]:
        values = rows[:, column]
        is_known = (values >= NONE) & (values < most) & (values == np.floor(values))
        require(is_known.all(), "it names an unknown arm, decision or event")
    replaced = rows[rows[:, REPLACES] != NONE, REPLACES]
    require(len(np.unique(replaced)) == len(replaced), "an event is replaced twice")
