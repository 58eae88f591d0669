from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the outside data are not in ../shared")
    return SHARED


@pytest.fixture
def rng():
    return np.random.default_rng(2026)
