"""Every saved fit opens as it was, and a file that was changed is refused."""

import shutil
import warnings

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eels_inpaint as ei


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "good.hspy"
    ei.data.sample((16, 18), 64, calculated=True).measure(0.5).fit("3S").save(path)
    return path


def oversize(group):
    del group["metadata/Fit/Arrays/maps"]
    group["metadata/Fit/Arrays"].create_dataset("maps", (4, 10**10), "f8", chunks=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda group: group["axis-1"].attrs.modify("offset", 208.0),
        lambda group: group["axis-1"].attrs.modify("units", "keV"),
        lambda group: group["metadata/Fit/_sig_field/_list_2_axes/0"].attrs.modify("scale", 3.0),
        lambda group: group["metadata/Reconstruction/noise_std"].__setitem__(3, 1.0),
        lambda group: group["metadata/Acquisition_instrument/TEM"].attrs.modify("beam_energy", 300.0),
        lambda group: group["metadata/Sampling/mask"].__setitem__(0, ~group["metadata/Sampling/mask"][0]),
        lambda group: group["metadata/Fit"].attrs.modify("format_version", 1),
        oversize,
    ],
)
def test_a_changed_number_is_noticed(saved, tmp_path, change):
    with h5py.File(shutil.copy(saved, tmp_path / "bad.hspy"), "r+") as file:
        change(next(iter(file["Experiments"].values())))
    with pytest.raises(ValueError, match="damaged fit"):
        ei.load_fit(tmp_path / "bad.hspy")


FULL = ei.data.sample((12, 14), 40, snr=30).noisy
SCAN = ei.scans.uniform((12, 14), 0.8)
#: Each gives the data, and the keywords that say where they were measured.
WAYS = {
    "ratio": lambda: (FULL, {"ratio": 0.5}),
    "scan and ratio": lambda: (FULL, {"scan": SCAN, "ratio": 0.5}),
    "mask and ratio": lambda: (FULL, {"mask": SCAN.mask, "ratio": 0.5}),
    "scan": lambda: (FULL, {"scan": SCAN}),
    "aborted scan": lambda: (FULL * SCAN.truncated(0.6).mask[..., None], {"scan": SCAN}),
    "mask": lambda: (FULL, {"mask": SCAN.mask}),
    "full": lambda: (FULL, {"ratio": 1}),
    "line": lambda: (FULL.inav[:, 3], {"ratio": 0.9}),
    "lazy": lambda: (FULL.as_lazy(), {"ratio": 0.5}),
    "passes": lambda: (np.array([FULL.data, FULL.data[::-1]]), {"scan": [SCAN, SCAN], "ratio": 0.5}),
    "together": lambda: ([FULL, 2 * FULL.data[..., ::2]], {"ratio": 0.5}),
}


def views(fit):
    energies = fit.signal().axes_manager[-1].axis
    estimates = [fit.map(tuple(energies[[20, 30]])), fit.spectrum()]
    signals = [fit.signal(), fit.instrument.current, *(part for pair in estimates for part in pair)]
    return [np.asarray(signal.data) for signal in signals if signal is not None]


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=3)
@given(method=st.sampled_from(["GP", "3S", "CLS", "linear"]), seed=st.integers(0, 99))
def test_every_fit_reopens_with_the_same_views(tmp_path, way, method, seed):
    data, where = WAYS[way]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = np.ravel(ei.fit(data, method, random_state=seed, **where))[0]
    fit.save(tmp_path / "fit.hspy", overwrite=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ei.ReconstructionWarning)
        again = ei.load_fit(tmp_path / "fit.hspy")
    assert repr(again) == repr(fit)
    for before, after in zip(views(fit), views(again), strict=True):
        np.testing.assert_allclose(after, before, rtol=1e-6)
