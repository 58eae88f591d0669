"""Rules for step lengths, and for how far the objective may rise in a line search."""

import math
from collections import deque
from collections.abc import Callable

from nnlsfast._solve.iterate import Secant

StepRule = Callable[[Secant], float]
Slack = Callable[[float], float]  # from the current value, how far above it a step may end


def _quotient(top: float, bottom: float, limits: tuple[float, float]) -> float:
    """A Barzilai-Borwein quotient within limits; the longest step where it is negative or 0/0."""
    return min(max(top / bottom, limits[0]), limits[1]) if top > 0 and bottom > 0 else limits[1]


def first_bb(limits: tuple[float, float]) -> StepRule:
    return lambda secant: _quotient(secant.s_s, secant.s_t, limits)


def second_bb(limits: tuple[float, float]) -> StepRule:
    return lambda secant: _quotient(secant.t_s, secant.t_t, limits)


def alternating_bb(limits: tuple[float, float], tau: float, memory: int) -> StepRule:
    """Benvenuto et al. 2010, eqs. 24-27 and 33."""
    first, second = first_bb(limits), second_bb(limits)
    recent: deque[float] = deque(maxlen=memory + 1)

    def rule(secant: Secant) -> float:
        nonlocal tau
        long, short = first(secant), second(secant)
        recent.append(short)
        if short / long <= tau:
            tau *= 0.9
            return min(recent)
        tau *= 1.1
        return long

    return rule


def below_recent_maximum(memory: int) -> Slack:
    """The non-monotone search of Bonettini et al. 2009, which for a memory of 1 is Armijo's."""
    recent: deque[float] = deque(maxlen=memory)

    def slack(value: float) -> float:
        recent.append(value)
        return max(recent) - value

    return slack


def adaptive_nonmonotone(patience: float) -> Slack:
    """Dai and Fletcher's search: no limit on the objective until `patience` steps fail to improve it."""
    reference, best, candidate = math.inf, math.inf, math.inf
    failures = 0

    def slack(value: float) -> float:
        nonlocal reference, best, candidate, failures
        is_first = best == math.inf
        if value < best:
            best = value
            candidate = value
            failures = 0
        else:
            candidate = max(candidate, value)
            failures = failures + 1
            if failures >= patience:
                reference = candidate
                candidate = value
                failures = 0
        return 0.0 if is_first else max(reference - value, 0.0)

    return slack
