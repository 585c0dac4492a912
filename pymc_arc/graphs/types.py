"""Names for the kinds of value that the package passes to and from PyTensor."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

Tensor: TypeAlias = TensorVariable
Graph: TypeAlias = tuple[list[Tensor], list[Tensor]]  # Inputs and outputs.
# Mathematics that is written once takes numbers, or the graphs that stand for them.
ArrayOrTensor: TypeAlias = np.ndarray | Tensor
# What a variable holds when its graph is run. That is decided by the variable's PyTensor type, and
# may be an array, a number, a random generator, a slice, None, or whatever a user's Op passes on.
Value: TypeAlias = Any
Function: TypeAlias = Callable[..., Value]
