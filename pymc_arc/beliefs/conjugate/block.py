"""What a conjugate family provides: one independent block of the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.errors import ModelError
from pymc_arc.graphs.expectation import Atom
from pymc_arc.graphs.interpreter import evaluate
from pymc_arc.graphs.rebuild import Tensor, used
from pymc_arc.model.arms import Arms
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.source import Latent

Design: TypeAlias = tuple[Any, ...]  # Arrays, or symbols for them, with rows on the first axis.


class Term:
    """A likelihood: of an outcome at any rows, or of data that the model already observes."""

    def __init__(
        self,
        name: str,
        distribution: Distribution,
        inputs: Sequence[Tensor],
        context: Sequence[Tensor],
        example: tuple[list[np.ndarray], int],
        crosswise: np.ndarray | None = None,
    ) -> None:
        self.name, self.distribution = name, distribution
        self.op, self.parts, self.shape = distribution.op, distribution.parts, distribution.shape
        self.inputs, self.context = list(inputs), list(context)
        self.example = example  # Values of the inputs, and their number of rows.
        self.crosswise = crosswise  # The covariance of the noise between arms, if there is any.

    def require_known(self, graph: Tensor, latents: Sequence[Latent], what: str) -> None:
        if unknown := used([graph], [x.symbol for x in latents]):
            raise Declined(f"the {what} of {self.name!r} depends on {unknown[0].name!r}")


class Observations(NamedTuple):
    """Rows of one term's outcome."""

    design: Design
    take: np.ndarray  # Each observation's row of the design.
    y: np.ndarray
    weight: np.ndarray
    arm: np.ndarray
    pull: np.ndarray


class Block(ABC):
    """A conjugate posterior over some latents. Its constructor raises ``Declined`` if the
    latents and terms are not of its family. Its m is a vector.
    """

    description: str
    prior: State
    gaussian = False  # Whether m and d are the mean and covariance of a Gaussian.

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        self.latents, self.terms = list(latents), list(terms)
        self.symbols = [x.symbol for x in latents]

    @classmethod
    @abstractmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        """Whether the priors look like this family's, so that its reason to decline matters."""

    @abstractmethod
    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        """The numbers that tie some rows of a term to the latents."""

    @abstractmethod
    def absorb(self, state: State, term: Term, observations: Observations) -> State: ...

    @abstractmethod
    def forget(self, state: State, start: State, keep: float) -> State: ...

    @abstractmethod
    def relaxed(self, m: Tensor, d: Tensor, start: State, keep: float) -> tuple[Tensor, Tensor]:
        """``forget`` as a graph."""

    @abstractmethod
    def coordinates(self, state: State) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Design) -> Atom:
        """The distribution of a term's outcome, with the latents integrated out."""

    def means(self, m: Tensor, d: Tensor) -> list[Tensor | None]:
        """Each latent's mean. Here m is simply those, joined."""
        return list(self.unflatten(m))

    @abstractmethod
    def loadings(self, state: State, slopes: np.ndarray) -> np.ndarray:
        """Rows of derivatives in m, as derivatives in a standard normal z."""

    @abstractmethod
    def evidence(self, state: State, designs: dict[Term, Design], arms: Arms) -> np.ndarray:
        """What a pull of each arm tells of z, as in ``Coupled``."""

    @abstractmethod
    def dynamics(
        self, m: Tensor, d: Tensor, designs: dict[Term, Design], arms: Arms
    ) -> tuple[Tensor, Tensor]:
        """The graphs of σσᵀ and b."""

    @property
    @abstractmethod
    def randomness(self) -> int:
        """How many uniform numbers make one draw."""

    @abstractmethod
    def draw(self, state: State, uniform: np.ndarray) -> list[np.ndarray]:
        """Each latent's draws, by inverting distribution functions at rows of uniform numbers."""

    def unflatten(self, flat: Any, latents: Sequence[Latent] | None = None) -> list[Any]:
        """Split the last axis of an array or a graph into the latents' shapes."""
        parts, start = [], 0
        for latent in latents or self.latents:
            piece = flat[..., start : start + latent.size]
            parts.append(piece.reshape((*tuple(flat.shape)[:-1], *latent.shape)))
            start += latent.size
        return parts


def all_are(latents: Sequence[Latent], families: Any) -> bool:
    return all(isinstance(x.prior.owner.op, families) for x in latents)


def prior_parameters(latent: Latent) -> list[Tensor]:
    return list(latent.prior.owner.op.dist_params(latent.prior.owner))


def fixed_parameters(latent: Latent, latents: Sequence[Latent]) -> list[np.ndarray]:
    """The values of a prior's parameters, each at the latent's full shape."""
    graphs = prior_parameters(latent)
    if parents := used(graphs, [x.symbol for x in latents]):
        raise Declined(f"the prior of {latent.name!r} depends on {parents[0].name!r}")
    return [np.broadcast_to(x, latent.shape).astype(float) for x in evaluate(*graphs)]


def require_positive(latent: Latent, *values: np.ndarray) -> None:
    if not all(np.all((x > 0) & np.isfinite(x)) for x in values):
        raise ModelError(f"The prior of {latent.name!r} needs positive, finite parameters.")
