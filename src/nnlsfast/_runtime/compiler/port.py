"""Make a function for a device from its source, and from that of the internal functions and primitives it calls."""

from collections.abc import Callable, Mapping
from types import FunctionType, ModuleType
from typing import Any

from nnlsfast._runtime import language


class Port:
    """`stand_ins` replaces global names. `finish(copy, source)` compiles a copy whose callees are already compiled."""

    def __init__(self, stand_ins: Mapping[str, Any], finish: Callable[[Any, Any], Any]) -> None:
        self._stand_ins = stand_ins
        self._finish = finish
        self._ported: dict[Any, Any] = {}

    def __call__(self, source: Any) -> Any:
        if source not in self._ported:
            names = tuple(name for name in source.__code__.co_names if name != source.__name__)  # an attribute's
            scope = {**source.__globals__, **self._translated(source.__globals__, names)}
            copy = FunctionType(source.__code__, scope, source.__name__, closure=source.__closure__)
            copy.__qualname__ = source.__qualname__
            self._ported[source] = self._finish(copy, source)
        return self._ported[source]

    def _translated(self, scope: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name in scope.keys() & names:
            value = scope[name]
            if name in self._stand_ins:
                found[name] = self(other) if callable(other := self._stand_ins[name]) else other
            elif isinstance(value, FunctionType) and (value in language.compiled_only or value in language.primitives):
                found[name] = self(value)
            elif isinstance(value, ModuleType) and value.__name__.startswith("nnlsfast."):
                found[name] = ModuleType(value.__name__)
                vars(found[name]).update(vars(value) | self._translated(vars(value), names))
        return found
