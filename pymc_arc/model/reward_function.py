"""Turn the user's ``reward`` into a graph, with one element per arm.

A guardrail's condition and a budget's use are read in the same way. Wherever a function here takes
a ``role``, that is what its messages call the thing being read.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeAlias

import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.canonical import plain, without_overflow
from pymc_arc.graphs.expectation import NoRule, expectation
from pymc_arc.graphs.quadrature import COARSE
from pymc_arc.graphs.rebuild import is_distribution, rebuild, used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.layout import Layout
from pymc_arc.model.marginals import conditional_marginal
from pymc_arc.model.new_row.noise import mean_over
from pymc_arc.model.serial import SerialLayout
from pymc_arc.model.values import suggestion

# The name of a model variable, or a function whose parameters pick variables by their names.
Quantity: TypeAlias = str | Callable[..., object]

_BY_POSITION = "Give an arm or a level by its position, as in `refund[0]`, and not by its label."


def parameter_names(function: object) -> list[str]:
    """Return the names that a reward, a condition or a use picks."""
    if function is None:
        return []
    if isinstance(function, str):
        return [function]
    if not callable(function):
        raise ModelError("`reward` must be a function of model variables, or the name of one.")
    return [*inspect.signature(function).parameters]


def total_reward(
    reward: Quantity | None, layout: Layout, lookahead: int | None, role: str = "`reward`"
) -> Tensor:
    """Return the reward of a pull's own row, plus that expected of ``lookahead`` rows after it."""
    graph = _over_row_noise(_read_reward(reward, layout, role), layout)
    if not lookahead:
        return graph
    if not isinstance(layout, SerialLayout):
        raise ModelError(
            "`lookahead` is for rows that depend on earlier rows, with `arms` as a table, and this "
            "model's do not. Leave it out; or if the model has a lag that was made beforehand, "
            "hold its column in a pm.Data and lag that in the model."
        )
    return pt.add(graph, *(_expected(reward, later, role) for later in layout.later(lookahead)))


def _expected(reward: Quantity | None, layout: Layout, role: str) -> Tensor:
    """Return the reward of a later row, averaged over that row's outcomes."""
    graph = _read_reward(reward, layout, role)
    for name, symbol in layout.outcomes.items():
        try:
            marginal = conditional_marginal(layout.distribution(name), formulas=False)
            graph = expectation(graph, {symbol: marginal}, COARSE)
        except NoRule:
            raise ModelError(
                f"With `lookahead`, the reward must be averaged over {name!r} by a formula or by "
                "quadrature, and it cannot be. Name as `reward` a Deterministic that is its mean."
            ) from None
        graph = layout.without_shapes_of(graph, [symbol])
    return graph


def _over_row_noise(graph: Tensor, layout: Layout) -> Tensor:
    """Average a reward over the variables that each row draws for itself and does not show."""
    if (drawn := used([graph], layout.priors)) and used([graph], layout.outcomes.values()):
        raise ModelError(
            f"`reward` uses both an outcome and {drawn[0].name!r}, which each row draws anew and "
            "no pull shows. Write it with just one of the two."
        )
    return layout.without_shapes_of(mean_over(graph, layout.priors), layout.priors)


def _read_reward(reward: Quantity | None, layout: Layout, role: str) -> Tensor:
    """Return the reward's graph. By default it is the outcome, if a pull shows just one number."""
    if reward is None:
        outcomes = [layout.distribution(name) for name in layout.outcomes]
        if len(outcomes) > 1 or outcomes[0].shape not in ((), (1,)):
            raise ModelError(_why_several_numbers(layout))
        [reward] = layout.outcomes
    return graph_of(reward, layout, role, {}, "float64")


def _why_several_numbers(layout: Layout) -> str:
    """Ask for a reward, and name any arm input that makes one pull of all the model's rows."""
    message = (
        f"A pull shows several numbers ({', '.join(map(repr, layout.outcomes))}), so say how they "
        "make one reward: pass `reward`, a function of them."
    )
    if whole := [x.name for x in layout.columns if x.shape and not x.rowwise]:
        message += (
            f" An arm sets the whole of {whole[0]!r}, so all the model's rows count as one pull. "
            "For each row to be a pull, give that pm.Data a first axis of rows before its entries."
        )
    return message


