"""Events as the header and arrays of a file, and back."""

from typing import Any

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
from pymc_arc.records.form import Cell, Form
from pymc_arc.records.labels import encoded
from pymc_arc.storage.file import Arrays, Header, require


def contents(events: Events) -> tuple[Header, Arrays]:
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
    """Return them checked. ``first`` is the number of the first in its record."""
    own = header["record"]
    inputs, cells = (tuple(map(_cell, own[x])) for x in ("inputs", "cells"))
    levels = {
        name: {x: float(k) for x, k in codes.items()} for name, codes in own["levels"].items()
    }
    form = Form(own["arms"], inputs, arrays["table"], cells, levels)
    require(form.table.shape == (len(form.arms), len(inputs)), "its tables have the wrong size")
    require_valid(events := Events(form, arrays["events"]), first)
    if not own["keys"]:
        return events
    keys = np.full(events.size, None)
    for row, key in own["keys"]:
        keys[row] = str(key)
    return events._replace(keys=keys)


def _cell(written: Any) -> Cell:
    section, name, path = written
    return Cell(str(section), str(name), tuple(path))


def require_valid(events: Events, first: int = 0) -> None:
    rows, form = events.rows, events.form
    require(rows.shape[1:] == (CELLS + len(form.cells),), "its tables have the wrong size")
    head = rows[:, :CELLS]
    require(
        np.isfinite(head).all() and (head[:, [WEIGHT, SPAN, PASSES]] >= 0).all(), "a row is invalid"
    )
    bounds = {ARM: len(form.arms), DECISION: 2**53, KIND: len(Kind)}
    for column, most in [*bounds.items(), (REPLACES, first + np.arange(events.size))]:
        found = rows[:, column]
        is_known = (found >= NONE) & (found < most) & (found == np.floor(found))
        require(is_known.all(), "it names an unknown arm, decision or event")
    replaced = rows[rows[:, REPLACES] != NONE, REPLACES]
    require(len(np.unique(replaced)) == len(replaced), "an event is replaced twice")
