"""Turn the user's ``reward`` into a graph, with one element per arm."""

import inspect
from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs.expectation import NoRule, expectation
from pymc_arc.graphs.quadrature import COARSE
from pymc_arc.graphs.rebuild import Tensor, is_distribution, rebuild, substitute, used
from pymc_arc.graphs.spelling import plain
from pymc_arc.model.atoms import conditional_atom
from pymc_arc.model.layout import Layout
from pymc_arc.model.new_row.noise import mean_over
from pymc_arc.model.serial import SerialLayout
from pymc_arc.model.source import Source
from pymc_arc.model.values import suggestion


def reward_names(source: Source, reward: Any) -> list[str]:
    if reward is None:
        return []
    if isinstance(reward, str):
        return [source.full_name(reward)]
    if not callable(reward):
        raise ModelError("`reward` must be a function of model variables, or the name of one.")
    return [source.full_name(name) for name in inspect.signature(reward).parameters]


def total_reward(reward: Any, layout: Layout, lookahead: int | None) -> Tensor:
    """Return the reward of a pull's own row, plus that expected of so many rows after it."""
    graph = _over_row_noise(_read_reward(reward, layout), layout)
    if not lookahead:
        return graph
    if not isinstance(layout, SerialLayout):
        raise ModelError(
            "`lookahead` is for rows that depend on earlier rows, with `arms` as a table, and this "
            "model's do not. Leave it out; or if the model has a lag that was made beforehand, "
            "hold its column in a pm.Data and lag that in the model."
        )
    return pt.add(graph, *(_expected(reward, later) for later in layout.later(lookahead)))


def _expected(reward: Any, layout: Layout) -> Tensor:
    graph = _read_reward(reward, layout)
    for name, symbol in layout.outcomes.items():
        try:
            atom = conditional_atom(layout.distribution(name), False)
            graph = expectation(graph, {symbol: atom}, COARSE)
        except NoRule:
            raise ModelError(
                f"With `lookahead`, the reward must be averaged over {name!r} by a formula or by "
                "quadrature, and it cannot be. Name as `reward` a Deterministic that is its mean."
            ) from None
        blank = pt.ones((layout.count, *symbol.type.shape[1:]), symbol.dtype)
        [graph] = substitute([graph], {symbol: blank})
    return graph


def _over_row_noise(graph: Tensor, layout: Layout) -> Tensor:
    if (drawn := used([graph], layout.priors)) and used([graph], layout.outcomes.values()):
        raise ModelError(
            f"`reward` uses both an outcome and {drawn[0].name!r}, which each row draws anew and "
            "no pull shows. Write it with just one of the two."
        )
    count, found = layout.count, mean_over(graph, layout.priors)
    return substitute(
        [found], {x: pt.ones((count, *x.type.shape[1:]), x.dtype) for x in layout.priors}
    )[0]


def _read_reward(reward: Any, layout: Layout) -> Tensor:
    outcomes = [layout.distribution(name) for name in layout.outcomes]
    if reward is None:
        if len(outcomes) > 1 or outcomes[0].shape not in ((), (1,)):
            raise ModelError(
                f"A pull shows several numbers ({', '.join(map(repr, layout.outcomes))}), so say "
                "how they make one reward: pass `reward`, a function of them."
            )
        [graph] = layout.outcomes.values()
    elif isinstance(reward, str):
        graph = _variable(layout.source.full_name(reward), layout)
    else:
        graph = _called(reward, layout)
    if graph.type.shape[1:] == (1,):
        graph = graph.squeeze(1)
    if any(map(is_distribution, ancestors([graph]))):
        raise ModelError(
            "`reward` uses a random variable directly. Take model variables as parameters of "
            "the function, by name."
        )
    shared = ancestors([x for outcome in outcomes for x in outcome.leaves])
    return rebuild([graph.astype("float64")], {x: x for x in shared}, plain)[0]


def _known(layout: Layout) -> list[str]:
    source = layout.source
    return list(
        dict.fromkeys(
            [*source.model.named_vars, *source.data, *layout.arms.table, *layout.outcomes]
        )
    )


def _variable(name: str, layout: Layout) -> Tensor:
    source = layout.source
    if name in source.observed and name not in [*layout.outcomes, *source.data, *layout.noise]:
        raise ModelError(f"`reward` uses the observed variable {name!r}: add it to `outcome`.")
    if name not in _known(layout):
        hint = suggestion(name, _known(layout), "model's variables")
        raise ModelError(f"`reward` names {name!r}, which is not in the model. {hint}")
    return layout.variable(name)


def _called(reward: Callable[..., Any], layout: Layout) -> Tensor:
    source, positional = layout.source, []
    keywords: dict[str, Tensor] = {}
    for key, parameter in inspect.signature(reward).parameters.items():
        name = source.full_name(key)
        if parameter.kind is parameter.VAR_KEYWORD:  # For names that are not identifiers.
            hidden = set(source.observed) - {*layout.outcomes, *source.data, *layout.noise}
            for name in set(_known(layout)) - hidden:
                keywords.setdefault(name, layout.variable(name))
        elif parameter.kind is parameter.POSITIONAL_ONLY:
            positional.append(_variable(name, layout))
        elif parameter.default is parameter.empty or name in _known(layout):
            keywords[key] = _variable(name, layout)
    try:
        return pt.as_tensor_variable(reward(*positional, **keywords))
    except (TypeError, ValueError, KeyError, IndexError, NotImplementedError) as error:
        raise ModelError(
            f"`reward` failed on PyTensor variables ({type(error).__name__}: {error}). Write "
            "it with arithmetic and pm.math: pm.math.switch for `if`, and pm.math.eq for `==`."
        ) from error
