"""Bring the contents of an older file up to the present version, one version at a time."""

import numpy as np

from pymc_arc.storage.file import Arrays, Header


def _from_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Every row was one pull, no mask was kept, and nothing was doubted."""
    added = {
        "history": np.insert(arrays["history"], 2, 1.0, axis=1),
        "doubt": np.array([0.0, np.inf, 1.0, 1.0, 1.0]),
        "masks": np.zeros((0, -(-len(header["labels"]) // 8))),
    }
    return header | {"warns": True, "summed": False}, arrays | added


def migrated(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    for step in [_from_1][header["version"] - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays
