"""The one way to run a graph: ``evaluate`` for a single call, and a ``Program`` for many.

A program is interpreted at first, and compiled by PyTensor's Numba back end once that pays.
Work is counted and never timed, so a seeded run turns to the compiler at the same call each time.
"""

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, TypeAlias

import numba
import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.sparse  # Registers the rewrite that `_numba_function` excludes.
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.mode import get_mode
from pytensor.graph import Constant
from pytensor.graph.traversal import toposort

from pymc_arc import forks
from pymc_arc.graphs.backends import compiling, warn_of_failure
from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.isolation import ignoring
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo
from pymc_arc.progress import busy


class Announced(NamedTuple):
    """A mode under which a long compilation shows its progress."""

    mode: Literal["auto"] | bool


CompileMode: TypeAlias = Literal["auto"] | bool | Announced

# What compiling costs, in interpreted calls on small arrays. A graph that holds none of a model's
# numbers serves many models, so it is cheap: it is usually in PyTensor's cache on disk.
CHEAP = 3_000
DEAR = 100_000
_ELEMENTS_PER_CALL = 3_000  # An array of this size adds as much time as the call itself takes.

_FORESEEN: ContextVar[float | None] = ContextVar("foreseen", default=None)
_COMPILING = forks.lock()
_COMPILED = Memo(256)


@contextmanager
def foreseeing(calls: float) -> Iterator[None]:
    """Within this, whatever runs is compiled at once if so many calls would pay for that."""
    token = _FORESEEN.set(calls)
    try:
        yield
    finally:
        _FORESEEN.reset(token)


class _Meter:
    """Says when a function is due for compiling. Under True that is only ever while foreseeing."""

    def __init__(self, mode: CompileMode, price: float) -> None:
        self.announces = isinstance(mode, Announced)
        self._mode = mode.mode if isinstance(mode, Announced) else mode
        self._price, self._work = price, 0.0

    @property
    def may_compile(self) -> bool:
        return self._mode == "auto" or (self._mode is True and _FORESEEN.get() is not None)

    def is_due(self, work: float) -> bool:
        if (calls := _FORESEEN.get()) is not None:
            return self.may_compile and calls * work >= self._price
        self._work += work
        return self.may_compile and self._work >= self._price


def number(dtype: str) -> tuple[Tensor, Tensor]:
    """An input that takes a Python number as it is, and the same as a tensor."""
    symbol = ps.get_scalar_type(dtype)()
    return symbol, pt.as_tensor(symbol)


class Program:
    """A graph as a function from arrays to a sequence of arrays.

    By default it is never compiled, which suits checks and reports. Results may be views of the
    inputs or of constants, so callers do not write to them.

    The interpreter stays the authority: compiled code is used only if it gives the same values
    on the call that brought it about, and a call that it rejects is interpreted. Either
    failure gives a ``RuntimeWarning``.
    """

    def __init__(
        self,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        mode: CompileMode = False,
        price: float = CHEAP,
    ) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._meter = _Meter(mode, price)
        self._interpreter: Interpreter | None = None
        self._compiled: Callable[..., Any] | None = None
        self._run: Callable[..., Any] = self._interpret

    @staticmethod
    def batched(
        varying: Sequence[Tensor],
        fixed: Sequence[Tensor],
        outputs: Sequence[Tensor],
        mode: CompileMode = False,
        price: float = CHEAP,
    ) -> "Program":
        """Return a program that takes many values of ``varying``, stacked on a leading axis, and
        then one value of each of ``fixed``. Every output has that leading axis.
        """
        return Program(*over_batch(([*varying, *fixed], list(outputs)), varying), mode, price)

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def __call__(self, *values: Any) -> Sequence[np.ndarray]:
        try:
            return self._run(*values)
        except Exception as error:
            return self._instead(values, error)

    def draw(self, *values: ArrayLike, rng: np.random.Generator) -> Sequence[np.ndarray]:
        """Run a graph whose random variables all draw from ``rng``. This is never compiled."""
        return self._interpreted()(*values, rng=rng)

    def _interpreted(self) -> Interpreter:
        if self._interpreter is None:
            self._interpreter = Interpreter(self._inputs, self._outputs, self._meter.may_compile)
        return self._interpreter

    def _instead(self, values: Sequence[Any], error: Exception) -> Sequence[np.ndarray]:
        """Answer a call that compiled code has rejected."""
        if self._run == self._interpret:
            raise error
        if isinstance(error, TypeError) and self._run is self._compiled:
            self._run = self._on_copies  # This caller's arrays are not laid out as Numba needs.
            return self(*values)
        found = self._interpret(*values)  # If this raises too, the fault is in the values.
        warn_of_failure(error)
        return found

    def _on_copies(self, *values: Any) -> Sequence[np.ndarray]:
        assert self._compiled is not None
        return self._compiled(*self._tidy(values))

    def _interpret(self, *values: Any) -> Sequence[np.ndarray]:
        found = self._interpreted()(*values)
        if self._compiled is None and self._meter.may_compile:
            size = max([getattr(x, "size", 1) for x in values], default=1)
            if self._meter.is_due(1 + size / _ELEMENTS_PER_CALL):
                self._compile(values, found)
        return found

    def _tidy(self, values: Sequence[Any]) -> list[Any]:
        return [
            np.require(value, x.dtype, ["C", "W"])
            if isinstance(x, pt.TensorVariable)
            else np.dtype(x.dtype).type(value).item()
            for x, value in zip(self._inputs, values)
        ]

    def _compile(self, values: Sequence[Any], expected: Sequence[np.ndarray]) -> None:
        try:
            given = self._tidy(values)
            with _COMPILING, busy("Compiling", self._meter.announces):
                function = _COMPILED.get(
                    _structure(self._inputs, self._outputs),
                    lambda: _numba_function(self._inputs, self._outputs, given),
                )
            if not all(map(_agree, function(*given), expected)):
                raise ArithmeticError("The compiled values disagree with the interpreter's.")
            self._run = self._compiled = function
        except Exception as error:  # Numba lacks an operation, or fails in one of its many ways.
            self._meter = _Meter(False, np.inf)
            warn_of_failure(error)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_interpreter": None, "_compiled": None, "_run": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _run=self._interpret)


