"""Files of Nion Swift, Velox and DigitalMicrograph, with nothing typed."""

import datetime
import io
import json
import zipfile
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

COUNTS = np.random.default_rng(0).poisson(50, (3, 6, 8, 32)).astype(np.float32)
SETTINGS = {
    "hardware_source": {"signal_type": "eels", "exposure": 0.002},
    "instrument": {"high_tension": 60e3, "convergence_angle": 0.03},
}


def written_by_swift(folder, how, data):
    pytest.importorskip("nion.swift", reason="it needs nionswift")
    from nion.data.Calibration import Calibration
    from nion.data.DataAndMetadata import DataDescriptor, new_data_and_metadata
    from nion.swift.model import DataItem, HDF5Handler, ImportExportManager, NDataHandler

    calibrations = [Calibration(), Calibration(1, 0.5, "nm"), Calibration(2, 0.25, "nm")]
    item = DataItem.new_data_item(
        new_data_and_metadata(
            data,
            dimensional_calibrations=[*calibrations[4 - data.ndim :], Calibration(250, 8, "eV")],
            metadata=SETTINGS,
            data_descriptor=DataDescriptor(data.ndim == 4, 2, 1),
        )
    )
    item.title = "Oxide"
    path, now = folder / f"map.{how.removeprefix('exported ')}", datetime.datetime(2020, 1, 1)
    shown = type("Shown", (), {"data_item": item, "data_items": [item], "write_to_dict": dict})()
    if how == "nhdf":
        HDF5Handler.HDFImportExportDriver().write_display_item(path, [shown])
    elif how == "exported ndata":
        ImportExportManager.NDataImportExportHandler("", "", []).write_display_item(shown, path, "ndata")
    else:
        handler = (HDF5Handler.HDF5Handler if how == "h5" else NDataHandler.NDataHandler)(path)
        handler.write_properties(item.write_to_dict(), now)
        handler.write_data(data, now)
        handler.close()
    item.close()
    return path


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("how", ["ndata", "exported ndata", "h5", "nhdf"])
def test_nion_files_load_with_their_calibration_and_settings(tmp_path, how, lazy):
    signal = ei.load(written_by_swift(tmp_path, how, COUNTS[0]), lazy=lazy)
    np.testing.assert_array_equal(signal.data, COUNTS[0])
    axes = [(axis.offset, axis.scale, axis.units) for axis in (signal.axes_manager[n] for n in range(3))]
    assert axes == [(2, 0.25, "nm"), (1, 0.5, "nm"), (250, 8, "eV")]
    microscope = signal.metadata.Acquisition_instrument.TEM
    assert (microscope.beam_energy, microscope.Detector.EELS.exposure) == (60, 0.002)
    assert signal.metadata.General.title == "Oxide"
    with pytest.raises(ValueError, match="30 mrad, but does not say whether that is the semi-angle"):
        signal.fit("nearest").elements(["C"])


def test_a_nion_sequence_is_a_stack_of_passes(tmp_path):
    with pytest.warns(ei.SamplingWarning, match="3 frames"):
        signal = ei.load(written_by_swift(tmp_path, "ndata", COUNTS))
    np.testing.assert_allclose(signal.data, COUNTS.mean(axis=0), rtol=1e-6)


def test_unsound_nion_files_are_refused(tmp_path):
    def write(array, header_only=False):
        stream = io.BytesIO()
        if header_only:
            np.lib.format.write_array_header_1_0(stream, array)
        else:
            np.save(stream, array)
        with zipfile.ZipFile(tmp_path / "a.ndata", "w") as archive:
            archive.writestr("data.npy", stream.getvalue())
            archive.writestr("metadata.json", json.dumps({}))
        return tmp_path / "a.ndata"

    with pytest.raises(ValueError, match="not a plain NumPy array"):
        ei.load(write(np.array([[{}]], object)))
    with pytest.raises(ValueError, match="cut short"):
        ei.load(write({"descr": "<f4", "fortran_order": False, "shape": (9999, 9999, 999)}, True))
    with pytest.raises(ValueError, match="past the limit"):
        ei.load(write(np.ones((2, 2, 20_000), np.uint8)))


