"""Recognise the PyMC model inside a Bambi one, when it is handed over by itself."""

import pytensor.tensor as pt
from pytensor.graph import graph_inputs

from pymc_arc.model.source import Source

CENTRED = "In the PyMC model inside a Bambi one, 'Intercept' belongs to centred predictors"


def is_centred_inside(source: Source) -> bool:
    """Whether the PyMC model inside a Bambi one was handed over, with centred predictors."""
    inside = "__obs__" in source.model.coords and "Intercept" in source.symbols
    if not inside or source.origin.is_formula:
        return False
    roots = graph_inputs([source.distributions[name] for name in source.observed])
    designs = (x.data for x in roots if isinstance(x, pt.TensorConstant) and x.ndim == 2)
    return any(x.any() and (abs(x.mean(axis=0)) <= 1e-6 * x.std(axis=0)).all() for x in designs)
