"""Guardrails and budgets, as a user declares them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from math import inf

from pymc_arc.errors import ModelError
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.values import real_number


@dataclass(frozen=True)
class Guardrail:
    """A condition that an arm must probably meet.

    Parameters
    ----------
    condition : callable or str
        A function of model variables, picked by its parameters' names, that is true or false for
        each arm. An outcome's name stands for its mean given the unknowns. It may also name an
        input of the bandit's ``context`` that the model does not have.
    to_win : float
        An arm is recommended only if the condition has at least this posterior chance.
    to_play : float
        An arm is pulled only while the condition has at least this posterior chance.

    Examples
    --------
    >>> often = arc.Guardrail(lambda y: y > 0.2)
    >>> guarded = arc.Bandit(model, "arm", outcome="y", guardrails=[often])
    >>> guarded.summary()["p_safe"].round(1).tolist()
    [0.8, 0.8, 0.8]
    """

    condition: Callable[..., Tensor] | str
    _: KW_ONLY
    to_win: float = 0.95
    to_play: float = 0.05

    def __post_init__(self) -> None:
        _require_function(self.condition, "A guardrail's `condition`")
        _require_number(self.to_win, "to_win", 1)
        _require_number(self.to_play, "to_play", 1)


@dataclass(frozen=True)
class Budget:
    """Something that pulls use up, such as stock or money.

    Parameters
    ----------
    use : callable or str
        What a pull uses, as a function of its outcomes and inputs, which are picked by name.
    total : float
        How much there is for all the pulls in the bandit's ``history``, and all those to come.

    Examples
    --------
    >>> stock = {"stock": arc.Budget(lambda y: y, 25)}
    >>> shop = arc.Bandit(model, "arm", outcome="y", horizon=100, budgets=stock)
    >>> shop.update("a", 1)
    >>> shop.remaining.to_dict()
    {'stock': 24.0}
    """

    use: Callable[..., Tensor] | str
    total: float

    def __post_init__(self) -> None:
        _require_function(self.use, "A budget's `use`")
        if isinstance(self.total, float) and self.total == inf:
            raise ModelError("A budget's `total` must be finite. For no limit, leave it out.")
        _require_number(self.total, "total", inf)


def _require_function(given: object, what: str) -> None:
    if not (callable(given) or isinstance(given, str)):
        raise ModelError(
            f"{what} must be a function of model variables, or the name of one; got {given!r}."
        )


def _require_number(given: object, name: str, most: float) -> None:
    try:
        real_number(given, name, 0, most, closed=True)
    except ValueError as error:
        raise ModelError(str(error)) from None


def checked_guardrails(given: object) -> tuple[Guardrail, ...]:
    """Check the argument ``guardrails``, which may be None, one guardrail or a list of them."""
    if given is None:
        return ()
    listed = [given] if isinstance(given, Guardrail) else given
    if not isinstance(listed, Sequence) or not all(isinstance(x, Guardrail) for x in listed):
        raise ModelError("`guardrails` must be a list, with an arc.Guardrail round each condition.")
    return tuple(listed)


def checked_budgets(given: object) -> tuple[tuple[str, Budget], ...]:
    """Check the argument ``budgets``, and return each budget after its name."""
    named = {} if given is None else given
    if not isinstance(named, Mapping) or not all(
        isinstance(name, str) and isinstance(x, Budget) for name, x in named.items()
    ):
        raise ModelError(
            "`budgets` must be a dict of arc.Budget by name, as in {'stock': arc.Budget(use, 250)}."
        )
    return tuple(named.items())
