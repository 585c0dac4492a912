"""Read the numbers that tie the parameters of a likelihood to independent latents."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.block import Term
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.coefficients import Coefficients, Selection
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.structure import degree, mixes, nonlinearity, only_moves
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.source import Latent

_ROUNDING = 1e-14  # A scale that is this near to 1 differs from it only by rounding.


class ElementReader:
    """Reads a parameter each of whose elements depends on just one element of some latents.

    That is ``scale * element ** power``, or ``offset + scale * element`` if ``power`` is None.
    Anything else raises ``Declined``, with ``what`` as the parameter's name.
    """

    def __init__(
        self, term: Term, graph: Tensor, symbols: Sequence[Tensor], power: float | None, what: str
    ) -> None:
        names = ", ".join(repr(x.name) for x in symbols)
        self._reason = (
            f"the {what} of {term.name!r} is not a known multiple of one element of {names}"
        )
        if power is None and (operation := nonlinearity(graph, symbols)):
            raise Declined(
                f"the {what} of {term.name!r} is not affine in {names}: it uses {operation}"
            )
        has_other_power = power is not None and degree(graph, symbols) != power
        if has_other_power or mixes(graph, symbols, term.context):
            raise Declined(self._reason)
        self._coefficients = Coefficients(graph, symbols, term.inputs)
        self._power = power

    def __call__(self, values: Sequence[np.ndarray], shape: tuple[int, ...]) -> Selection:
        if (selection := self._coefficients.selection(values, shape, self._power)) is None:
            raise Declined(self._reason)
        return selection


class KnownReader:
    """Reads a parameter of a term that depends on no latent."""

    def __init__(
        self, term: Term, graph: Tensor | float, latents: Sequence[Latent], what: str
    ) -> None:
        term.require_known(pt.as_tensor(graph), latents, what)
        self._run = Program(term.inputs, [pt.as_tensor(graph)])

    def __call__(self, values: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self._run(*values)[0], shape).astype(float)


class TrialsReader:
    """Reads a term of repeated trials: their probability, and a known number, which may be one.

    That number is of what is ``counted``: the trials, or the successes at which they stop.
    """

    def __init__(self, term: Term, latents: Sequence[Latent], counted: str = "trials") -> None:
        *number, p = term.parts
        symbols = [x.symbol for x in latents]
        if used([p], term.context) and not only_moves(p, symbols):
            raise Declined(f"the context changes the probability of {term.name!r}")
        what = f"number of {counted}"
        self.number = KnownReader(term, number[0] if number else 1.0, latents, what)
        self._name = term.name
        self._select = ElementReader(term, p, symbols, 1.0, "probability")

    def places(self, values: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Return, for each probability, its position among the latents' elements."""
        selection = self._select(values, shape)
        if (np.abs(selection.scale - 1) > _ROUNDING).any():
            raise Declined(f"the probability of {self._name!r} is a latent scaled by a number")
        return selection.place
