"""A rule is an immutable description; a watch is its state during one run."""

from abc import ABC, abstractmethod
from typing import ClassVar

from nnlsfast._objective import Objective


class Watch(ABC):
    @abstractmethod
    def verdict(self, nit: int) -> str | None:
        """The reason to stop at this feasible iterate, or None to go on."""

    def go_back(self) -> int | None:
        """Put the best iterate seen into the objective, and return its number, if the rule keeps one."""
        return None


class Rule(ABC):
    _needs_convolution: ClassVar[bool] = False

    @abstractmethod
    def _watch(self, f: Objective) -> Watch:
        """Begin a run. The data are loaded, but the objective is not yet evaluated."""
