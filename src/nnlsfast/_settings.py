"""The keywords that all entry points share, checked once and before any work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from nnlsfast import _checks as check
from nnlsfast._backend import devices
from nnlsfast._backend.base import Backend
from nnlsfast._backend.cpu import CpuBackend
from nnlsfast._methods import catalogue
from nnlsfast._methods.protocol import Method
from nnlsfast._result import State
from nnlsfast._stopping import Rule
from nnlsfast._terms.gaussian import Gaussian
from nnlsfast._terms.penalties import Penalty
from nnlsfast._terms.poisson import Poisson

Stop = Literal["auto"] | Rule | Sequence[Rule] | None
Callback = Callable[[State], object]

TERMS = {"gaussian": Gaussian, "poisson": Poisson}


@dataclass(frozen=True)
class Settings:
    method: Method
    options: dict[str, Any]
    penalty: Penalty | None
    rules: tuple[Rule, ...] | None  # None for "auto"
    max_iter: int | None
    device: str
    dtype: np.dtype[Any] | None
    workers: int | None
    progress: bool
    callback: Callback | None

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        method, penalty, callback = catalogue.find(given["method"]), given["penalty"], given["callback"]
        if penalty is not None:
            if not isinstance(penalty, Penalty):
                raise TypeError(f"penalty={penalty!r} is not a penalty: pass Tikhonov, L1 or EdgePreserving")
            kind = type(penalty).__name__
            catalogue.refuse_unless(method, lambda m: kind in m.penalties, f"penalty={kind}")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback={callback!r} cannot be called: pass a function of one argument")
        rules = _checked_rules(given["stop"])
        max_iter = None if given["max_iter"] is None else check.integer(given["max_iter"], "max_iter", 0)
        if rules == () and max_iter is None:
            raise ValueError("stop=None runs exactly max_iter iterations, but max_iter is None: pass a number")
        return cls(
            method,
            catalogue.checked_options(method, given["options"]),
            penalty if penalty and penalty.weight else None,
            rules,
            max_iter,
            check.device(given["device"]),
            None if given["dtype"] is None else check.precision(given["dtype"]),
            check.workers(given["workers"]),
            bool(given["progress"]),
            callback,
        )

    def checked_noise(self, noise: Any) -> str:
        """A noise model that the method handles, or `"auto"` if the data must choose between several."""
        noise = check.choice(noise, ("auto", *TERMS), "noise")
        if noise == "auto":
            return noise if self.method._scaled else self.method.noise[0]
        catalogue.refuse_unless(self.method, lambda m: noise in m.noise, f"noise={noise!r}")
        return noise

    def backend(self, dtype: np.dtype[Any]) -> Backend:
        return CpuBackend(dtype, self.workers) if self.device == "cpu" else devices.cuda().CudaBackend(dtype)


def _checked_rules(stop: Any) -> tuple[Rule, ...] | None:
    if isinstance(stop, str):
        check.choice(stop, ("auto",), "stop")
        return None
    rules = () if stop is None else tuple(stop) if isinstance(stop, list | tuple) else (stop,)
    if not all(isinstance(rule, Rule) for rule in rules):
        raise TypeError(
            f"stop={stop!r} is not a stopping rule: pass 'auto', None, a rule such as RelativeChange(1e-6), "
            "or a list of rules; max_iter sets the number of iterations"
        )
    return rules
