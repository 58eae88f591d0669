"""What a method is."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from types import MappingProxyType
from typing import Any, Final, Literal

from nnlsfast._solve.iterate import Iterate
from nnlsfast._terms.penalties import BUILT_IN
from nnlsfast._terms.penalty import Penalty
from nnlsfast._util import checks as check

INFEASIBLE: Final = "infeasible"  # yielded by inner iterations that may lie outside the bounds; no rule looks at them
Iterations = Iterator[bool | Literal["infeasible"] | None]


def repeated(f: Iterate, step: Callable[..., Any], *state: float, advances: bool = True) -> Iterations:
    """A method that is one compiled step again and again. The step returns the `state` for the next."""
    compiled = f.compiled(step, advances=advances)
    f.evaluate()
    while True:
        yield None
        state = tuple(compiled(*state))


@dataclass(frozen=True)
class Method:
    """A minimisation method and the problems that it can handle. `method=` accepts one of these."""

    name: str
    summary: str
    citation: str
    iterate: Callable[..., Iterations] = field(repr=False)
    """A generator function of an `Iterate`, whose keyword-only arguments are its options.

    It allocates its vectors and evaluates, then yields at the start and after every iteration. It yields True when
    a termination test of its own is met.
    """
    _: KW_ONLY
    noise: tuple[str, ...] = ("gaussian",)
    """The noise models it handles."""
    penalty: str = "none"
    """The penalties it handles: `"none"`, `"quadratic"` or `"any"`."""
    bounds: bool = True
    """Whether it takes any bounds, rather than only `x >= 0`."""
    signed_operator: bool = True
    """Whether `A` may have negative entries."""
    monotone: bool = True
    """Whether, with its default options, the objective never rises."""
    converges: bool = True
    """Whether it converges to the constrained minimum, rather than only regularising."""
    aliases: tuple[str, ...] = ()
    _takes_a_box: bool = field(default=False, repr=False)  # bounds that allow no negative value, though not others
    _back_projects: bool = field(default=False, repr=False)  # starts from `Aᵀy`, as its paper does
    _scaled: bool = field(default=False, repr=False)  # without `x / V`, Poisson fits are ill-conditioned
    _tiles_match: bool = field(default=True, repr=False)  # equal counts in tiles leave no seams
    _terminates: bool = field(default=False, repr=False)  # decides for itself when a picture is best
    _ignores_bounds: bool = field(default=False, repr=False)  # only its result is projected
    _takes_noise_level: bool = field(default=False, repr=False)  # as its second argument, from `Discrepancy`
    _image_options: tuple[tuple[str, Any], ...] = field(default=(), repr=False)  # its defaults in `deconvolve`

    def __post_init__(self) -> None:
        if not callable(self.iterate):
            raise TypeError(f"iterate={self.iterate!r} cannot be called: pass a generator function")
        check.choice(self.penalty, ("none", "quadratic", "any"), "penalty")
        if not self.noise or not set(self.noise) <= {"gaussian", "poisson"}:
            raise ValueError(f"noise={self.noise!r} is unknown: pass a tuple of 'gaussian', 'poisson' or both")

    @property
    def options(self) -> Mapping[str, Any]:
        """Its options, with their defaults."""
        parameters = inspect.signature(self.iterate).parameters.values()
        return MappingProxyType({p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY})

    @property
    def penalties(self) -> tuple[str, ...]:
        """The names of the built-in penalties that it handles."""
        return tuple(kind.__name__ for kind in BUILT_IN if self._handles(kind))

    def _handles(self, penalty: Penalty | type[Penalty]) -> bool:
        return self.penalty == "any" or (self.penalty == "quadratic" and penalty.quadratic)