def test_a_dm5_file_is_named_for_what_it_is(tmp_path):
    (tmp_path / "b.dm5").write_bytes(b"HDF")
    (tmp_path / "notes.docx").write_bytes(b"words")
    hs.signals.Signal1D(COUNTS[0]).save(tmp_path / "a.hspy")
    with pytest.raises(ValueError, match=r"Gatan's HDF5 format.*save it as \.dm4"):
        ei.load(tmp_path / "b.dm5")
    said = CliRunner().invoke(main, ["info", str(tmp_path)]).output
    assert all(word in said for word in ("b.dm5", "save it as .dm4", "notes.docx", "48 of 48 pixels"))


@pytest.mark.filterwarnings("ignore::eels_inpaint.SamplingWarning")
@given(order=st.permutations(range(4)), signal_dimension=st.integers(1, 2), frames=st.booleans())
def test_the_axis_in_ev_is_the_energy_wherever_it_stands(order, signal_dimension, frames):
    order = [axis for axis in order if frames or axis]
    if order.index(1) > order.index(2):  # nothing but their order tells y from x
        order = [{1: 2, 2: 1}.get(axis, axis) for axis in order]
    axes = [
        {"size": COUNTS.shape[axis], "units": ("", "nm", "nm", "eV")[axis], "offset": 250 * (axis == 3)}
        | {"navigate": place < len(order) - signal_dimension}
        for place, axis in enumerate(order)
    ]
    data = COUNTS.transpose(order) if frames else COUNTS[0].transpose(np.array(order) - 1)
    result = ei.reconstruct(hs.signals.BaseSignal(data, axes=axes), "nearest")
    np.testing.assert_allclose(result.data, COUNTS.mean(axis=0) if frames else COUNTS[0], rtol=1e-6)
    assert result.axes_manager[-1].offset == 250


@pytest.mark.slow
@pytest.mark.parametrize(("number", "exposure"), [(14, 4e-3), (15, 5e-3), (16, 2e-6)])
def test_velox_cubes_have_their_settings_and_lose_their_offset_once(shared, tmp_path, number, exposure):
    signal = ei.load(shared / "velox_eels_eds.emd", select=number)
    microscope = signal.metadata.Acquisition_instrument.TEM
    found = (
        microscope.beam_energy,
        microscope.Detector.EELS.collection_angle,
        microscope.Detector.EELS.exposure,
    )
    assert found == pytest.approx((300, 3.3435, exposure), rel=1e-4)
    assert "convergence_angle" not in microscope
    assert abs(signal.data.mean()) < 1  # there was no beam
    ei.save(signal, tmp_path / "again.hspy")
    np.testing.assert_array_equal(ei.load(tmp_path / "again.hspy").data, signal.data)


def test_velox_data_that_were_worked_on_keep_their_values_under_a_warning(shared):
    signal = hs.load(shared / "velox_eels_eds.emd", lazy=True)[15]
    signal.compute(close_file=False)
    signal.change_dtype("float32")
    with pytest.warns(ei.SamplingWarning, match="stores 100 counts for no electrons"):
        np.testing.assert_array_equal(ei.PartialEELSSpectrum.from_signal(signal).data, signal.data)


@pytest.mark.parametrize("suffix", [".hspy", ".zspy"])
def test_metadata_of_ordinary_types_are_saved(tmp_path, suffix):
    signal = hs.signals.Signal1D(COUNTS[0])
    given = [np.array(["C", "N"]), np.str_("C"), [np.str_("C")], {"C"}, Path("a"), datetime.date(2020, 1, 2)]
    signal.metadata.add_dictionary({"Notes": dict(zip("abcdef", given, strict=True))})
    ei.save(signal, tmp_path / f"a{suffix}")
    notes = hs.load(tmp_path / f"a{suffix}").metadata.Notes
    assert [notes[key] for key in "abcdef"] == [["C", "N"], "C", ["C"], ["C"], "a", "2020-01-02"]
