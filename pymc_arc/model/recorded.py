"""Give a model back the data that its fit records, where ``pm.set_data`` has replaced them."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import rebuild
from pymc_arc.graphs.spelling import lower, without_checks
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.copies import copy_model
from pymc_arc.model.fits import group, label_order
from pymc_arc.model.leftovers import filler, misfit, observations, placeholders, settable
from pymc_arc.model.origin import are_equal
from pymc_arc.model.source import dressed

_UNLIKELY_RUN = 1e-4  # Equal outcomes after the fit's rows are placeholders below this chance.
_DRAWS_COMPARED = 4  # With the sampler's own record of the log-density.


def as_fitted(model: pm.Model, idata: Any) -> pm.Model:
    """Return the model itself, or a copy that holds the data which ``idata`` records.

    A model that has gone on to more rows than its fit has is left as it is.
    """
    if (restored := _restored(model, idata)) is not None:
        return restored
    if finding := misfit(model):
        raise ModelError(
            f"{finding} If the model was last used to predict, set the past inputs again with "
            "pm.set_data, or pass as `idata` a fit that records them."
        )
    for name, value in _unfitted_placeholders(model, idata).items():
        warn(
            f"The pm.Data {name!r} is {value:g} in every row, which looks like a placeholder, but "
            "the bandit learns from it as past outcomes. If the model was last used to predict, "
            "set the past data again with pm.set_data, or pass as `idata` a fit that records them.",
            SurpriseWarning,
        )
    return model


def _restored(model: pm.Model, idata: Any) -> pm.Model | None:
    fitted = settable(model, _fitted_graphs(model))
    record = _recorded_data(model, idata)
    changed = [x for x in record if not _is_same(x.get_value(), record[x])]
    if set(changed).isdisjoint(fitted) or _has_the_fits_rows(model, record, fitted):
        return None
    # What the fit does not depend on stays as the user has set it, unless it shares those rows.
    resized = {x.get_value().shape[:1] for x in changed if x in fitted and _is_resized(x, record)}
    taken = [x for x in changed if x in fitted or x.get_value().shape[:1] in resized]
    copy = copy_model(model)
    copy.name = model.name
    for x in taken:
        copy[x.name].set_value(record[x])
    _restore_dims(copy, idata)
    if not _observes_as_recorded(copy, idata) or misfit(copy):
        return None
    if _unfitted_placeholders(copy, idata) or (not misfit(model) and was_sampled(model, idata)):
        return None  # It is the record that predicting has written over, as PyMC 6 does.
    unknown = [x.name for x in fitted if x not in record]
    warn(
        f"`idata` records other values of {[x.name for x in taken]} than the model now holds, as "
        "after pm.set_data, so the bandit takes the fit's. To keep the model's, leave out `idata`."
        + f" The fit does not record {unknown}: check that those are past data."
        * bool(unknown),
        SurpriseWarning,
    )
    return copy


def _fitted_graphs(model: pm.Model) -> list[Tensor]:
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return [*model.observed_RVs, *values, *model.potentials]


def _unfitted_placeholders(model: pm.Model, idata: Any) -> dict[str, float]:
    found = placeholders(model)
    return {} if found and was_sampled(model, idata) else found


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and are_equal(a.ravel(), b.ravel())


def _is_resized(data: Tensor, record: dict[Tensor, np.ndarray]) -> bool:
    return bool(data.get_value().shape[:1] != record[data].shape[:1])


# The record


def _read(model: pm.Model, idata: Any, name: str, variable: Tensor) -> np.ndarray | None:
    """Return a variable's values in a group of the fit, with axes and labels as in the model."""
    found = group(idata, name)
    if found is None or variable.name not in found:
        return None
    array, dims = found[variable.name], model.named_vars_to_dims.get(variable.name) or ()
    if set(dims) <= set(array.dims):
        array = array.transpose(..., *dims)
    for dim in set(dims) & set(array.indexes):
        if (order := label_order(array.indexes[dim], model.coords.get(dim) or ())) is not None:
            array = array.isel({dim: order})
    values = array.to_numpy()
    return values.reshape(()) if values.shape == (1,) and not variable.ndim else values


def _recorded_data(model: pm.Model, idata: Any) -> dict[Tensor, np.ndarray]:
    """Return the fit's values of each ``pm.Data`` that can hold them.

    Those of an outcome are recorded under the name of the variable that observes them.
    """
    found = {x: _read(model, idata, "constant_data", x) for x in settable(model, model.data_vars)}
    for rv in model.observed_RVs:
        for x in settable(model, [model.rvs_to_values[rv]]):
            if found[x] is None and _is_same(x.get_value(), observations(model, rv)):
                found[x] = _read(model, idata, "observed_data", rv)
    return {x: y.astype(x.dtype) for x, y in found.items() if y is not None and _can_hold(x, y)}


def _can_hold(data: Tensor, values: np.ndarray) -> bool:
    if values.ndim != data.ndim or any(
        n not in (None, m) for n, m in zip(data.type.shape, values.shape)
    ):
        return False
    with np.errstate(invalid="ignore"):
        return _is_same(values.astype(data.dtype), values)