def graph_of(
    function: Quantity,
    layout: Layout,
    role: str,
    more: Mapping[str, Tensor],
    dtype: str | None = None,
) -> Tensor:
    """Return the graph of a variable's name, or of a function that picks variables by name.

    ``role`` is how messages name it, and ``more`` are what it may pick besides the model's own.
    """
    if isinstance(function, str):
        graph = _variable(layout.source.full_name(function), layout, role)
    else:
        graph = _called(function, layout, role, more)
        _warn_of_labelled_constants(function, layout, role)
    if graph.type.shape[1:] == (1,):
        graph = graph.squeeze(1)
    if any(map(is_distribution, ancestors([graph]))):
        raise ModelError(
            f"{role} uses a random variable directly. Take model variables as parameters of "
            "the function, by name."
        )
    graph = without_overflow(graph, list(layout.outcomes.values()))
    # What it shares with the outcomes' parameters is kept as it is, so that it stays shared.
    shared = ancestors([x for name in layout.outcomes for x in layout.distribution(name).leaves])
    return rebuild([graph.astype(dtype or graph.dtype)], {x: x for x in shared}, plain)[0]


def _warn_of_labelled_constants(function: Callable[..., object], layout: Layout, role: str) -> None:
    """Warn if a function uses a Series or a frame that has the arms' labels in another order.

    PyTensor reads those by position, whatever their index says.
    """
    if not inspect.isfunction(function):
        return
    closure = inspect.getclosurevars(function)
    for name, x in [*closure.nonlocals.items(), *closure.globals.items()]:
        labels = [*x.index] if isinstance(x, pd.Series | pd.DataFrame) else []
        if labels and labels != layout.arms.labels and set(labels) == set(layout.arms.labels):
            warn(
                f"{role} uses {name!r}, which has the arms' labels in another order, and is read "
                "by position. Put it in the order of the arms, with `reindex`.",
                SurpriseWarning,
            )


def _known(layout: Layout) -> list[str]:
    """Return the name of every variable, datum, arm column and outcome, each once."""
    source = layout.source
    names = [*source.model.named_vars, *source.data, *layout.arms.table, *layout.outcomes]
    return list(dict.fromkeys(names))


def _only_past(layout: Layout) -> set[str]:
    """Return the names of the observed variables that have no value in a new row."""
    return set(layout.source.observed) - {*layout.outcomes, *layout.source.data, *layout.noise}


def _variable(name: str, layout: Layout, role: str) -> Tensor:
    if name in _only_past(layout):
        raise ModelError(f"{role} uses the observed variable {name!r}: add it to `outcome`.")
    if name not in _known(layout):
        hint = suggestion(name, _known(layout), "model's variables")
        raise ModelError(f"{role} names {name!r}, which is not in the model. {hint}")
    return layout.variable(name)


def _called(
    function: Callable[..., object], layout: Layout, role: str, more: Mapping[str, Tensor]
) -> Tensor:
    """Call a user's function with the graph that each of its parameters names."""
    source, positional = layout.source, []
    keywords: dict[str, Tensor] = {}
    for key, parameter in inspect.signature(function).parameters.items():
        name = source.full_name(key)
        if parameter.kind is parameter.VAR_KEYWORD:  # For names that are not identifiers.
            for name in set(_known(layout)) - _only_past(layout):
                keywords.setdefault(name, layout.variable(name))
        elif parameter.kind is parameter.POSITIONAL_ONLY:
            positional.append(more[key] if key in more else _variable(name, layout, role))
        elif key in more:
            keywords[key] = more[key]
        elif parameter.default is parameter.empty or name in _known(layout):
            keywords[key] = _variable(name, layout, role)
    try:
        return pt.as_tensor_variable(function(*positional, **keywords))
    except RecursionError:  # PyTensor takes text for a sequence of indexes.
        raise ModelError(f"{role} indexes a variable by text. {_BY_POSITION}") from None
    except (TypeError, ValueError, KeyError, IndexError, NotImplementedError) as error:
        raise ModelError(
            f"{role} failed on PyTensor variables ({type(error).__name__}: {error}). Write it "
            "with arithmetic and pm.math: pm.math.switch for `if`, & and | for `and` and `or`, and "
            f"pm.math.eq for `==`. {_BY_POSITION}"
        ) from error
