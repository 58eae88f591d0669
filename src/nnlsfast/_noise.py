"""Tell from the data alone what kind of noise they have."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SAMPLES = 50_000


def looks_poisson(data: NDArray[Any]) -> bool:
    """Whether no value is negative, and bright parts are clearly noisier than faint ones."""
    line = data.reshape(-1)
    if line.size < 64 or not np.nanmin(line) >= 0:
        return False
    starts = np.linspace(0, line.size - 5, min(_SAMPLES, line.size - 4)).astype(int)
    windows = line[starts[:, None] + np.arange(5)].astype(np.float64)
    windows = windows[np.isfinite(windows).all(axis=1)]
    roughness = np.abs(windows @ [1, -4, 6, -4, 1])[np.argsort(windows.sum(axis=1))]
    tenth = len(roughness) // 10
    return bool(tenth and np.median(roughness[-tenth:]) > 1.3 * np.median(roughness[: 5 * tenth]))
