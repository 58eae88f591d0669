"""The keywords that all entry points share, checked once and before any work."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from nnlsfast._backend.base import Backend
from nnlsfast._backend.devices import backend_for
from nnlsfast._solve.methods import registry
from nnlsfast._solve.methods.protocol import Method
from nnlsfast._solve.result import State
from nnlsfast._solve.stopping.base import Check, FunctionRule, Rule
from nnlsfast._terms.data import DataTerm
from nnlsfast._terms.gaussian import Gaussian
from nnlsfast._terms.penalty import Penalty
from nnlsfast._terms.poisson import Poisson
from nnlsfast._util import checks as check

Stop = Literal["auto"] | Rule | Check | Sequence[Rule | Check] | None
Penalties = Penalty | Sequence[Penalty] | None
Callback = Callable[[State], object]

TERMS: dict[str, Callable[[Backend, int], DataTerm]] = {"gaussian": Gaussian, "poisson": Poisson}


@dataclass(frozen=True)
class Settings:
    """How to minimise. Each entry point fills in the `rules` and `max_iter` that are None."""

    method: Method
    options: dict[str, Any]
    penalties: tuple[Penalty, ...]
    noise: str  # "auto" if the data must choose between several
    rules: tuple[Rule, ...] | None
    max_iter: int | None
    device: str
    dtype: np.dtype[Any] | None
    workers: int | None
    progress: bool
    callback: Callback | None

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        method = registry.find(given["method"])
        callback = given["callback"]
        penalties = _checked_penalties(given["penalty"], method)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback={callback!r} cannot be called: pass a function of one argument")
        rules = _checked_rules(given["stop"])
        max_iter = None if given["max_iter"] is None else check.integer(given["max_iter"], "max_iter", 0)
        if rules == () and max_iter is None:
            raise ValueError("stop=None runs exactly max_iter iterations, but max_iter is None: pass a number")
        return cls(
            method,
            registry.checked_options(method, given["options"]),
            penalties,
            _checked_noise(given["noise"], method),
            rules,
            max_iter,
            check.device(given["device"]),
            None if given["dtype"] is None else check.precision(given["dtype"]),
            check.workers(given["workers"]),
            bool(given["progress"]),
            callback,
        )

    def backend(self, dtype: np.dtype[Any]) -> Backend:
        return backend_for(self.device, dtype, self.workers)


def _listed(value: Any) -> tuple[Any, ...]:
    return () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)


def _checked_noise(noise: Any, method: Method) -> str:
    noise = check.choice(noise, ("auto", *TERMS), "noise")
    if noise == "auto":
        return noise if method._scaled else method.noise[0]
    registry.refuse_unless(method, lambda m: noise in m.noise, f"noise={noise!r}")
    return noise


def _checked_penalties(given: Any, method: Method) -> tuple[Penalty, ...]:
    for penalty in (penalties := _listed(given)):
        if not isinstance(penalty, Penalty):
            raise TypeError(f"penalty={penalty!r} is not a penalty: pass one such as Tikhonov(0.1), or a list of them")
        handles = functools.partial(Method._handles, penalty=penalty)
        registry.refuse_unless(method, handles, f"penalty={type(penalty).__name__}")
    return tuple(penalty for penalty in penalties if np.any(penalty.weight))


def _checked_rules(stop: Any) -> tuple[Rule, ...] | None:
    if isinstance(stop, str):
        check.choice(stop, ("auto",), "stop")
        return None
    if not all(isinstance(rule, Rule) or (callable(rule) and not isinstance(rule, type)) for rule in _listed(stop)):
        raise TypeError(
            f"stop={stop!r} is not a stopping rule: pass 'auto', None, a rule such as RelativeChange(1e-6), "
            "a function, or a list of these; max_iter sets the number of iterations"
        )
    return tuple(rule if isinstance(rule, Rule) else FunctionRule(rule) for rule in _listed(stop))
