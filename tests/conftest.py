import collections
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nnlsfast import _precompile
from nnlsfast._runtime.code import Variant

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = collections.Counter()
    for item in items:
        if quick := item.get_closest_marker("quick_cases"):
            seen[item.function] += 1
            if seen[item.function] > quick.args[0]:
                item.add_marker("slow")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the outside data are not in ../shared")
    return SHARED


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture(scope="session")
def python():
    """Run a script in a new process, with more environment variables."""

    def run(script, *arguments, check=True, timeout=600, **variables):
        source = [str(script)] if isinstance(script, Path) else ["-c", script]
        command, environment = [sys.executable, *source, *map(str, arguments)], {**os.environ, **variables}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout)
        assert not (check and done.returncode), done.stdout[-3000:] + done.stderr[-3000:]
        return done

    return run


@pytest.fixture(scope="session", autouse=True)
def _only_listed_kernels():
    """Every test, and so every example of the manual, fails if it needs a kernel that a wheel would lack."""
    listed, address = set(_precompile.variants()), Variant.address

    def checked(variant):
        is_ours = variant.function.__module__.startswith("nnlsfast.")
        assert variant in listed or not is_ours, f"declare {variant} with @takes"
        return address(variant)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Variant, "address", checked)
        yield
