"""Files in the older layouts still open."""

import shutil
from pathlib import Path

import h5py
import hyperspy.api as hs
import numpy as np
import pytest

import eels_inpaint as ei

OLD = Path(__file__).parents[1] / "released" / "0.3.0-ratio"


@pytest.mark.parametrize(("name", "doubts"), [("random", 0), ("scan", 1)])
def test_what_release_0_3_0_made_with_ratio_opens(name, doubts, tmp_path, recwarn):
    found = ei.load_fit(OLD / f"{name}.hspy").map((400, 440))
    np.testing.assert_allclose([part.data for part in found], np.load(OLD / "maps.npz")[name], rtol=1e-5)
    assert sum("checksum" in str(own.message) for own in recwarn) == doubts
    with h5py.File(shutil.copy(OLD / f"{name}.hspy", tmp_path / "bad.hspy"), "r+") as file:
        next(iter(file["Experiments"].values()))["data"][1] *= 2
    with pytest.raises(ValueError, match="damaged fit"):
        ei.load_fit(tmp_path / "bad.hspy")


def test_a_file_of_format_version_1_opens(tmp_path):
    """The layout is spelled out here, so that it holds whatever the writer becomes."""
    order = np.array([[2, -1, 0], [-1, 1, -1]], np.int32)
    stored = hs.signals.Signal1D(np.where(order >= 0, 1.0, np.nan)[..., None] * np.arange(1, 5))
    stored.metadata.Signal.signal_type = "PartialEELS"
    stored.metadata.add_dictionary({"Sampling": {"format_version": 1, "mask": order >= 0, "order": order}})
    stored.save(tmp_path / "old.hspy")
    for loaded in (hs.load(tmp_path / "old.hspy"), ei.load(tmp_path / "old.hspy")):
        np.testing.assert_array_equal(loaded.sampling_order, order)
        np.testing.assert_array_equal(loaded.data, stored.data)
