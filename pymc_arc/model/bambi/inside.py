"""Recognise the PyMC model inside a Bambi one, when it is handed over by itself."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_inputs

from pymc_arc.model.source import Source

# How a message about such a model begins.
CENTRED_MESSAGE = "In the PyMC model inside a Bambi one, 'Intercept' belongs to centred predictors"
_ROUNDING = 1e-6  # A column counts as centred if its mean is within this many sds of 0.


def is_centred_inside(source: Source) -> bool:
    """Whether the PyMC model inside a Bambi one was handed over, with centred predictors."""
    has_bambis_names = "__obs__" in source.model.coords and "Intercept" in source.symbols
    if not has_bambis_names or source.origin.is_formula:
        return False
    roots = graph_inputs([source.distributions[name] for name in source.observed])
    return any(
        _is_centred(x.data) for x in roots if isinstance(x, pt.TensorConstant) and x.ndim == 2
    )


def _is_centred(matrix: np.ndarray) -> bool:
    return bool(matrix.any() and (abs(matrix.mean(axis=0)) <= _ROUNDING * matrix.std(axis=0)).all())
