"""A rule is an immutable description; a check is its state during one run."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from nnlsfast._solve.result import State
from nnlsfast._terms.data import DataTerm

Check = Callable[[State], Any]


class Rule(ABC):
    """The base class for a stopping rule that keeps state during a run, or that needs the iterate's vectors."""

    _needs_convolution: ClassVar[bool] = False

    @abstractmethod
    def start(self, f: Any) -> Check:
        """Begin a run on the `Iterate` `f`, which has not been evaluated yet.

        Return a function of the kind that `stop=` takes. It is called at the start and after each iteration, and stops
        the run by returning True or a message.
        """

    def _noise_level(self, term: DataTerm) -> float:
        """What the data term would be at the truth, if the rule knows."""
        return 0.0


class KeepsBest(ABC):
    """A check that runs past the best iterate, and returns to it."""

    @abstractmethod
    def go_back(self) -> int | None:
        """Put the best iterate back into `x`, and return its number, unless it is the last."""


@dataclass(frozen=True, repr=False)
class FunctionRule(Rule):
    """A user's function as a rule."""

    function: Check

    def start(self, f: Any) -> Check:
        return self.function

    def __repr__(self) -> str:
        """The same in every process, so that a tiled run can resume."""
        return getattr(self.function, "__qualname__", type(self.function).__qualname__)
