"""Compute a property of a PSF once, for all the frames and tiles that share it."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def once_per_array(function: Function) -> Function:
    """Keep the results for as long as the first argument lives, if that is a read-only array.

    The other arguments must be hashable. A result must not be modified, nor refer to the array.
    """
    kept: dict[int, dict[Any, Any]] = {}

    @functools.wraps(function)
    def remembering(array: Any, *others: Any) -> Any:
        if array.flags.writeable:
            return function(array, *others)
        if id(array) not in kept:
            kept.setdefault(id(array), {})
            weakref.finalize(array, kept.pop, id(array), None)
        if others not in (results := kept[id(array)]):
            results[others] = function(array, *others)
        return results[others]

    return cast(Function, remembering)
