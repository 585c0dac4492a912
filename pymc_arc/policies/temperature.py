"""A temperature λ that the user sets: a number, ρ‖d‖, or a function of the symbols m and d."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_arc.floats import TINY
from pymc_arc.graphs.kernel import Kernel
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.values import real_number
from pymc_arc.policies.protocol import View

TemperatureFunction: TypeAlias = Callable[[Tensor, Tensor], Tensor]
Temperature: TypeAlias = str | float | TemperatureFunction  # The only text allowed is "auto".


def check(temperature: object, rho: float | None) -> None:
    """Refuse a policy's ``temperature`` and ``rho`` unless they set one valid temperature."""
    is_auto = isinstance(temperature, str) and temperature == "auto"
    if rho is not None:
        real_number(rho, "rho", 0, np.inf)
        if not is_auto:
            raise ValueError("Give `rho` or `temperature`, not both: each sets the temperature.")
    elif isinstance(temperature, str) and not is_auto:
        raise ValueError(
            f"`temperature` must be 'auto', a number or a function; got {temperature!r}."
        )
    elif not is_auto and not callable(temperature):
        real_number(temperature, "temperature", 0, np.inf)


def is_default(temperature: Temperature, rho: float | None) -> bool:
    """Say whether settings that passed ``check`` leave the temperature to the policy."""
    return rho is None and isinstance(temperature, str)


def value(
    temperature: Temperature,
    rho: float | None,
    view: View,
    symbols: tuple[Tensor, Tensor] | None = None,
) -> ArrayOrTensor | float:
    """Return λ at the view's posterior, with one value for each simulated run.

    If the ``symbols`` m and d are given, a λ that depends on those is returned as a graph.
    """
    coordinates, state = view.knowledge.belief.coordinates, view.knowledge.state
    if rho is not None:
        norm = coordinates.norm(symbols[1]) if symbols else coordinates.norm_at(state, view.context)
        return rho * norm + TINY
    if not callable(temperature):
        return float(temperature)
    m, d = symbols or coordinates.at(state, view.context)
    axes_of_runs = m.ndim - 1
    [result] = _kernel(temperature, d.ndim - axes_of_runs)(m, d)
    if symbols:
        return result
    if not (np.isfinite(result) & (result > 0)).all():
        raise ValueError(f"The `temperature` function must be positive; it gave {result.min()}.")
    return result[()]


@lru_cache(maxsize=64)
def _kernel(function: TemperatureFunction, d_ndim: int) -> Kernel:
    """Return the user's function as a kernel of m and d, which is never compiled."""
    m, d = pt.dvector("m"), pt.tensor("d", shape=(None,) * d_ndim)
    try:
        graph = pt.as_tensor_variable(function(m, d)).astype("float64")
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise ValueError(
            "The `temperature` function must map the PyTensor variables m and d to a number. Write "
            "it with the functions of pytensor.tensor, as in `lambda m, d: pt.sqrt(d.max())`."
        ) from error
    if graph.ndim:
        raise ValueError("The `temperature` function must return one number.")
    return Kernel(([m, d], [graph]), False)
