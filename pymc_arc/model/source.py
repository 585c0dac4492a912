"""A private copy of the user's model, read as plain graphs over named symbols.

To *freeze* a graph is to put the model's own data in place of their symbols. To *open* it is to put
other tensors in place of some symbols, and freeze the rest.
"""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import DTypeLike
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.transforms import Transform
from pymc.pytensorf import constant_fold
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_arc._compat import default_transform
from pymc_arc.errors import ModelError
from pymc_arc.graphs.canonical import lower, plain
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import is_distribution, rebuild, remake
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.copies import copy_model
from pymc_arc.model.origin import Feature, Origin, Part, Reading, array_of

Name = TypeVar("Name", bound=Hashable)  # As a user gives it. A frame's column may have any label.
Evaluator: TypeAlias = Callable[..., Sequence[np.ndarray]]  # From inputs' values to graphs' values.

# Unknowns are tried out at values in this range, which serve as a probability, a scale or a rate.
_ARBITRARY = (0.3, 0.7)
_NOT_PLAIN = (
    "{!r} is not a plain distribution, as with `total_size` or a minibatch. Declare it on its "
    "whole data."
)


class Latent(NamedTuple):
    """An unknown of the model."""

    name: str
    symbol: Tensor  # It stands for the unknown in graphs, and has a static shape.
    prior: Tensor  # A random variable, whose parameters are graphs of other latents' symbols.
    constrained: bool  # Whether a transform, such as `ordered`, changes the prior.

    @property
    def parameters(self) -> list[Tensor]:
        """The parameters of the prior."""
        return list(self.prior.owner.op.dist_params(self.prior.owner))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.symbol.type.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def arbitrary_values(symbols: Iterable[Tensor]) -> dict[Tensor, np.ndarray]:
    """Return values at which to try out graphs, the same on each call. Whole numbers are zero."""
    rng = np.random.default_rng(0)
    return {x: np.asarray(rng.uniform(*_ARBITRARY, x.type.shape), x.dtype) for x in symbols}


def with_dims_of(tensor: Tensor, like: Tensor) -> Tensor:
    """Give a tensor the dims of a ``pymc.dims`` variable, so that it can replace that variable.

    If ``like`` is an ordinary tensor, nothing changes.
    """
    if not hasattr(like.type, "dims"):
        return tensor
    from pytensor.xtensor.type import as_xtensor  # The import warns, so only its users see that.

    return as_xtensor(tensor, dims=like.type.dims)


def _transform_key(transform: Transform | None) -> tuple[str | None, str | None]:
    """Return a key that is equal for transforms that do the same.

    ``pymc.dims`` has its own classes for the usual transforms, but under the same names. An
    interval is the default one only if the distribution itself supplies its bounds.
    """
    bounds = getattr(transform, "args_fn", None)
    return getattr(transform, "name", None), getattr(bounds, "__qualname__", None)


def _widest(dtype: DTypeLike) -> str:
    return {"f": "float64", "b": "bool"}.get(np.dtype(dtype).kind, "int64")


def _require_one_distribution(rv: Tensor) -> None:
    op = rv.owner.op
    if isinstance(op, PartialObservedRV):
        raise ModelError(
            f"{rv.name.rpartition('_')[0]!r} has missing values that PyMC cannot split off, as "
            "in a joint draw. Drop those rows from the data."
        )


def require_whole_data(model: pm.Model) -> None:
    """Refuse a model that observes a random minibatch of its data."""
    for rv in model.observed_RVs:
        if any(isinstance(x.type, RandomType) for x in graph_inputs([model.rvs_to_values[rv]])):
            raise ModelError(_NOT_PLAIN.format(rv.name))


