"""The rules that choose the ridge of each problem, as a user names them."""

from dataclasses import dataclass
from typing import Any

from nnlsfast._nnls.models import fit
from nnlsfast._solve.stopping import GCV, Discrepancy
from nnlsfast._util import checks as check


@dataclass(frozen=True)
class ChiSquare:
    """Choose the ridge at which the squared residual is `factor` times its value with no ridge.

    This is the rule of Whittall and MacKay (1989), which is usual for T2 spectra.
    """

    factor: float = 1.02

    def __post_init__(self) -> None:
        check.number(self.factor, "factor", 1.0, closed=True)


@dataclass(frozen=True)
class LCurve:
    """Choose the ridge at the corner of the L-curve, which plots `log |x|` against `log |Ax - b|` (Hansen 1992)."""


RULES = {ChiSquare: fit.CHI_SQUARE, Discrepancy: fit.DISCREPANCY, GCV: fit.CROSS_VALIDATION, LCurve: fit.CORNER}


def rule_of(ridge: Any) -> Any:
    """The rule that `ridge` is, or None if it is meant as numbers."""
    if isinstance(ridge, str | type):
        raise TypeError(
            f"ridge={ridge!r} is neither a number nor an instance of a rule: pass nnlsfast.GCV(), LCurve(), "
            "ChiSquare(factor) or Discrepancy(sigma), with the parentheses"
        )
    return ridge if isinstance(ridge, tuple(RULES)) else None


def code_of(rule: Any) -> int:
    """As the compiled models know it."""
    return next((code for kind, code in RULES.items() if isinstance(rule, kind)), fit.NO_RULE) if rule else fit.NO_RULE
