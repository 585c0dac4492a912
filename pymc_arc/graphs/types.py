"""Names for the kinds of value that the package passes to and from PyTensor."""

from typing import TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

Tensor: TypeAlias = TensorVariable
Graph: TypeAlias = tuple[list[Tensor], list[Tensor]]  # Inputs and outputs.
# Mathematics that is written once takes numbers, or the graphs that stand for them.
ArrayOrTensor: TypeAlias = np.ndarray | Tensor
