"""What a method is.

A method is a generator function of an `Objective`, with its options as keyword arguments. It borrows its
buffers, calls `f.evaluate()`, yields once, and then yields after every iteration, for ever. It yields True
when a termination test of its own is met.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

Iterations = Iterator[bool | None]


@dataclass(frozen=True)
class Method:
    """A description of a method, as found in `nnlsfast.methods`."""

    name: str
    summary: str
    citation: str
    _iterate: Callable[..., Iterations] = field(repr=False)
    noise: tuple[str, ...] = ("gaussian",)
    """The noise models it handles."""
    penalties: tuple[str, ...] = ()
    """The names of the penalties it handles."""
    bounds: bool = True
    """Whether it takes any bounds, rather than only `x >= 0`."""
    signed_operator: bool = True
    """Whether `A` may have negative entries."""
    monotone: bool = True
    """Whether, with its default options, the objective never rises."""
    converges: bool = True
    """Whether it converges to the constrained minimum, rather than only regularising."""
    aliases: tuple[str, ...] = ()
    _back_projects: bool = field(default=False, repr=False)  # starts from `Aᵀy`, as its paper does
    _scaled: bool = field(default=False, repr=False)  # without `x / V`, Poisson fits are ill-conditioned
    _tiles_match: bool = field(default=True, repr=False)  # its steps are fixed, or can be repeated elsewhere
    _terminates: bool = field(default=False, repr=False)  # decides for itself when a picture is best

    @property
    def options(self) -> Mapping[str, Any]:
        """Its options, with their defaults."""
        parameters = inspect.signature(self._iterate).parameters.values()
        return MappingProxyType({p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY})
