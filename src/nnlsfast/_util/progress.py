"""A one-line progress bar on standard error."""

import math
import sys
import time
from datetime import timedelta

_WIDTH = 24
_SECONDS_ON_TERMINAL, _SECONDS_IN_LOG = 0.1, 10.0


class Progress:
    """Counts towards a total, and draws itself now and then."""

    def __init__(self, label: str, total: int, exact: bool, unit: str = "iteration") -> None:
        """Unless the `total` is `exact` a rule may end the run much earlier, so the bar is logarithmic."""
        self._label = label
        self._total = max(total, 1)
        self._exact = exact
        self._unit = unit
        self._interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._start = self._shown = time.monotonic()
        self._longest = 0

    def update(self, nit: int) -> None:
        if time.monotonic() - self._shown >= (_SECONDS_ON_TERMINAL if self._interactive else _SECONDS_IN_LOG):
            self._show(nit, nit / self._total if self._exact else math.log1p(nit) / math.log1p(self._total))

    def finish(self, nit: int) -> None:
        self._show(nit, 1.0)
        if self._interactive:
            print(file=sys.stderr)

    def _show(self, nit: int, fraction: float) -> None:
        self._shown = time.monotonic()
        bar = ("#" * round(_WIDTH * fraction)).ljust(_WIDTH, "-")
        count = f"{nit} of {self._total}" if self._exact else nit
        text = f"{self._label} [{bar}] {self._unit} {count}, {self._shown - self._start:.1f} s"
        if self._exact and 0 < fraction < 1:
            text += f", {timedelta(seconds=round((self._shown - self._start) * (1 / fraction - 1)))} left"
        self._longest = max(self._longest, len(text))  # a shorter line must cover the last
        print(f"\r{text:{self._longest}}" if self._interactive else f"{text}\n", end="", file=sys.stderr, flush=True)
