"""The function to minimise, at a current point that the methods move."""

from nnlsfast._objective.line import Line
from nnlsfast._objective.objective import Objective, Secant
from nnlsfast._objective.problem import Problem

__all__ = ["Line", "Objective", "Problem", "Secant"]
