"""Decide from a run's features whether to stop, with a network that `asv_benchmarks/calibrate_stop.py` trains."""

import functools
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import NDArray

Network = dict[str, NDArray[np.float64]]


def standardised(features: Any, network: Network) -> NDArray[np.float64]:
    """The range of the simulations becomes -1 to 1, and nothing is extrapolated beyond it."""
    low, high = network["low"], network["high"]
    return np.clip((2 * np.asarray(features) - low - high) / (high - low), -1, 1)


def score(inputs: NDArray[np.float64], network: Network) -> Any:
    hidden = np.tanh(inputs @ network["inner"] + network["inner_bias"])
    return inputs @ network["direct"] + hidden @ network["outer"] + network["bias"][0]


def should_continue(features: Sequence[float]) -> bool:
    """Not if a sign is NaN, as when nothing moves any more."""
    return bool(score(standardised(features, _fitted()), _fitted()) > 0)


@functools.cache
def _fitted() -> Network:
    text = resources.files(__package__).joinpath("classifier.json").read_text()
    return {name: np.array(values) for name, values in json.loads(text).items()}
