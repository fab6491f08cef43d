"""A saved fit that was changed is refused."""

import shutil

import h5py
import pytest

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
