"""Join the rule to a belief's graph, so that a decision is one call of compiled code."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_arc.beliefs.factors import Factors
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.graphs.kernel import Kernel
from pymc_arc.graphs.program import DEAR, number
from pymc_arc.model.observations import Context
from pymc_arc.policies import rule
from pymc_arc.policies.choice import select
from pymc_arc.policies.premium import FAR, general
from pymc_arc.policies.protocol import View
from pymc_arc.policies.smooth_max import SmoothMax

_FEW = 64  # Up to so many rows of evidence, or twice the unknowns, a K by K product is quicker.
ARM, CHANCE, BY_ARM = range(3)  # Places in the first result of a step.


def step(factors: Factors, options: rule.Options, view: View, extras: Mapping[str, Any]) -> Kernel:
    """Return the kernel that decides, at views like this one.

    It takes the factors' inputs, a uniform number, the rule's usual ``Inputs``, and the ``extras``.
    An array that comes back from compiled code costs a good part of a round, so there is just one:
    the arm drawn, its probability, and then every arm's f, W L and probability. With contexts, a
    second is the information of the pull. Simulated runs get just the first two numbers.
    """
    problem, (waits, by_run) = view.knowledge.belief.problem, view.backlog.kind
    pending = pt.dmatrix() if problem.context_width else pt.dvector()
    arrays = [pending, pt.vector(dtype="bool"), pt.matrix(dtype="bool")]
    (given_uniform, uniform), (given, numbers) = number("float64"), _numbers(rule.NUMBERS)
    more = {name: _symbol(name, x) for name, x in extras.items()}
    inputs = rule.Inputs(pending if waits else None, *arrays[1:], *numbers, **more)
    few = problem.arms.count * factors.rows <= max(_FEW, 2 * problem.unknowns)
    arms: Any = factors.arms
    options = options._replace(crowded=bool(problem.space))
    found = rule.decide(arms, inputs, options, rule.Layout(few, by_run))
    arm = select(found.probability, uniform)
    drawn = pt.stack([arm.astype("float64"), found.probability[arm]])
    outputs = [drawn]
    if not by_run:
        outputs = [pt.concatenate([drawn, found.f, found.premium, found.probability])]
        outputs += [arms.information[arm]] if problem.context_width else []
    return factors.kernel([given_uniform, *arrays, *given, *more.values()], outputs)


def _symbol(name: str, x: np.ndarray) -> Any:
    """The first three may have an axis of runs, which the graph does not."""
    if name == "contexts":
        return pt.dmatrix()
    if name in ("survival", "definition"):
        return pt.tensor(dtype="float64", shape=(1 if x.shape[-1] == 1 else None,))
    return pt.tensor(dtype=x.dtype.name, shape=(None,) * x.ndim)


def _numbers(count: int) -> tuple[Sequence[Any], ...]:
    return tuple(zip(*(number("float64") for _ in range(count))))


def definition(knowledge: Knowledge, context: Context, smooth_max: SmoothMax) -> Kernel | None:
    """Return the kernel from m, d, λ and the allowed arms to the paper's L in full; or None, if
    that is just the short form, or the belief does not have it in closed form.
    """
    belief, coordinates = knowledge.belief, knowledge.belief.coordinates
    if not coordinates.is_exact or (knowledge.drift is None and coordinates.first_order_cancels):
        return None

    def make() -> Kernel:
        dynamics, (given, width) = knowledge.dense(context), number("float64")
        f, allowed = dynamics.f, pt.vector(dtype="bool")
        handicap = disconnected_grad((f.max() - f.min() - np.float64(FAR) * width) * ~allowed)
        gain = general(dynamics._replace(f=f - handicap), width, smooth_max)
        # The graph holds this context's numbers, and these arms'. There may be too many to compile.
        mode = False if context or belief.problem.space else belief.compiler.mode
        return Kernel(([dynamics.m, dynamics.d, given, allowed], [gain]), mode, DEAR)

    return belief.derived.get((context, smooth_max), make)