class Source:
    """The model's variables as graphs in which each random variable and each datum is a symbol.

    Parameters
    ----------
    model
        The user's model, which is copied and never changed.
    origin
        Arrays in the graph that came from its columns are data too, as a ``pm.Data`` is.
    named
        The inputs that the user names. A column of a ``pm.Data`` matrix may be one, by its label.
    prefix
        What the names of the variables begin with, if not the model's own name.

    Attributes
    ----------
    symbols, distributions, shapes
        For each random variable, by name: its symbol, its graph over the symbols of its parents,
        and its shape with the model's own data.
    observed
        The values of each observed variable, as floats.
    data, inputs, input_dims
        For each datum, by name: its value in the model, its symbol and its dims.
    features, feature_recipes
        For each feature, by name: its symbol, and how it is computed from inputs.
    reading, levels
        What the origin found the model's constants to be, and the labels that it found.
    unmatched
        For each per-row constant that is not data, by its bytes, the reason why not.
    """

    def __init__(
        self,
        model: pm.Model,
        origin: Origin | None = None,
        named: Collection[str] = (),
        prefix: str | None = None,
    ) -> None:
        self.prefix = prefix or (f"{model.name}::" if model.name else "")
        self.origin = origin or Origin()
        original, model = model, copy_model(model)
        self.model = model
        self.symbols: dict[str, Tensor] = {}
        self.data: dict[str, np.ndarray] = {}
        self.inputs: dict[str, Tensor] = {}
        self.features: dict[str, Tensor] = {}
        self.input_dims: dict[str, tuple[str | None, ...]] = {}
        self.feature_recipes: dict[str, Feature] = {}
        self.reading = reading = self.origin.read(model, named)
        self.levels = reading.levels
        self.unmatched = {array_of(x).tobytes(): why for x, why in reading.unmatched.items()}
        # The memos of three rebuilds: to symbols, to the plain spelling, and to the model's data.
        self._named: dict[Tensor, Tensor] = {}
        self._plain: dict[Tensor, Tensor] = {}
        self._frozen: dict[Tensor, Tensor] = {}
        self._freeze_shared(model)
        declared = {name: i for i, name in enumerate(original.named_vars)}  # Parents come first.
        for length in model.dim_lengths.values():
            if isinstance(length, SharedVariable):
                self._named[length] = pt.constant(length.get_value(), dtype="int64")
        data = [x for x in model.data_vars if x not in reading.parts]
        self._read_data(sorted(data, key=lambda x: declared[x.name]), named)
        self._read_constants(reading)
        self.distributions: dict[str, Tensor] = {}
        self.observed: dict[str, np.ndarray] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        for rv in sorted(model.basic_RVs, key=lambda rv: declared[rv.name]):
            self._read_random_variable(rv)

    def _freeze_shared(self, model: pm.Model) -> None:
        """Fix the shared variables that are not ``pm.Data``, so later changes do not leak in."""
        graphs = [*model.named_vars.values(), *model.rvs_to_values.values()]
        for x in graph_inputs(graphs):
            if isinstance(x, TensorSharedVariable) and x not in model.data_vars:
                self._named[x] = pt.constant(x.get_value(), dtype=x.dtype)

    def _symbol(self, name: str, value: np.ndarray) -> Tensor:
        """Return a new symbol with any number of rows, which ``freeze`` replaces by ``value``."""
        symbol = pt.TensorType(_widest(value.dtype), (None, *value.shape[1:])[: value.ndim])(name)
        self._frozen[symbol] = pt.constant(value.astype(symbol.dtype))
        return symbol

    def _add_input(self, name: str, value: np.ndarray, dims: tuple[str | None, ...] = ()) -> Tensor:
        self.data[name], self.input_dims[name] = value, dims
        return self.inputs.setdefault(name, self._symbol(name, value))

    def _read_data(self, variables: Sequence[Tensor], named: Collection[str]) -> None:
        """Make an input of each ``pm.Data``.

        If the user names columns of just one matrix, each of its columns becomes an input instead.
        """
        columns = set(named) - {x.name for x in variables}
        matrices = [x for x in variables if x.type.ndim == 2]
        wanted = [x for x in matrices if columns & set(self.labels(self.dims(x.name), 1))]
        for x in variables:
            value = array_of(x).copy()
            dims = self.dims(x.name)
            if wanted == [x]:
                pairs = zip(self.model.coords[dims[1]], value.T)
                graph = pt.stack([self._add_input(*pair, dims[:1]) for pair in pairs], axis=1)
            else:
                graph = self._add_input(x.name, value, dims)
            self._named[x] = with_dims_of(graph, x)

    def _read_constants(self, reading: Reading) -> None:
        """Put graphs of inputs and features in place of the constants that the origin knows."""
        for name, column in reading.columns.items():
            if name in self.data and not np.array_equal(self.data[name], column):
                raise ModelError(
                    f"The model holds {name!r} in two forms, such as a pm.Data and an array of "
                    "other values. Give one of them another name."
                )
            self._add_input(name, self.data.get(name, column), self.input_dims.get(name, ()))
        named = [x for parts in reading.parts.values() for x in parts if x.name is not None]
        by_length = {len(x.values): self._symbol_of(x) for x in named}
        for x, parts in reading.parts.items():
            if len(array_of(x)) in by_length:
                graphs = [self._graph_of(part, x, by_length[len(array_of(x))]) for part in parts]
                self._named[x] = pt.stack(graphs, axis=1) if parts[1:] else graphs[0]

    def _symbol_of(self, part: Part) -> Tensor:
        name = str(part.name)
        if part.feature is None:
            return self.inputs[name]
        if name not in self.features:
            self.features[name], self.feature_recipes[name] = (
                self._symbol(name, part.values),
                part.feature,
            )
        return self.features[name]

    def _graph_of(self, part: Part, constant: Tensor, rows: Tensor) -> Tensor:
        """Return the graph that stands for a constant or its column, as long as ``rows`` is."""
        whole = array_of(constant)
        shape = whole.shape[1:] if part.values.size == whole.size else ()
        if part.name is None:
            return pt.alloc(part.values[0], rows.shape[0], *shape)
        x = self._symbol_of(part)
        x = x if x.type.shape[1:] == shape else x.reshape((-1, *shape))
        is_real = part.feature is not None and x.dtype == "float64" and constant.dtype != "bool"
        return x if is_real else x.astype(_widest(constant.dtype))

    def _declare(self, variable: Tensor, shape: tuple[int | None, ...]) -> Tensor:
        symbol = pt.TensorType(_widest(variable.type.dtype), shape)(variable.name)
        self.symbols[variable.name], self._named[variable] = symbol, with_dims_of(symbol, variable)
        return symbol

    def _read_random_variable(self, rv: Tensor) -> None:
        name = rv.name
        _require_one_distribution(rv)
        inputs = rebuild(rv.owner.inputs, self._named)
        opened = remake(rv.owner, inputs)[rv.index]
        [self.distributions[name]] = rebuild(lower([opened]), self._plain, plain)
        if not is_distribution(self.distributions[name]):
            raise ModelError(_NOT_PLAIN.format(name))
        [frozen] = self.freeze([self.distributions[name]])
        shape = frozen.type.shape
        if None in shape:
            shape = constant_fold(tuple(frozen.shape))
        self.shapes[name] = shape = tuple(int(n) for n in shape)
        if rv in self.model.observed_RVs:
            [values] = evaluate(*self.freeze(self.read([self.model.rvs_to_values[rv]])))
            self.observed[name] = np.asarray(values, dtype=float)
            symbol = self._declare(rv, (None, *shape[1:])[: len(shape)])
            self._frozen[symbol] = pt.constant(values.astype(symbol.dtype))
        else:
            self._declare(rv, shape)

    def read(self, variables: Sequence[Tensor]) -> list[Tensor]:
        """Return variables of ``self.model`` as plain graphs over symbols."""
        return rebuild(lower(rebuild(variables, self._named)), self._plain, plain)

    def freeze(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Put the model's own data and observations in place of their symbols."""
        return rebuild(graphs, self._frozen)

    def opener(self, opened: dict[Tensor, Tensor]) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        """Return a function that replaces some symbols as given, and freezes the other data."""
        symbols = [*self.symbols.values(), *self.inputs.values(), *self.features.values()]
        frozen = {x: self._frozen[x] for x in symbols if x in self._frozen}
        return partial(rebuild, memo=frozen | opened)

    def example_latents(self, graphs: Sequence[Tensor]) -> dict[Tensor, np.ndarray]:
        """Return arbitrary values for the unobserved variables that some graphs have."""
        present = set(ancestors(graphs))
        symbols = (self.symbols[rv.name] for rv in self.model.free_RVs)
        return arbitrary_values(x for x in symbols if x in present)

    def example_evaluator(self, graphs: Sequence[Tensor], inputs: Sequence[Tensor]) -> Evaluator:
        """Return some graphs as a function of ``inputs``, with the unknowns at arbitrary values.

        This is how a graph is tried out, to learn its shape or what it depends on.
        """
        latents = self.example_latents(graphs)
        return partial(Program([*latents, *inputs], graphs), *latents.values())

    def full_name(self, name: Name) -> Name | str:
        """Return the model's own name for a variable, given an alias or a name with no prefix."""
        unaliased = self.origin.aliases.get(name, name) if isinstance(name, str) else name
        prefixed = f"{self.prefix}{name}"
        is_prefixed = unaliased not in self.model.named_vars and prefixed in self.model
        return prefixed if is_prefixed else unaliased

    def dims(self, name: str) -> tuple[str | None, ...]:
        return tuple(self.model.named_vars_to_dims.get(name) or ())

    def labels(self, dims: Sequence[str | None], axis: int) -> Sequence[Hashable]:
        """Return the coords of ``dims[axis]``. They are empty if it has none, or does not exist."""
        if not -len(dims) <= axis < len(dims):
            return ()
        return self.model.coords.get(dims[axis]) or ()

    def named_dims(self) -> dict[Tensor, Sequence[str | None]]:
        """Return the dims of each unknown, Deterministic and datum, by its graph over symbols."""
        variables = [*self.model.free_RVs, *self.model.deterministics, *self.model.data_vars]
        return dict(zip(self.read(variables), (self.dims(x.name) for x in variables)))

    def latent(self, name: str) -> Latent:
        rv, distribution = self.model[name], self.distributions[name]
        transform = self.model.rvs_to_transforms.get(rv)
        default = default_transform(distribution)
        constrained = transform is not None and _transform_key(transform) != _transform_key(default)
        return Latent(name, self.symbols[name], self.freeze([distribution])[0], constrained)
