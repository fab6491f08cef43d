import gc
import os
import signal
import sys

os.environ.setdefault("MPLBACKEND", "Agg")
# Test files run side by side, and would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import hyperspy.api as hs
import matplotlib.pyplot as plt
import pytest
import real_files
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

import eels_inpaint as ei
from eels_inpaint.data._real import SOURCES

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
    gc.set_threshold(10_000)  # and at the usual 700, HyperSpy's many small objects keep it busy


class RealFiles:
    """`files / name` is the path of a file of real data. A test that asks for an absent one is skipped."""

    def __truediv__(self, name):
        __tracebackhide__ = True
        if path := real_files.find(name):
            return path
        if name in SOURCES:
            pytest.skip(f"{name} is not on this machine; `make data` downloads it")
        pytest.skip(f"{name} is not on this machine, and is not published in this form")


@pytest.fixture(scope="session")
def shared():
    return RealFiles()


@pytest.fixture(scope="session")
def sample():
    """Not square, so that a transposition cannot go unnoticed."""
    return ei.data.sample((36, 44), 160, snr=30)


@pytest.fixture
def partial(sample):
    return sample.measure(0.3)


@pytest.fixture(scope="session")
def sample_fit(sample):
    """The default fit of `partial`, for tests that only read a fit or compare with one."""
    return sample.measure(0.3).fit()


@pytest.fixture(autouse=True)
def _close_figures_and_widgets():
    yield
    plt.close("all")
    # ipywidgets holds every open widget, and so each panel with its figures and fits.
    if ipywidgets := sys.modules.get("ipywidgets"):
        ipywidgets.Widget.close_all()


@pytest.fixture(autouse=True, scope="module")
def _freeze_what_is_left():
    """The command collects garbage after each file, which takes the longer the more objects there are."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def damaged_fit():
    from burning import frames

    stack, masks = frames()
    return ei.fit(stack, mask=masks)


@pytest.fixture
def unpainted(request, monkeypatch):
    """Figures are built and saved as usual, but Matplotlib neither lays them out nor paints them.

    That is half the time of a test of the panel or the command, and most of those never look at a pixel.
    In a module that uses this fixture, the mark `painted` exempts a test.
    """
    if not request.node.get_closest_marker("painted"):
        monkeypatch.setattr(Figure, "draw", lambda *_: None)
        monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)


@pytest.fixture
def interruptible():
    """Ctrl-C raises KeyboardInterrupt. A suite that was started as a background job would ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
