"""The function to minimise, at a current point that the methods move."""

from nnlsfast._objective.line import Arc, Line
from nnlsfast._objective.objective import Objective, Secant
from nnlsfast._objective.problem import Levels, Problem

__all__ = ["Arc", "Levels", "Line", "Objective", "Problem", "Secant"]
