"""Run graphs: ``evaluate`` serves for a single call, and a ``Program`` for many.

A program is interpreted at first, and compiled by PyTensor's Numba back end once that pays. Its
*work* is the number of interpreted calls so far, in which a call on large arrays counts for more.
Its *price* is the work that compiling is taken to cost. Work is counted and never timed, so a
seeded run turns to the compiler at the same call each time.

The *mode* is the user's ``compile`` argument. False never compiles, and "auto" compiles when the
work reaches the price. True compiles only within ``foreseeing``, so that no ordinary call has to
wait for the compiler.
"""

import inspect
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple, TypeAlias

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
from pymc_arc.graphs.types import Function, Tensor, Value
from pymc_arc.memo import Memo
from pymc_arc.progress import busy


class Announced(NamedTuple):
    """Wraps a mode, to ask that a long compilation show a spinner."""

    mode: Literal["auto"] | bool


CompileMode: TypeAlias = Literal["auto"] | bool | Announced

# The two prices, as round numbers. A graph that holds none of a model's numbers serves many models,
# so it is cheap: it is usually in PyTensor's cache on disk. Any other graph is dear.
CHEAP = 3_000
DEAR = 100_000
# An argument with this many elements counts as one more call. Both are round numbers, and the
# second is smaller because a Python loop is far slower for each element than NumPy is.
_ELEMENTS_PER_CALL = 3_000
_LOOP_ELEMENTS_PER_CALL = 30

# Compiled code may reorder sums, so it need only agree with the interpreter up to rounding. The
# tolerances are relative to each element, and to the largest element of its array.
_RELATIVE_TOLERANCE, _SCALE_TOLERANCE = 1e-6, 1e-8
_MOST_COMPARED = 100_000  # Of a larger array an even sample is compared, to spare memory.
_MOST_KEPT = 256  # Compiled functions that the process keeps for equal graphs to share.

_FORESEEN: ContextVar[float | None] = ContextVar("foreseen", default=None)
_COMPILING = forks.lock()
_COMPILED = Memo(_MOST_KEPT)


@contextmanager
def foreseeing(calls: float) -> Iterator[None]:
    """Within this, compile whatever runs at once, if ``calls`` calls of it would pay for that."""
    token = _FORESEEN.set(calls)
    try:
        yield
    finally:
        _FORESEEN.reset(token)


class _WorkMeter:
    """Counts the work of one function, and says when that function is due for compiling."""

    def __init__(self, mode: CompileMode, price: float) -> None:
        self.announces = isinstance(mode, Announced)
        self._mode = mode.mode if isinstance(mode, Announced) else mode
        self._price = price
        self._work = 0.0

    @property
    def may_compile(self) -> bool:
        return self._mode == "auto" or (self._mode is True and _FORESEEN.get() is not None)

    def is_due(self, work: float) -> bool:
        """Take note of one call that does ``work``, and say whether to compile now."""
        if (calls := _FORESEEN.get()) is not None:
            return self.may_compile and calls * work >= self._price
        self._work += work
        return self.may_compile and self._work >= self._price


def scalar_input(dtype: str) -> tuple[Tensor, Tensor]:
    """Return a scalar input for a program, and the tensor that stands for it in the graph.

    Such an input takes a Python number, which spares each call the making of an array.
    """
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
        self._meter = _WorkMeter(mode, price)
        self._interpreter: Interpreter | None = None
        self._compiled: Function | None = None
        self._run: Function = self._interpret  # Whichever back end answers the next call.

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

    def __call__(self, *values: Value) -> Sequence[np.ndarray]:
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

    def _instead(self, values: Sequence[Value], error: Exception) -> Sequence[np.ndarray]:
        """Answer a call that compiled code has rejected."""
        if self._run == self._interpret:
            raise error
        if isinstance(error, TypeError) and self._run is self._compiled:
            self._run = self._on_copies  # This caller's arrays are not laid out as Numba needs.
            return self(*values)
        found = self._interpret(*values)  # If this raises too, the fault is in the values.
        warn_of_failure(error)
        return found

    def _on_copies(self, *values: Value) -> Sequence[np.ndarray]:
        """Run the compiled code on arguments that are first copied into the layout it needs."""
        assert self._compiled is not None
        return self._compiled(*self._laid_out(values))

    def _interpret(self, *values: Value) -> Sequence[np.ndarray]:
        """Answer a call with the interpreter, and then compile if that is due."""
        found = self._interpreted()(*values)
        if self._compiled is None and self._meter.may_compile:
            size = max([getattr(x, "size", 1) for x in values], default=1)
            if self._meter.is_due(1 + size / _ELEMENTS_PER_CALL):
                self._compile(values, found)
        return found

    def _laid_out(self, values: Sequence[Value]) -> list[Value]:
        """Return the arguments as Numba takes them: writable C-ordered arrays, or numbers."""
        return [
            np.require(value, x.dtype, ["C", "W"])
            if isinstance(x, pt.TensorVariable)
            else np.dtype(x.dtype).type(value).item()
            for x, value in zip(self._inputs, values)
        ]

    def _compile(self, values: Sequence[Value], expected: Sequence[np.ndarray]) -> None:
        """Turn to compiled code if it gives ``expected`` at ``values``. If not, never try again."""
        try:
            given = self._laid_out(values)
            with _COMPILING, busy("Compiling", self._meter.announces):
                function = _COMPILED.get(
                    _structure(self._inputs, self._outputs),
                    lambda: _numba_function(self._inputs, self._outputs, given),
                )
            if not all(map(_agrees, function(*given), expected)):
                raise ArithmeticError("The compiled values disagree with the interpreter's.")
            self._run = self._compiled = function
        except Exception as error:  # Numba lacks an operation, or fails in one of its many ways.
            self._meter = _WorkMeter(False, np.inf)
            warn_of_failure(error)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_interpreter": None, "_compiled": None, "_run": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _run=self._interpret)


