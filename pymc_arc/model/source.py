"""A private copy of the user's model, read as plain graphs over named symbols."""

import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.pytensorf import constant_fold
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import ancestors, graph_inputs
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_arc._compat import default_transform, detached_view, model_subgraph
from pymc_arc.errors import ModelError
from pymc_arc.graphs.interpreter import evaluate
from pymc_arc.graphs.rebuild import Tensor, is_distribution, rebuild, remake
from pymc_arc.graphs.spelling import lower, plain


class Latent(NamedTuple):
    """An unknown of the model. Its ``prior`` is a distribution over the other latents' symbols."""

    name: str
    symbol: Tensor
    prior: Tensor
    constrained: bool  # Whether a transform, such as `ordered`, changes the prior.

    @property
    def parameters(self) -> list[Tensor]:
        return list(self.prior.owner.op.dist_params(self.prior.owner))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.symbol.type.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


def copy_model(model: pm.Model, without: Collection[str] = ()) -> pm.Model:
    """Copy a model and its data, leaving out some variables and all that depends on them."""
    # PyMC declines to copy initial values, so they travel beside the graph.
    with warnings.catch_warnings():  # The warning is for those who go on to use a copy's GP.
        warnings.filterwarnings("ignore", "Detected variables likely created by GP")
        graph, memo = fgraph_from_model(detached_view(model))
    gone = {memo[model[name]] for name in without}
    kept = [x for x in graph.outputs if gone.isdisjoint(ancestors([x]))]
    copy = model_from_fgraph(model_subgraph(graph, kept))
    for rv, value in model.rvs_to_initial_values.items():
        if value is not None and rv.name in copy.named_vars:
            copy.set_initval(copy[rv.name], value)
    return copy


def dressed(tensor: Tensor, like: Tensor) -> Tensor:
    """A tensor in the guise of a model variable, which may be a ``pymc.dims`` one."""
    if not hasattr(like.type, "dims"):
        return tensor
    from pytensor.xtensor.type import as_xtensor  # The import warns, so only its users see that.

    return as_xtensor(tensor, dims=like.type.dims)


def _kind(transform: Any) -> tuple[Any, ...]:
    """``pymc.dims`` has its own classes for the usual transforms, but under the same names. An
    interval is the default one only if the distribution itself supplies its bounds.
    """
    bounds = getattr(transform, "args_fn", None)
    return getattr(transform, "name", None), getattr(bounds, "__qualname__", None)


class Source:
    """The model's variables as graphs in which each random variable and ``pm.Data`` is a symbol."""

    def __init__(self, model: pm.Model) -> None:
        if not isinstance(model, pm.Model):
            raise ModelError(f"`model` must be a pm.Model, not a {type(model).__name__}.")
        self.prefix = f"{model.name}::" if model.name else ""
        original, model = model, copy_model(model)
        self.model = model
        self.data: dict[str, np.ndarray] = {}
        self.symbols: dict[str, Tensor] = {}
        self._named: dict[Tensor, Tensor] = {}
        self._plain: dict[Tensor, Tensor] = {}
        self._frozen: dict[Tensor, Tensor] = {}
        self._freeze_shared(model)
        declared = {name: i for i, name in enumerate(original.named_vars)}  # Parents come first.
        for length in model.dim_lengths.values():
            if isinstance(length, SharedVariable):
                self._named[length] = pt.constant(length.get_value(), dtype="int64")
        for variable in sorted(model.data_vars, key=lambda x: declared[x.name]):
            value = variable.get_value() if hasattr(variable, "get_value") else variable.data
            self.data[variable.name] = value = np.array(value)
            symbol = self._declare(variable, (None, *value.shape[1:])[: value.ndim])
            self._frozen[symbol] = pt.constant(value.astype(symbol.dtype))
        self.distributions: dict[str, Tensor] = {}
        self.observed: dict[str, np.ndarray] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        for rv in sorted(model.basic_RVs, key=lambda rv: declared[rv.name]):
            self._read_random_variable(rv)

    def _freeze_shared(self, model: pm.Model) -> None:
        """Shared variables that are not ``pm.Data`` are read once, so later changes do not leak."""
        graphs = [*model.named_vars.values(), *model.rvs_to_values.values()]
        for x in graph_inputs(graphs):
            if isinstance(x, TensorSharedVariable) and x not in model.data_vars:
                self._named[x] = pt.constant(x.get_value(), dtype=x.dtype)

    def _declare(self, variable: Tensor, shape: tuple[int | None, ...]) -> Tensor:
        dtype = "float64" if variable.type.dtype.startswith("float") else "int64"
        dtype = "bool" if variable.type.dtype == "bool" else dtype
        symbol = self.symbols[variable.name] = pt.TensorType(dtype, shape)(variable.name)
        self._named[variable] = dressed(symbol, variable)
        return symbol

    def _read_random_variable(self, rv: Tensor) -> None:
        name = rv.name
        if name.endswith("_unobserved") and name.replace("_unob", "_ob") in self.model:
            raise ModelError(
                f"{name.removesuffix('_unobserved')!r} has missing values, which PyMC turns "
                "into a latent per row. Drop those rows from the data."
            )
        inputs = rebuild(rv.owner.inputs, self._named)
        opened = remake(rv.owner, inputs)[rv.index]
        [self.distributions[name]] = rebuild(lower([opened]), self._plain, plain)
        if not is_distribution(self.distributions[name]):
            raise ModelError(
                f"{name!r} is not a plain distribution, as with `total_size` or a minibatch. "
                "Declare it on its whole data."
            )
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
        """Graphs of the model copy, over symbols."""
        return rebuild(lower(rebuild(variables, self._named)), self._plain, plain)

    def freeze(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Put the model's own data and observations in place of their symbols."""
        return rebuild(graphs, self._frozen)

    def opener(self, opened: dict[Tensor, Tensor]) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        """A function that replaces some symbols as given, and every other datum by its value."""
        constants = {x: self._frozen[x] for x in self.symbols.values() if x in self._frozen}
        return partial(rebuild, memo=constants | opened)

    def example_latents(self, graphs: Sequence[Tensor]) -> dict[Tensor, np.ndarray]:
        """Arbitrary values for the unobserved variables in some graphs, to try them out with."""
        rng, present = np.random.default_rng(0), set(ancestors(graphs))
        symbols = [self.symbols[rv.name] for rv in self.model.free_RVs]
        return {
            x: np.asarray(rng.uniform(0.3, 0.7, x.type.shape), dtype=x.dtype)
            for x in symbols
            if x in present
        }

    def full_name(self, name: Any) -> Any:
        """A variable's name as the model holds it, with a named model's prefix."""
        prefixed = f"{self.prefix}{name}"
        return prefixed if name not in self.model.named_vars and prefixed in self.model else name

    def dims(self, name: str) -> tuple[str | None, ...]:
        return tuple(self.model.named_vars_to_dims.get(name) or ())

    def latent(self, name: str) -> Latent:
        rv, distribution = self.model[name], self.distributions[name]
        transform = self.model.rvs_to_transforms.get(rv)
        default = default_transform(distribution)
        constrained = transform is not None and _kind(transform) != _kind(default)
        return Latent(name, self.symbols[name], self.freeze([distribution])[0], constrained)
