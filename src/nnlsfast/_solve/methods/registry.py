"""Every method by name, and the check that it suits a problem."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from nnlsfast._solve.methods import (
    accelerated,
    feasible_direction,
    inner_outer,
    interior,
    multiplicative,
    projection_arc,
    quasi_newton,
)
from nnlsfast._solve.methods.protocol import Method
from nnlsfast._util import checks as check

_BENVENUTO = "Benvenuto, Zanella, Zanni and Bertero 2010, Inverse Problems 26, 025004"
_ZANELLA = "Zanella, Boccacci, Zanni and Bertero 2009, Inverse Problems 25, 045010"
_WANG = "Wang and Ma 2007, Inverse Problems in Science and Engineering 15, 559"
_FAVATI = "Favati, Lotti, Menchi and Romani 2018, Image regularization by nonnegatively constrained CG"
_LANTERI = "Lantéri, Roche, Cuevas and Aime 2001, Signal Processing 81, 945"
_NAGY = "Nagy and Strakoš 2000, Proceedings of SPIE 4121, 182"
_LIU = "Liu and Nocedal 1989, Mathematical Programming 45, 503"
_BECK = "Beck and Teboulle 2009, SIAM Journal on Imaging Sciences 2, 183"

_QUADRATIC: dict[str, Any] = {"penalty": "quadratic"}
_ANY_PENALTY: dict[str, Any] = {"penalty": "any"}
_GENERAL: dict[str, Any] = {"noise": ("gaussian", "poisson"), **_ANY_PENALTY}
_SCALED: dict[str, Any] = {"_scaled": True, **_GENERAL}
_MULTIPLICATIVE: dict[str, Any] = {"bounds": False, "signed_operator": False, "_takes_a_box": True, **_QUADRATIC}
_ADAPTIVE: dict[str, Any] = {"_tiles_match": False}
_RESTARTED: dict[str, Any] = {"monotone": False, "converges": False, "_back_projects": True, **_ADAPTIVE}
_DISCREPANCY: dict[str, Any] = {"_takes_noise_level": True, **_RESTARTED, **_QUADRATIC}
# From a flat start, textbook SGP throws faint pixels to zero, and they are slow to return. Starting from the
# data's local mean and stopping short of zero reaches a better picture in half the iterations.
_SGP_FOR_IMAGES = (("reach", 0.75), ("scaling_limit", 1e10))

_METHODS = (
    Method(
        "sgp",
        "Scaled gradient projection",
        _BENVENUTO,
        feasible_direction.sgp,
        _image_options=_SGP_FOR_IMAGES,
        **_SCALED,
    ),
    Method("gp", "Gradient projection, alternating BB steps", _BENVENUTO, feasible_direction.gp, **_GENERAL),
    Method("gp-bb", "Gradient projection, first BB step", _ZANELLA, feasible_direction.gp_bb, **_GENERAL),
    Method(
        "sgp-gcb",
        "SGP with the second BB step and an exact search",
        _FAVATI,
        feasible_direction.sgp_gcb,
        monotone=False,
        _back_projects=True,
        **_QUADRATIC,
    ),
    Method(
        "bb",
        "Barzilai-Borwein without bounds; the result is projected",
        _WANG,
        feasible_direction.bb,
        monotone=False,
        converges=False,
        _ignores_bounds=True,
        **_ADAPTIVE,
        **_QUADRATIC,
    ),
    Method("pbb", "Projected Barzilai-Borwein", _WANG, feasible_direction.pbb, monotone=False, **_QUADRATIC),
    Method("pl", "Projected Landweber", _BENVENUTO, projection_arc.projected_landweber, aliases=("plw",), **_QUADRATIC),
    Method("pg", "Projected steepest descent", _WANG, projection_arc.projected_gradient, **_QUADRATIC),
    Method("pa", "Armijo search along the projection arc", _BENVENUTO, projection_arc.pa, **_GENERAL),
    Method("pa1", "PA, starting from the last step", _BENVENUTO, projection_arc.pa1, **_GENERAL),
    Method("spa", "Scaled PA", _BENVENUTO, projection_arc.spa, **_SCALED),
    Method("spa1", "Scaled PA_1", _BENVENUTO, projection_arc.spa1, **_SCALED),
    Method("isra", "Image space reconstruction", _LANTERI, multiplicative.multiplicative, **_MULTIPLICATIVE),
    Method(
        "rl",
        "Richardson-Lucy",
        _LANTERI,
        multiplicative.multiplicative,
        noise=("poisson",),
        aliases=("em",),
        **_MULTIPLICATIVE,
    ),
    Method(
        "mrnsd",
        "Modified residual norm steepest descent",
        _FAVATI,
        interior.mrnsd,
        bounds=False,
        **_ADAPTIVE,
        **_ANY_PENALTY,
    ),
    Method(
        "pmrnsd",
        "MRNSD with a circulant preconditioner",
        _NAGY,
        interior.pmrnsd,
        bounds=False,
        monotone=False,
        converges=False,
        **_ADAPTIVE,
    ),
    Method("rosen", "Rosen's projected gradient", _LANTERI, interior.rosen, **_ADAPTIVE, **_GENERAL),
    Method("iocg", "Inner-outer CG with a GCV stop", _FAVATI, inner_outer.iocg, _terminates=True, **_RESTARTED),
    Method("pri", "Projected restarted CG", _FAVATI, inner_outer.pri, **_DISCREPANCY),
    Method("asm", "Restarted CG on an active set", _FAVATI, inner_outer.asm, **_DISCREPANCY),
    Method(
        "nn-fcgls",
        "Non-negative flexible CGLS",
        _FAVATI,
        inner_outer.nn_fcgls,
        bounds=False,
        _back_projects=True,
        **_ADAPTIVE,
    ),
    Method("gpcg", "Gradient projection and CG", _WANG, inner_outer.gpcg, monotone=False, **_ADAPTIVE, **_QUADRATIC),
    Method("fista", "Accelerated projected gradient", _BECK, accelerated.fista, monotone=False, **_QUADRATIC),
    Method(
        "lbfgs",
        "Limited-memory BFGS on the square root",
        _LIU,
        quasi_newton.lbfgs,
        bounds=False,
        signed_operator=False,
        _back_projects=True,
        **_ADAPTIVE,
        **_SCALED,
    ),
)

_count = functools.partial(check.integer, least=1)
_OPTION_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "alpha": functools.partial(check.number, high=2.0),
    "alpha_memory": functools.partial(check.integer, least=0),
    "offset": functools.partial(check.number, low=1e-12, high=1e6),
    **dict.fromkeys(("cg_tol", "cg_reduction"), functools.partial(check.number, high=1.0, closed=True)),
    "tolerance": functools.partial(check.number, low=1e-6, high=1.0, closed=True),
    "reach": functools.partial(check.number, low=0.01, high=1.0, closed=True),
    "exponent": functools.partial(check.number, high=16.0),
    "scaling_limit": functools.partial(check.number, low=1.0, high=1e15, closed=True),
    **dict.fromkeys(("alpha0", "alpha_min", "alpha_max"), functools.partial(check.number, high=1e15)),
    **dict.fromkeys(("tau", "theta"), functools.partial(check.number, high=1.0)),
    **dict.fromkeys(("memory", "patience", "inner_max", "gp_max"), _count),
    **dict.fromkeys(("relaxed", "conserve_flux", "second_step"), check.flag),
}


class Registry(Mapping[str, Method]):
    """The methods by name. Looking one up also takes an alias, in any letter case."""

    def __init__(self) -> None:
        self._by_name = {name: method for method in _METHODS for name in (method.name, *method.aliases)}

    def __getitem__(self, name: str) -> Method:
        return self._by_name[str(name).lower()]

    def __iter__(self) -> Iterator[str]:
        return (method.name for method in _METHODS)

    def __len__(self) -> int:
        return len(_METHODS)

    def __repr__(self) -> str:
        return "\n".join(f"{method.name:9} {method.summary}" for method in _METHODS)


methods = Registry()


def find(method: Any) -> Method:
    if callable(method):
        raise TypeError(f"method={method!r} is a bare function: wrap it in nnlsfast.extend.Method")
    return method if isinstance(method, Method) else methods[check.choice(method, methods._by_name, "method")]


def checked_options(method: Method, options: Any) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {options!r}: name some of {list(method.options)}")
    for name in options.keys() - method.options.keys():
        known = ", ".join(map(repr, method.options)) or "no options"
        raise ValueError(f"options has {name!r}, which is unknown to method {method.name!r}: it takes {known}")
    if not any(method.iterate is known.iterate for known in _METHODS):  # a user's options are theirs to check
        return dict(options)
    checked = {name: _OPTION_CHECKS[name](value, f"options[{name!r}]") for name, value in options.items()}
    complete = {**method.options, **checked}
    if complete.get("alpha_min", 0) > complete.get("alpha_max", 0):
        raise ValueError("options['alpha_min'] is above options['alpha_max']: swap them")
    return checked


def refuse_unless(method: Method, suits: Callable[[Method], bool], problem: str) -> None:
    """Raise if the method does not suit the problem, and name the methods that do."""
    if not suits(method):
        others = ", ".join(repr(other.name) for other in _METHODS if suits(other))
        raise ValueError(f"method={method.name!r} cannot handle {problem}: change that, or use one of {others}")
