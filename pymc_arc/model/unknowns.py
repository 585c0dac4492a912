"""Find which of a model's unobserved variables a bandit has to learn."""

from collections.abc import Sequence

from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.layout import Layout
from pymc_arc.model.source import Latent, Source


def relevant_latents(source: Source, layout: Layout, graphs: Sequence[Tensor]) -> list[Latent]:
    """Return the unknowns on which some graphs or the model's own evidence depend, parents first.

    The graphs are the outcomes' parameters and the reward.
    """
    needed = set(ancestors([*_evidence(source, layout), *graphs]))
    latents = []
    for name in reversed(source.distributions):
        if name not in source.observed and source.symbols[name] in needed:
            if name in layout.outcomes:
                raise ModelError(
                    f"The outcome {name!r} is a parent of data, a Potential or another "
                    "unknown. An outcome must be something that only a pull shows."
                )
            latents.append(source.latent(name))
            needed.update(ancestors([source.distributions[name]]))
    return latents[::-1]


def _evidence(source: Source, layout: Layout) -> list[Tensor]:
    """Return the graphs through which the model tells of its unknowns before any pull."""
    model = source.model
    graphs = [source.distributions[x] for x in source.observed] + source.read(model.potentials)
    # A transform that constrains a variable tells of its parents, as censoring does.
    for latent in (source.latent(x.name) for x in model.free_RVs if x.name not in layout.outcomes):
        if latent.constrained and used([latent.prior], source.symbols.values()):
            graphs.append(latent.symbol)
    # A process at a new row is conditioned on its values at the model's own rows.
    for written in (x.written for x in layout.processes):
        graphs.append(written.covariance)
        if written.form != "marginal":
            graphs.append(source.symbols[written.variable])
    return graphs
