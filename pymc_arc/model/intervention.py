"""A problem in which some Deterministics are set, as in a world that the model cannot hold."""

from collections.abc import Collection, Sequence
from copy import copy
from functools import partial

import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.graph.basic import equal_computations

from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import rebuild, substitute, used
from pymc_arc.graphs.spelling import plain
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.problem import Problem


def with_set(problem: Problem, names: Sequence[str], given: Collection[str]) -> Problem:
    """Return one whose ``symbols`` end with one for each of these. It serves only to simulate.

    ``given`` are all the names that have true values.
    """
    own = problem.restrictions
    leaves = [x for outcome in problem.outcomes for x in outcome.whole.leaves]
    bound = [x.graph for x in own.conditions] + [x.graph for x in own.uses] if own else []
    swaps: dict[Tensor, Tensor] = {}
    symbols = []
    for name in names:
        graph = _graph(problem, name, leaves)
        symbols.append(pt.tensor(name, dtype=graph.dtype, shape=_shape(problem, name, graph)))
        same = [x for x in ancestors([*leaves, problem.reward, *bound]) if _are_equal(x, graph)]
        swaps |= dict.fromkeys(same, symbols[-1])
    rewrite = partial(substitute, replacements=swaps)
    for name, symbol in zip(names, symbols):
        if not used(rewrite(leaves), [symbol]):
            raise ValueError(
                f"`truth` sets {name!r}, from which no outcome is drawn. Set the Deterministic "
                "that the likelihood takes, or write the likelihood with this one."
            )
    judging, parents = rewrite([problem.reward, *bound]), used([*swaps], problem.symbols)
    for x in used(judging, parents):
        if x.name not in given and not used(rewrite(leaves), [x]):
            raise ValueError(
                f"The reward or a guardrail takes {x.name!r}, which has no true value once `truth` "
                f"sets {list(names)}. Write it with what is set, or give {x.name!r} as well."
            )
    found = problem.with_reward(*rewrite([problem.reward]))
    found.outcomes = [
        x._replace(whole=x.whole.with_leaves(rewrite(x.whole.leaves))) for x in problem.outcomes
    ]
    found.symbols = found.drawn = found._drawn = [*problem.symbols, *symbols]
    if own:
        found.restrictions = twin = copy(own)
        twin.conditions = [x._replace(graph=rewrite([x.graph])[0]) for x in own.conditions]
        twin.uses = [x._replace(graph=rewrite([x.graph])[0]) for x in own.uses]
    return found


def _graph(problem: Problem, name: str, leaves: list[Tensor]) -> Tensor:
    return rebuild([problem.layout.variable(name)], {x: x for x in ancestors(leaves)}, plain)[0]


def _are_equal(first: Tensor, second: Tensor) -> bool:
    is_like = first.owner and second.owner and first.owner.op == second.owner.op
    return first is second or bool(is_like and equal_computations([first], [second]))


def _shape(problem: Problem, name: str, graph: Tensor) -> tuple[int, ...]:
    if problem.space and used([graph], problem.layout.symbols):
        raise ValueError(
            f"{name!r} differs between the rows of a space, so `truth` cannot list it. Declare the "
            "bandit with a table of arms, or give the unknowns."
        )
    if outcomes := used([graph], [x.symbol for x in problem.outcomes]):
        raise ValueError(
            f"{name!r} follows from the outcome {outcomes[0].name!r}, so it is no truth."
        )
    given = problem.source.example_latents([graph])
    given |= dict(zip(problem.layout.symbols, problem.values(problem.example_context)))
    try:
        return evaluate(graph, given=given)[0].shape
    except KeyError:
        raise ValueError(f"Each row draws its own {name!r}, so `truth` cannot set it.") from None
