"""Stopping rules. Each examines the state after an iteration, and decides whether the run ends."""

from nnlsfast._solve.stopping.base import Rule
from nnlsfast._solve.stopping.minimum import GCV, Whiteness
from nnlsfast._solve.stopping.thresholds import Discrepancy, ProjectedGradient, RelativeChange

__all__ = ["GCV", "Discrepancy", "ProjectedGradient", "RelativeChange", "Rule", "Whiteness"]
