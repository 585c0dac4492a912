"""Read draws of the latents out of what ``pm.sample`` returns, and write them into the same."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import zip_longest
from numbers import Number
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import Program
from pymc_arc.model.origin import array_of
from pymc_arc.model.problem import Problem
from pymc_arc.model.source import Latent, Source
from pymc_arc.model.values import plain_label


@runtime_checkable
class _HasGroups(Protocol):
    """A fit: ArviZ's InferenceData, a DataTree, or a dict of Datasets."""

    def __getitem__(self, name: str, /) -> xr.Dataset: ...


def group(idata: object, name: str) -> xr.Dataset | None:
    """Return a group of a fit as a Dataset, or None if it has no such group or is no fit."""
    try:
        node = idata[name] if isinstance(idata, _HasGroups) else None
    except (KeyError, TypeError, IndexError):
        return None
    return node if isinstance(node, xr.Dataset | None) else getattr(node, "dataset", None)


def posterior_of(idata: object) -> xr.Dataset:
    if (posterior := group(idata, "posterior")) is None:
        raise ModelError("`idata` must be the result of pm.sample, with a posterior.")
    if not {"chain", "draw"} <= set(posterior.dims):
        raise ModelError(
            "The fit's posterior lacks the dims 'chain' and 'draw'. Pass it as pm.sample "
            "returned it, before any were stacked, selected or averaged."
        )
    return xr.Dataset(posterior.data_vars)


def read_fit(problem: Problem, idata: object) -> list[np.ndarray]:
    """Return each latent's draws in a fit of the PyMC model, with the chains joined."""
    posterior = posterior_of(idata)
    return problem.arrange({x.name: _draws(problem.source, x, posterior) for x in problem.latents})


def read_users_fit(problem: Problem, idata: object) -> list[np.ndarray]:
    """Return each latent's draws in a fit of the user's own model, which may be Bambi's."""
    return read_fit(problem, {"posterior": problem.source.origin.imported(posterior_of(idata))})


def _draws(source: Source, latent: Latent, posterior: xr.Dataset) -> np.ndarray:
    """Return one latent's draws, (draws, *shape), with axes and labels in the model's order."""
    name, dims = latent.name, source.dims(latent.name)
    if name not in posterior:
        inside_bambi = "__obs__" in source.model.coords and not source.origin.is_formula
        way = "the bambi.Model itself with Bambi's fit" if inside_bambi else "a fit of this model"
        raise ModelError(f"`idata` has no draws of {name!r}; pass {way}.")
    array = posterior[name].transpose("chain", "draw", ...)
    if set(dims) == set(array.dims[2:]) and len(dims) == array.ndim - 2:
        array = array.transpose("chain", "draw", *dims)
    if array.shape[2:] != latent.shape:
        raise ModelError(
            f"{name!r} has shape {array.shape[2:]} in `idata` and {latent.shape} in the model; "
            "pass a fit of this model."
        )
    for dim in set(dims) & set(array.indexes):
        if (labels := source.model.coords.get(dim)) is not None:
            if (order := label_order(array.indexes[dim], labels)) is None:
                raise ModelError(f"`idata` and the model have different labels for {dim!r}.")
            array = array.isel({dim: order})
    if not np.isfinite(array).all():
        raise ModelError(f"`idata` has draws of {name!r} that are not finite.")
    return array.to_numpy().reshape(-1, *latent.shape)


def label_order(found: Sequence[Hashable], labels: Sequence[Hashable]) -> list[int] | None:
    """Return where a fit's labels, ``found``, have each of the model's, or None if they differ.

    A fit may hold them as text, as NumPy and files do with labels of mixed types.
    """
    for spell in (model_coordinate, _as_text):
        theirs, ours = spell(found), spell(labels)
        if theirs.equals(ours):
            return list(range(len(ours)))
        if theirs.is_unique and ours.is_unique and len(theirs) == len(ours):
            order = theirs.get_indexer(ours)
            if (order >= 0).all():
                return order.tolist()
    return None


def _as_text(labels: Sequence[Hashable]) -> pd.Index:
    return pd.Index([str(plain_label(x)) for x in labels])


def coordinate(labels: Iterable[Hashable]) -> pd.Index:
    """Return labels as an index that keeps each as it is, even a tuple or None."""
    labels = list(labels)
    dtype = object if any(x is None for x in labels) else None
    return pd.Index(labels, dtype=dtype, tupleize_cols=False)


def model_coordinate(labels: Sequence[Hashable]) -> pd.Index:
    """Return labels as PyMC compares them with the model's: numbers mixed with text become text.

    PyMC 5 predicts from the prior of any variable whose labels seem to have changed.
    """
    is_text = (
        all(isinstance(x, str | Number) for x in labels) and np.array(labels).dtype.kind == "U"
    )
    return coordinate(np.array(labels).tolist() if is_text else labels)


def one_chain(
    values: np.ndarray, dims: Sequence[str], coords: Mapping[str, object] | None = None
) -> xr.DataArray:
    """Return draws, (draws, ...), as one chain of a fit. An axis with no coords is numbered."""
    every_dim = ["chain", "draw", *dims]
    chain = np.array(values)[None]
    numbered = {dim: np.arange(n) for dim, n in zip(every_dim, chain.shape)}
    return xr.DataArray(chain, {**numbered, **(coords or {})}, every_dim)


class PosteriorWriter:
    """Turns draws of the latents into a posterior group, Deterministics included."""

    def __init__(self, problem: Problem) -> None:
        source, model = problem.source, problem.source.model
        self._source = source
        absent = {source.symbols[rv.name] for rv in model.free_RVs} - set(problem.symbols)
        shown = [x for x in model.deterministics if x.name not in source.origin.hidden]
        graphs = zip(shown, source.freeze(source.read(shown)))
        derived = {x.name: graph for x, graph in graphs if absent.isdisjoint(ancestors([graph]))}
        self._names = [*(x.name for x in problem.latents), *derived]
        self._derive = Program.batched(problem.symbols, [], list(derived.values()))

    def __call__(self, thetas: Sequence[np.ndarray]) -> xr.Dataset:
        count = len(thetas[0]) if thetas else 1
        arrays = [*thetas, *self._derive(*thetas)]
        variables = {
            name: one_chain(
                np.broadcast_to(x, (count, *x.shape[1:])),
                *_axes(self._source.model, name, x.shape[1:]),
            )
            for name, x in zip(self._names, arrays)
        }
        return self._source.origin.exported(xr.Dataset(variables))


def constant_data(model: pm.Model) -> xr.Dataset:
    """Return the model's ``pm.Data``. PyMC takes any that a fit does not record to have changed."""
    variables = {}
    for x in model.data_vars:
        values = np.array(array_of(x))
        dims, coords = _axes(model, x.name, values.shape)
        variables[x.name] = xr.DataArray(values, coords, dims)
    return xr.Dataset(variables)


def _axes(model: pm.Model, name: str, shape: Sequence[int]) -> tuple[list[str], dict[str, object]]:
    """Return a variable's dims and coords. An axis that no dim fits has one of its own."""
    coords: dict[str, object] = {}
    given = model.named_vars_to_dims.get(name) or ()
    for i, (length, dim) in enumerate(zip_longest(shape, given[: len(shape)])):
        labels = model.coords.get(dim)
        if dim is None or dim in coords or (labels is not None and len(labels) != length):
            dim, labels = f"{name}_dim_{i}", None
        coords[dim] = dim, model_coordinate(labels) if labels else np.arange(length)
    return list(coords), coords