def _restore_dims(model: pm.Model, idata: Any) -> None:
    """Set the lengths and labels of the dims that the fit depends on."""
    names = [x.name for x in ancestors(_fitted_graphs(model)) if x.name in model.named_vars_to_dims]
    dims = {dim for name in names for dim in model.named_vars_to_dims[name]}
    for name in ("posterior", "constant_data", "observed_data"):
        found = group(idata, name) or xr.Dataset()
        for dim in dims & set(found.dims):
            labels, theirs = model.coords[dim], found.get_index(dim)
            is_kept = labels is not None and label_order(theirs, labels) is not None
            if isinstance(model.dim_lengths[dim], SharedVariable) and not is_kept:
                model.set_dim(dim, len(theirs), None if labels is None else list(theirs))


def _observes_as_recorded(model: pm.Model, idata: Any) -> bool:
    if group(idata, "observed_data") is None:
        return True
    pairs = ((rv, _read(model, idata, "observed_data", rv)) for rv in model.observed_RVs)
    return all(x is not None and _is_same(observations(model, rv), x) for rv, x in pairs)


# A fit that is merely stale


def _has_the_fits_rows(
    model: pm.Model, record: dict[Tensor, np.ndarray], fitted: Collection[Tensor]
) -> bool:
    """Whether the model has the fit's rows in another order, or has real ones besides."""
    outcomes = settable(model, [model.rvs_to_values[rv] for rv in model.observed_RVs])
    pairs = {x: (x.get_value(), record[x]) for x in fitted if x in record and x.ndim}
    for x in (x for x in outcomes if x in pairs):
        own, theirs = pairs[x]
        shapes = own.shape[:1], theirs.shape[:1]
        table = [(a, b) for a, b in pairs.values() if (a.shape[:1], b.shape[:1]) == shapes]
        added = _appended(own, theirs)
        if added is None and not all(_is_same(a, b) for a, b in table):
            rows = _other_rows(*zip(*table))
            added = None if rows is None else own[rows]
        if added is not None and not _is_padding(added, theirs):
            return True
    return False


def _appended(own: np.ndarray, theirs: np.ndarray) -> np.ndarray | None:
    """Return the outcomes after the fit's, along any axis, if the model's begin with those."""
    corner = tuple(map(slice, theirs.shape))
    if own.size <= theirs.size or not _is_same(own[corner], theirs):
        return None
    is_new = np.ones(own.shape, bool)
    is_new[corner] = False
    return own[is_new]


def _other_rows(own: Collection[np.ndarray], theirs: Collection[np.ndarray]) -> list[int] | None:
    """Return the places of a table's rows that are not another's, if it has all of the other's."""

    def rows(columns: Collection[np.ndarray]) -> list[tuple[bytes, ...]]:
        return [tuple(x.astype("float32").tobytes() for x in row) for row in zip(*columns)]

    left, others = Counter(rows(theirs)), []
    for i, row in enumerate(rows(own)):
        left[row] -= 1
        others += [i] * (left[row] < 0)
    return None if +left else others


def _is_padding(added: np.ndarray, past: np.ndarray) -> bool:
    """Whether outcomes are all alike for longer than the past makes likely, by Jeffreys' rule."""
    if (value := filler(added)) is None:
        return False
    run = np.arange(added.size)
    chance = np.prod(((past == value).sum() + 0.5 + run) / (past.size + 1 + run))
    return bool(np.isnan(value) or chance < _UNLIKELY_RUN)


# What the sampler saw


def was_sampled(model: pm.Model, idata: Any) -> bool:
    """Whether the model, with its present data, has the log-density that the sampler noted."""
    stats = group(idata, "sample_stats") or xr.Dataset()
    noted = stats.get("lp", stats.get("logp"))  # The second is nutpie's name.
    draws = [_read(model, idata, "posterior", rv) for rv in model.free_RVs]
    if noted is None or noted.ndim != 2 or any(x is None for x in draws):
        return False
    # Predicting with PyMC 5 leaves each observed variable listed twice.
    density = model.logp(list(dict.fromkeys([*model.basic_RVs, *model.potentials])))
    pairs = list(zip(model.free_RVs, draws))
    for i in range(min(_DRAWS_COMPARED, noted.shape[1])):
        try:
            found = _at(model, density, {rv: np.asarray(x)[0, i] for rv, x in pairs})
        except (ValueError, IndexError, TypeError, AssertionError):  # The draws have other shapes.
            return False
        if not np.isclose(found, noted[0, i], rtol=1e-6):
            return False
    return True


def _at(model: pm.Model, density: Tensor, draw: dict[Tensor, np.ndarray]) -> float:
    given = {rv: dressed(pt.constant(np.asarray(x, rv.dtype)), rv) for rv, x in draw.items()}
    point = {}
    for rv, x in given.items():
        transform, inputs = model.rvs_to_transforms[rv], rebuild(rv.owner.inputs, dict(given))
        point[model.rvs_to_values[rv]] = x if transform is None else transform.forward(x, *inputs)
    return float(evaluate(without_checks(*lower(rebuild([density], point))))[0])
