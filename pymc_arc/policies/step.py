"""Join ARC's rule to a belief's graph, so that a decision is one call of compiled code."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_arc.beliefs.factors import Factors
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.graphs.kernel import Kernel
from pymc_arc.graphs.program import DEAR, scalar_input
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.observations import Context
from pymc_arc.policies import rule
from pymc_arc.policies.choice import select
from pymc_arc.policies.curvature import LEAST_Y
from pymc_arc.policies.premium import general
from pymc_arc.policies.protocol import View
from pymc_arc.policies.smooth_max import SmoothMax
from pymc_arc.policies.worth import Worth

# Up to this many rows of evidence, or twice the number of unknowns, a K by K product is quicker
# than summing over the arms first. It is a round number, and changes results by rounding alone.
_FEW_ROWS = 64

# The fields of ``rule.Inputs`` that every decision has, in the order in which a kernel takes them.
# Those that only some decisions have are called *extras*, and go by name.
_USUAL_NUMBERS = ("played", "horizon", "unknowns", "noise", "discount", "doubt", "floor")
USUAL_INPUTS = ("pending", "allowed", "recent_masks", *_USUAL_NUMBERS)

# Places in the first result of a kernel: the arm drawn, its probability, and where arrays start.
ARM, CHANCE, BY_ARM = range(3)


def rule_inputs(named: Mapping[str, Tensor | None]) -> rule.Inputs:
    """Return the rule's inputs from a flat mapping, which may hold the fields of a ``Worth``."""
    worth = {name: x for name, x in named.items() if name in Worth._fields}
    others = {name: x for name, x in named.items() if name not in worth}
    return rule.Inputs(**others, worth=Worth(**worth) if worth else None)


def decision_kernel(
    factors: Factors, options: rule.Options, view: View, extras: Mapping[str, ArrayOrTensor]
) -> Kernel:
    """Return the kernel that makes a decision, at this view and at others of the same form.

    It takes the factors' inputs, a uniform random number, the usual inputs and then the extras.

    Each array that comes back from compiled code costs a good part of a round, so the results are
    packed into one: the arm drawn, its probability, and then f, W L and the probabilities of all
    the arms. With contexts, a second array is the information of the pull. Simulated runs get only
    the arm and its probability.
    """
    problem = view.knowledge.belief.problem
    may_have_pending, by_run = view.backlog.kind
    pending = pt.dmatrix() if problem.context_width else pt.dvector()
    allowed, recent_masks = pt.vector(dtype="bool"), pt.matrix(dtype="bool")

    # Each input is a pair: the symbol that the kernel takes, and the tensor that the rule uses.
    uniform_symbol, uniform = scalar_input("float64")
    pairs = {
        "pending": (pending, pending if may_have_pending else None),
        "allowed": (allowed, allowed),
        "recent_masks": (recent_masks, recent_masks),
        **{name: scalar_input("float64") for name in _USUAL_NUMBERS},
        **{name: _extra_input(name, value) for name, value in extras.items()},
    }
    inputs = rule_inputs({name: tensor for name, (_, tensor) in pairs.items()})

    arms = factors.arms
    few_rows = problem.arms.count * factors.rows <= max(_FEW_ROWS, 2 * problem.unknown_count)
    options = options._replace(in_space=bool(problem.space))
    decided = rule.decide(arms, inputs, options, rule.Arrangement(few_rows, by_run))
    arm = select(decided.probability, uniform)
    drawn = pt.stack([arm.astype("float64"), decided.probability[arm]])
    if by_run:
        outputs = [drawn]
    else:
        outputs = [pt.concatenate([drawn, decided.f, decided.premium, decided.probability])]
        if problem.context_width:
            assert isinstance(arms, Coupled) and arms.information is not None
            outputs.append(arms.information[arm])
    return factors.kernel([uniform_symbol, *(symbol for symbol, _ in pairs.values())], outputs)


def _extra_input(name: str, value: ArrayOrTensor) -> tuple[Tensor, Tensor]:
    """Return the symbol for an extra input, and the same as a tensor.

    The values of the four that are named here may have an axis of runs, which the graph does not.
    """
    if name == "temperature":
        return scalar_input("float64")
    if name == "contexts":
        symbol = pt.dmatrix()
    elif name in ("survival", "full_L"):
        symbol = pt.tensor(dtype="float64", shape=(1 if value.shape[-1] == 1 else None,))
    else:
        symbol = pt.tensor(dtype=value.dtype.name, shape=(None,) * value.ndim)
    return symbol, symbol


def full_L_kernel(knowledge: Knowledge, context: Context, smooth_max: SmoothMax) -> Kernel | None:
    """Return the kernel from (m, d, λ, the allowed arms) to the paper's L in full.

    It is None if that equals the short form, or if the belief does not have it in closed form.
    """
    belief, coordinates = knowledge.belief, knowledge.belief.coordinates
    if not coordinates.is_exact or (knowledge.drift is None and coordinates.first_order_cancels):
        return None

    def make() -> Kernel:
        dynamics = knowledge.dense(context)
        temperature_symbol, temperature = scalar_input("float64")
        f, allowed = dynamics.f, pt.vector(dtype="bool")
        # An arm that is not allowed is put so far behind all the others that it counts for nothing.
        behind = f.max() - f.min() - np.float64(LEAST_Y) * temperature
        handicap = disconnected_grad(behind * ~allowed)
        L = general(dynamics._replace(f=f - handicap), temperature, smooth_max)
        # The graph holds this context's numbers, and these arms'. There may be too many to compile.
        mode = False if context or belief.problem.space else belief.compiler.mode
        return Kernel(([dynamics.m, dynamics.d, temperature_symbol, allowed], [L]), mode, DEAR)

    return belief.derived.get((context, smooth_max), make)
