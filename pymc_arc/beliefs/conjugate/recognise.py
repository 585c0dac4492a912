"""Split a model into independent blocks, and find the conjugate family of each."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pymc_arc.beliefs.conjugate.beta import Beta
from pymc_arc.beliefs.conjugate.beta_waiting import BetaWaiting
from pymc_arc.beliefs.conjugate.block import Block, Term
from pymc_arc.beliefs.conjugate.dirichlet import Dirichlet
from pymc_arc.beliefs.conjugate.gamma import GammaPoisson, GammaWaiting
from pymc_arc.beliefs.conjugate.gaussian import Gaussian
from pymc_arc.beliefs.conjugate.normal import Normal
from pymc_arc.beliefs.conjugate.normal_inverse_gamma import NormalInverseGamma
from pymc_arc.beliefs.conjugate.scaled_gaussian import ScaledGaussian
from pymc_arc.beliefs.drift import DIFFUSIONS
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.problem import Problem
from pymc_arc.model.source import Latent

# In the order tried, so a family comes before any more general one that would also accept it.
# A new one goes last: a saved state does not name its family, so no model may pass to another.
FAMILIES: list[type[Block]] = [
    Normal,
    Gaussian,
    Beta,
    GammaWaiting,
    GammaPoisson,
    Dirichlet,
    NormalInverseGamma,
    ScaledGaussian,
    BetaWaiting,
]


def outcome_terms(problem: Problem) -> list[Term]:
    """Return the likelihood of each outcome, at any rows."""
    layout = problem.layout
    count = problem.arms.count
    context = layout.varying_symbols
    example = problem.every_arm(problem.example_context)
    terms = []
    for outcome in problem.outcomes:
        crosswise = layout.shared_noise.get(outcome.name)
        if crosswise is not None:
            if used([crosswise], [*problem.symbols, *layout.symbols]):
                raise Declined(f"the covariance of {outcome.name!r} is not a constant")
            [crosswise] = evaluate(crosswise)
        terms.append(
            Term(outcome.name, outcome.rows, layout.row_symbols, context, example, count, crosswise)
        )
    return terms


def existing_terms(problem: Problem) -> dict[Term, np.ndarray]:
    """Return the likelihood of each variable that the model already observes, with its values."""
    terms = {}
    for name, values in problem.source.observed.items():
        if (existing := problem.observed_distribution(name)) is None:
            raise Declined(f"no conjugate family has the distribution of {name!r}")
        distribution, rows = existing
        if values.size:
            terms[Term(name, distribution, [], [], [], len(rows))] = rows
    return terms


def recognise(problem: Problem, terms: Sequence[Term], drift: str | None) -> list[Block]:
    """Return the blocks of a conjugate model, or raise ``Declined``.

    ``drift`` is "diagonal" or "full" under a LinearDrift. That needs all the latents to be one
    Gaussian block, and a dense one if it is full.
    """
    source = problem.source
    diffuses = drift in DIFFUSIONS
    for potential in source.model.potentials:
        raise Declined(f"the model has a Potential, {potential.name!r}")
    for latent in problem.latents:
        if latent.constrained:
            transform = source.model.rvs_to_transforms[source.model[latent.name]].name
            raise Declined(f"the {transform} transform constrains {latent.name!r}")
    if problem.chained:
        raise Declined("one outcome depends on another")
    families = [x for x in FAMILIES if x.gaussian or not diffuses]
    if drift == "full":
        families = [Gaussian]
    # Latents are in one block if a prior, a likelihood or the drift ties them together.
    uses = {term: used(term.distribution.leaves, problem.symbols) for term in terms}
    ties = [[*used([x.prior], problem.symbols), x.symbol] for x in problem.latents]
    ties += uses.values()
    if diffuses:
        ties.append(problem.symbols)
    groups = DisjointSet(problem.symbols)
    for symbols in ties:
        for other in symbols[1:]:
            groups.merge(symbols[0], other)
    blocks = []
    for root in dict.fromkeys(groups[x] for x in problem.symbols):
        latents = [x for x in problem.latents if groups[x.symbol] is root]
        informing = [term for term in terms if uses[term] and groups[uses[term][0]] is root]
        blocks.append(_block(latents, informing, families))
    return blocks


def _block(latents: list[Latent], terms: list[Term], families: Sequence[type[Block]]) -> Block:
    """Return a block of the first family that fits, or decline with the last one's reason."""
    priors = (f"{x.name!r} ({type(x.prior.owner.op).__name__.removesuffix('RV')})" for x in latents)
    reason = f"no conjugate family has the priors {', '.join(priors)}"
    for family in families:
        if family.claims(latents, terms):
            try:
                block = family(latents, terms)
                for term in terms:
                    block.design(term, term.example, term.example_rows)
            except Declined as declined:
                reason = str(declined)
            else:
                return block
    raise Declined(reason)