def evaluate(
    *outputs: Tensor, given: Mapping[Tensor, ArrayLike] | None = None
) -> Sequence[np.ndarray]:
    """Return the values of some graphs, at the ``given`` values of their inputs."""
    given = given or {}
    return Program(list(given), outputs)(*given.values())


def _agrees(found: np.ndarray, expected: np.ndarray) -> bool:
    """Say whether a compiled result equals the interpreter's, up to rounding."""
    if np.shape(found) != expected.shape:
        return False
    stride = (1 + expected.size // _MOST_COMPARED) | 1  # Odd, so as not to miss every other column.
    found, expected = np.ravel(found)[::stride], expected.ravel()[::stride]
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    absolute = _SCALE_TOLERANCE * scale + 1e-100
    return np.allclose(found, expected, _RELATIVE_TOLERANCE, absolute, equal_nan=True)


def _structure(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """Return a key that is equal for graphs that compute the same thing in the same way."""
    places: dict[Tensor, Hashable] = {x: i for i, x in enumerate(inputs)}

    def place(x: Tensor) -> Hashable:
        return x.signature() if isinstance(x, Constant) and x not in places else places.get(x, x)

    steps = []
    for node in toposort(outputs, blockers=inputs):
        steps.append((node.op, *map(place, node.inputs)))
        places.update({x: (len(steps), i) for i, x in enumerate(node.outputs)})
    return tuple(x.type for x in inputs), tuple(steps), tuple(map(place, outputs))


def _numba_function(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], example: Sequence[Value]
) -> Function:
    """Compile a graph for the types of ``example`` alone, so that no later call can compile."""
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
    """Runs a Python function of loops over arrays, and has Numba compile it once that pays.

    The mode means what it does for a ``Program``. The size of the largest argument stands for the
    work of a call.
    """

    def __init__(self, function: Function, mode: CompileMode) -> None:
        self._function = function
        self._meter = _WorkMeter(mode, CHEAP)
        self._is_compiled = False

    def __call__(self, *arrays: np.ndarray) -> Value:
        if not self._is_compiled:
            work = 1 + max(x.size for x in arrays) / _LOOP_ELEMENTS_PER_CALL
            if not self._meter.is_due(work):
                return self._interpret(arrays)
        given = [np.require(x, None, ["C", "W"]) for x in arrays]
        key = (self._function, *[(x.dtype, x.ndim) for x in given])
        try:
            function = _COMPILED.get(key, lambda: _jit(self._function, given))
        except Exception as error:
            self._meter = _WorkMeter(False, np.inf)
            self._is_compiled = False
            warn_of_failure(error)
            return self._interpret(arrays)
        self._is_compiled = True
        return function(*given)

    def _interpret(self, arrays: Sequence[np.ndarray]) -> Value:
        with np.errstate(all="ignore"):
            return self._function(*arrays)


def _jit(function: Function, example: Sequence[np.ndarray]) -> Function:
    """Compile a Python function for the types of ``example``, with a cache on disk if possible."""
    types = tuple(map(numba.typeof, example))
    with compiling():
        try:
            return numba.njit(types, cache=True)(function)
        except (RuntimeError, OSError):  # Numba finds no folder for its cache, or cannot write it.
            return numba.njit(types)(function)
