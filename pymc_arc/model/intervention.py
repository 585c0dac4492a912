"""Set some Deterministics of a problem to given values, as ``pm.do`` does for a model.

A simulation does so when its ``truth`` names them, which allows worlds that no values of the
unknowns would give.
"""

from collections.abc import Collection, Sequence
from copy import copy
from functools import partial

import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.graph.basic import equal_computations

from pymc_arc.graphs.canonical import plain
from pymc_arc.graphs.rebuild import rebuild, substitute, used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.outcomes import leaves_of
from pymc_arc.model.problem import Problem


def with_set(problem: Problem, names: Sequence[str], given: Collection[str]) -> Problem:
    """Return a problem in which each Deterministic in ``names`` is a new symbol.

    The new symbols end its ``symbols``, and it serves only to simulate. ``given`` are all the names
    that ``truth`` has values for.
    """
    restrictions, leaves = problem.restrictions, leaves_of(problem.outcomes)
    judged = [problem.reward]
    if restrictions:
        judged += [x.graph for x in restrictions.conditions] + [x.graph for x in restrictions.uses]
    swaps: dict[Tensor, Tensor] = {}
    symbols = []
    for name in names:
        graph = _graph(problem, name, leaves)
        symbols.append(pt.tensor(name, dtype=graph.dtype, shape=_shape(problem, name, graph)))
        same = [x for x in ancestors([*leaves, *judged]) if _are_equal(x, graph)]
        swaps |= dict.fromkeys(same, symbols[-1])
    rewrite = partial(substitute, replacements=swaps)
    for name, symbol in zip(names, symbols):
        if not used(rewrite(leaves), [symbol]):
            raise ValueError(
                f"`truth` sets {name!r}, from which no outcome is drawn. Set the Deterministic "
                "that the likelihood takes, or write the likelihood with this one."
            )
    parents = used([*swaps], problem.symbols)
    for x in used(rewrite(judged), parents):
        if x.name not in given and not used(rewrite(leaves), [x]):
            raise ValueError(
                f"The reward or a guardrail takes {x.name!r}, which has no true value once `truth` "
                f"sets {list(names)}. Write it with what is set, or give {x.name!r} as well."
            )
    intervened = problem.with_reward(*rewrite([problem.reward]))
    intervened.outcomes = [
        x._replace(whole=x.whole.with_leaves(rewrite(x.whole.leaves))) for x in problem.outcomes
    ]
    intervened.symbols = intervened.drawn = intervened.draw_symbols = [*problem.symbols, *symbols]
    if restrictions:
        intervened.restrictions = twin = copy(restrictions)
        twin.conditions = [x._replace(graph=rewrite([x.graph])[0]) for x in restrictions.conditions]
        twin.uses = [x._replace(graph=rewrite([x.graph])[0]) for x in restrictions.uses]
    return intervened


def _graph(problem: Problem, name: str, leaves: list[Tensor]) -> Tensor:
    """Return a Deterministic's graph, spelt as it is within the outcomes' parameters."""
    return rebuild([problem.layout.variable(name)], {x: x for x in ancestors(leaves)}, plain)[0]


def _are_equal(first: Tensor, second: Tensor) -> bool:
    is_like = first.owner and second.owner and first.owner.op == second.owner.op
    return first is second or bool(is_like and equal_computations([first], [second]))


def _shape(problem: Problem, name: str, graph: Tensor) -> tuple[int, ...]:
    """Return the shape that a true value of a Deterministic has, or refuse to set it."""
    if problem.space and used([graph], problem.layout.symbols):
        raise ValueError(
            f"{name!r} differs between the rows of a space, so `truth` cannot list it. Declare the "
            "bandit with a table of arms, or give the unknowns."
        )
    if outcomes := used([graph], [x.symbol for x in problem.outcomes]):
        raise ValueError(
            f"{name!r} follows from the outcome {outcomes[0].name!r}, so it is no truth."
        )
    run = problem.source.example_evaluator([graph], problem.layout.symbols)
    try:
        return run(*problem.values(problem.example_context))[0].shape
    except KeyError:  # The graph has a symbol that is neither an unknown nor an input.
        raise ValueError(f"Each row draws its own {name!r}, so `truth` cannot set it.") from None