def evaluate(
    *outputs: Tensor, given: Mapping[Tensor, ArrayLike] | None = None
) -> Sequence[np.ndarray]:
    """Return the values of some graphs, at the ``given`` values of their inputs."""
    given = given or {}
    return Program(list(given), outputs)(*given.values())


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """Compiled code may reorder sums, so it is held to rounding at the scale of the whole array."""
    if np.shape(found) != expected.shape:
        return False
    step = 1 + expected.size // 100_000  # An even sample of a large array spares its memory.
    found, expected = np.ravel(found)[:: step | 1], expected.ravel()[:: step | 1]
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    return np.allclose(found, expected, 1e-6, 1e-8 * scale + 1e-100, equal_nan=True)


def _structure(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """Equal for graphs that compute the same thing in the same way."""
    places: dict[Tensor, Hashable] = {x: i for i, x in enumerate(inputs)}

    def place(x: Tensor) -> Hashable:
        return x.signature() if isinstance(x, Constant) and x not in places else places.get(x, x)

    steps = []
    for node in toposort(outputs, blockers=inputs):
        steps.append((node.op, *map(place, node.inputs)))
        places.update({x: (len(steps), i) for i, x in enumerate(node.outputs)})
    return tuple(x.type for x in inputs), tuple(steps), tuple(map(place, outputs))


def _numba_function(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], example: Sequence[Any]
) -> Callable[..., Any]:
    """Compile for the layout of ``example`` alone, so that no later call can start the compiler."""
    # That rewrite, for sparse matrices, would search for a BLAS and warn on finding none.
    mode = get_mode("NUMBA").excluding("local_usmm")
    with compiling(), ignoring(Warning):  # The interpreter has run this graph, and given its own.
        function = pytensor.function(inputs, outputs, mode, on_unused_input="ignore").vm.jit_fn
        types = tuple(map(numba.typeof, example))
        packed = inspect.getfullargspec(function.py_func).varargs
        function.compile((numba.types.Tuple(types),) if packed else types)
    function.disable_compile()
    return function


class Loop:
    """A Python function of loops over arrays, which Numba compiles on the same terms as a graph.

    The size of its largest argument stands for its work.
    """

    def __init__(self, function: Callable[..., Any], mode: CompileMode) -> None:
        self._function, self._meter = function, _Meter(mode, CHEAP)
        self._is_compiled = False

    def __call__(self, *arrays: np.ndarray) -> Any:
        if not (self._is_compiled or self._meter.is_due(1 + max(x.size for x in arrays) / 30)):
            return self._interpret(arrays)
        given = [np.require(x, None, ["C", "W"]) for x in arrays]
        key = (self._function, *[(x.dtype, x.ndim) for x in given])
        try:
            function = _COMPILED.get(key, lambda: _jit(self._function, given))
        except Exception as error:
            self._meter, self._is_compiled = _Meter(False, np.inf), False
            warn_of_failure(error)
            return self._interpret(arrays)
        self._is_compiled = True
        return function(*given)

    def _interpret(self, arrays: Sequence[np.ndarray]) -> Any:
        with np.errstate(all="ignore"):
            return self._function(*arrays)


def _jit(function: Callable[..., Any], example: Sequence[np.ndarray]) -> Any:
    types = tuple(map(numba.typeof, example))
    with compiling():
        try:
            return numba.njit(types, cache=True)(function)
        except (RuntimeError, OSError):  # Numba finds no folder for its cache, or cannot write it.
            return numba.njit(types)(function)
