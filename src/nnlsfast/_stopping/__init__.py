"""Stopping rules: each looks at the state, and says stop or go on."""

from nnlsfast._stopping.base import Rule, Watch
from nnlsfast._stopping.minimum import GCV, Whiteness
from nnlsfast._stopping.thresholds import Discrepancy, ProjectedGradient, RelativeChange

__all__ = ["GCV", "Discrepancy", "ProjectedGradient", "RelativeChange", "Rule", "Watch", "Whiteness"]
