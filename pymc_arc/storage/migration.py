"""Bring the contents of an older file up to the present version, one version at a time."""

import numpy as np

from pymc_arc.storage.file import Arrays, Header


def _from_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Every row was one pull, of no known decision, and the rows of a batch shared a clock.
    Nothing was doubted, and no mask or name of a level was kept.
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
        "doubt": np.array([0.0, np.inf, 1.0, 1.0, 1.0]),
        "masks": np.zeros((0, -(-count // 8))),
    }


def migrated(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    for step in [_from_1][header["version"] - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays
