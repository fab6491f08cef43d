import gc
import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# Test files run side by side, and would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import hyperspy.api as hs
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

import eels_inpaint as ei

hs.preferences.General.show_progressbar = False
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects would be searched at every collection


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real files in ../shared/data are not part of this repository")
    return folder


@pytest.fixture(scope="session")
def sample():
    """Not square, so that a transposition cannot go unnoticed."""
    return ei.data.sample((36, 44), 160, snr=30)


@pytest.fixture
def partial(sample):
    return sample.measure(0.3)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def damaged_fit():
    from burning import frames

    stack, masks = frames()
    return ei.fit(stack, mask=masks)
