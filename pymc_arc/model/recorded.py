"""Give a model back the data that its fit records, where ``pm.set_data`` has replaced them.

The *record*, here, is the value that a fit holds for each ``pm.Data``, in its groups
``constant_data`` and ``observed_data``.
"""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.canonical import lower, without_checks
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import rebuild
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.copies import copy_model
from pymc_arc.model.fits import group, label_order
from pymc_arc.model.leftovers import (
    fill_value,
    observed_values,
    placeholders,
    row_mismatch,
    settable_data,
)
from pymc_arc.model.origin import are_equal
from pymc_arc.model.source import with_dims_of

# Equal outcomes after the fit's rows count as placeholders if their chance is below this. It is a
# round number, and is small because a mistake would put the fit's data in place of real rows.
_UNLIKELY_RUN = 1e-4
# The model's log-density is compared with the sampler's at so many draws, to this relative
# tolerance. Other data change it at almost any draw, so a few will do. Neither was tuned.
_DRAWS_COMPARED, _SAME_DENSITY = 4, 1e-6


def as_fitted(model: pm.Model, idata: object) -> pm.Model:
    """Return the model itself, or a copy that holds the data which ``idata`` records.

    A model that has gone on to more rows than its fit has is left as it is.
    """
    if (restored := _restored(model, idata)) is not None:
        return restored
    if finding := row_mismatch(model):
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


def _restored(model: pm.Model, idata: object) -> pm.Model | None:
    """Return a copy with the record's data, and warn of it; or None if the model's should stand."""
    fitted = settable_data(model, _fitted_graphs(model))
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
    if not _observes_as_recorded(copy, idata) or row_mismatch(copy):
        return None
    if _unfitted_placeholders(copy, idata) or (
        not row_mismatch(model) and was_sampled(model, idata)
    ):
        return None  # It is the record that predicting has written over, as PyMC 6 does.
    message = (
        f"`idata` records other values of {[x.name for x in taken]} than the model now holds, as "
        "after pm.set_data, so the bandit takes the fit's. To keep the model's, leave out `idata`."
    )
    if unknown := [x.name for x in fitted if x not in record]:
        message += f" The fit does not record {unknown}: check that those are past data."
    warn(message, SurpriseWarning)
    return copy


def _fitted_graphs(model: pm.Model) -> list[Tensor]:
    """Return the graphs that make up the model's likelihood."""
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return [*model.observed_RVs, *values, *model.potentials]


def _unfitted_placeholders(model: pm.Model, idata: object) -> dict[str, float]:
    """Return the model's placeholders, unless the fit was sampled from those very values."""
    suspects = placeholders(model)
    return {} if suspects and was_sampled(model, idata) else suspects


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and are_equal(a.ravel(), b.ravel())


def _is_resized(data: Tensor, record: dict[Tensor, np.ndarray]) -> bool:
    return bool(data.get_value().shape[:1] != record[data].shape[:1])


# The record


def _read(model: pm.Model, idata: object, name: str, variable: Tensor) -> np.ndarray | None:
    """Return a variable's values in a group of the fit, with axes and labels as in the model."""
    dataset = group(idata, name)
    if dataset is None or variable.name not in dataset:
        return None
    array, dims = dataset[variable.name], model.named_vars_to_dims.get(variable.name) or ()
    if set(dims) <= set(array.dims):
        array = array.transpose(..., *dims)
    for dim in set(dims) & set(array.indexes):
        if (order := label_order(array.indexes[dim], model.coords.get(dim) or ())) is not None:
            array = array.isel({dim: order})
    values = array.to_numpy()
    return values.reshape(()) if values.shape == (1,) and not variable.ndim else values


def _recorded_data(model: pm.Model, idata: object) -> dict[Tensor, np.ndarray]:
    """Return the fit's values of each ``pm.Data`` that can hold them.

    An outcome's values are recorded under the name of the variable that observes them.
    """
    data = settable_data(model, model.data_vars)
    record = {x: _read(model, idata, "constant_data", x) for x in data}
    for rv in model.observed_RVs:
        for x in settable_data(model, [model.rvs_to_values[rv]]):
            if record[x] is None and _is_same(x.get_value(), observed_values(model, rv)):
                record[x] = _read(model, idata, "observed_data", rv)
    return {x: y.astype(x.dtype) for x, y in record.items() if y is not None and _can_hold(x, y)}


def _can_hold(data: Tensor, values: np.ndarray) -> bool:
    """Say whether some values fit the static shape and the dtype of a ``pm.Data``."""
    if values.ndim != data.ndim or any(
        n not in (None, m) for n, m in zip(data.type.shape, values.shape)
    ):
        return False
    with np.errstate(invalid="ignore"):
        return _is_same(values.astype(data.dtype), values)


