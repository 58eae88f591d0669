"""The keywords of the image functions, with their types and defaults. `settings` and `frames` check them."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, TypeVar, cast, get_args, get_type_hints

from numpy.typing import ArrayLike, DTypeLike

from nnlsfast._plan import Plan
from nnlsfast._solve.methods.protocol import Method
from nnlsfast._solve.settings import Callback, Penalties, Stop
from nnlsfast._sources.criteria import DETECTION

Function = TypeVar("Function", bound=Callable[..., Any])

MAP_OPTIONS = "background", "mask", "weights", "read_noise"  # which may have a value for each pixel


class Default(NamedTuple):
    """The value of a keyword that is left out."""

    value: Any


class PlanOptions(TypedDict, total=False):
    """The keywords of `estimate`."""

    electrons_per_count: Annotated[float | None, Default(None)]
    read_noise: Annotated[ArrayLike | None, Default(None)]
    background: Annotated[ArrayLike | Literal["auto"], Default(0.0)]
    mask: Annotated[ArrayLike | None, Default(None)]
    weights: Annotated[ArrayLike | None, Default(None)]
    channel_axis: Annotated[int | None, Default(None)]
    workers: Annotated[int | None, Default(None)]


class Options(PlanOptions, total=False):
    """The keywords of `deconvolve`, whose docstring describes them."""

    plan: Annotated[Plan | None, Default(None)]
    sources: Annotated[ArrayLike | Literal["auto", "only"] | None, Default("auto")]
    threshold: Annotated[float, Default(DETECTION)]
    correct_psf: Annotated[bool, Default(True)]
    method: Annotated[str | Method, Default("auto")]
    noise: Annotated[str, Default("auto")]
    boundary: Annotated[str, Default("free")]
    penalty: Annotated[Penalties | Literal["auto"], Default("auto")]
    smoothing: Annotated[float, Default(1.0)]
    resolution: Annotated[float | Sequence[float] | None, Default(None)]
    stop: Annotated[Stop, Default("auto")]
    max_iter: Annotated[int | None, Default(None)]
    options: Annotated[Mapping[str, Any] | None, Default(None)]
    device: Annotated[str, Default("cpu")]
    dtype: Annotated[DTypeLike | None, Default(None)]
    progress: Annotated[bool, Default(False)]
    callback: Annotated[Callback | None, Default(None)]


def with_options(function: Function) -> Function:
    """Spell out a function's `**keywords: Unpack[...]` in its signature, and pass it a value for each of them."""
    own = inspect.signature(function)
    *named, rest = own.parameters.values()
    defaults = {}
    spelled = []
    for name, hint in get_type_hints(get_args(rest.annotation)[0], include_extras=True).items():
        kind, default = get_args(hint)
        defaults[name] = default.value
        spelled.append(inspect.Parameter(name, rest.KEYWORD_ONLY, default=default.value, annotation=kind))
    signature = own.replace(parameters=[*named, *spelled])

    @functools.wraps(function)
    def complete(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords.keys() - signature.parameters.keys():
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*arguments, **defaults | keywords)

    cast(Any, complete).__signature__ = signature
    return cast(Function, complete)