def _restore_dims(model: pm.Model, idata: object) -> None:
    """Set the lengths and labels of the dims that the fit depends on."""
    names = [x.name for x in ancestors(_fitted_graphs(model)) if x.name in model.named_vars_to_dims]
    dims = {dim for name in names for dim in model.named_vars_to_dims[name]}
    for name in ("posterior", "constant_data", "observed_data"):
        dataset = group(idata, name) or xr.Dataset()
        for dim in dims & set(dataset.dims):
            labels, in_fit = model.coords[dim], dataset.get_index(dim)
            is_kept = labels is not None and label_order(in_fit, labels) is not None
            if isinstance(model.dim_lengths[dim], SharedVariable) and not is_kept:
                model.set_dim(dim, len(in_fit), None if labels is None else list(in_fit))


def _observes_as_recorded(model: pm.Model, idata: object) -> bool:
    if group(idata, "observed_data") is None:
        return True
    pairs = ((rv, _read(model, idata, "observed_data", rv)) for rv in model.observed_RVs)
    return all(x is not None and _is_same(observed_values(model, rv), x) for rv, x in pairs)


# A fit that is merely stale


def _has_the_fits_rows(
    model: pm.Model, record: dict[Tensor, np.ndarray], fitted: Collection[Tensor]
) -> bool:
    """Say whether the model has the fit's rows in another order, or has real ones besides."""
    outcomes = settable_data(model, [model.rvs_to_values[rv] for rv in model.observed_RVs])
    pairs = {x: (x.get_value(), record[x]) for x in fitted if x in record and x.ndim}
    for x in (x for x in outcomes if x in pairs):
        in_model, in_fit = pairs[x]
        shapes = in_model.shape[:1], in_fit.shape[:1]
        table = [(a, b) for a, b in pairs.values() if (a.shape[:1], b.shape[:1]) == shapes]
        added = _appended(in_model, in_fit)
        if added is None and not all(_is_same(a, b) for a, b in table):
            rows = _other_rows(*zip(*table))
            added = None if rows is None else in_model[rows]
        if added is not None and not _is_padding(added, in_fit):
            return True
    return False


def _appended(in_model: np.ndarray, in_fit: np.ndarray) -> np.ndarray | None:
    """Return the outcomes after the fit's, along any axis, if the model's begin with those."""
    corner = tuple(map(slice, in_fit.shape))
    if in_model.size <= in_fit.size or not _is_same(in_model[corner], in_fit):
        return None
    is_new = np.ones(in_model.shape, bool)
    is_new[corner] = False
    return in_model[is_new]


def _other_rows(
    in_model: Collection[np.ndarray], in_fit: Collection[np.ndarray]
) -> list[int] | None:
    """Return the positions of the model's rows that the fit lacks, given each one's columns.

    The result is None unless the model has all of the fit's rows.
    """

    def rows(columns: Collection[np.ndarray]) -> list[tuple[bytes, ...]]:
        return [tuple(x.astype("float32").tobytes() for x in row) for row in zip(*columns)]

    unmatched, others = Counter(rows(in_fit)), []
    for i, row in enumerate(rows(in_model)):
        if unmatched[row]:
            unmatched[row] -= 1
        else:
            others.append(i)
    return None if any(unmatched.values()) else others


def _is_padding(added: np.ndarray, past: np.ndarray) -> bool:
    """Say whether added outcomes are all 0, 1 or NaN, for longer than the past makes likely.

    If k of n past outcomes have that value, then under Jeffreys' prior a run of r has the chance

        ∏ (k + ½ + i) / (n + 1 + i),  for i from 0 to r - 1.
    """
    if (value := fill_value(added)) is None:
        return False
    run = np.arange(added.size)
    chance = np.prod(((past == value).sum() + 0.5 + run) / (past.size + 1 + run))
    return bool(np.isnan(value) or chance < _UNLIKELY_RUN)


# What the sampler saw


def was_sampled(model: pm.Model, idata: object) -> bool:
    """Say whether the model, with its present data, has the log-density that the sampler noted."""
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
            value = _log_density_at(model, density, {rv: np.asarray(x)[0, i] for rv, x in pairs})
        except (ValueError, IndexError, TypeError, AssertionError):  # The draws have other shapes.
            return False
        if not np.isclose(value, noted[0, i], rtol=_SAME_DENSITY):
            return False
    return True


def _log_density_at(model: pm.Model, density: Tensor, draw: dict[Tensor, np.ndarray]) -> float:
    """Evaluate a graph of the value variables at a draw, which is on the variables' own scales."""
    given = {rv: with_dims_of(pt.constant(np.asarray(x, rv.dtype)), rv) for rv, x in draw.items()}
    point = {}
    for rv, x in given.items():
        transform, inputs = model.rvs_to_transforms[rv], rebuild(rv.owner.inputs, dict(given))
        point[model.rvs_to_values[rv]] = x if transform is None else transform.forward(x, *inputs)
    return float(evaluate(without_checks(*lower(rebuild([density], point))))[0])
