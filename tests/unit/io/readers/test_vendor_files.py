"""Files of Nion Swift, Velox and DigitalMicrograph, with nothing typed."""

import datetime
import inspect
import io
import json
import zipfile
from pathlib import Path

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._io.readers import vendors

COUNTS = np.random.default_rng(0).poisson(50, (3, 6, 8, 32)).astype(np.float32)
SETTINGS = {
    "hardware_source": {"signal_type": "eels", "exposure": 0.002},
    "instrument": {"high_tension": 60e3, "convergence_angle": 0.03, "beam_current": 5e-11},
}


def written_by_swift(folder, how, data, layout=None):
    pytest.importorskip("nion.swift", reason="it needs nionswift")
    from nion.data.Calibration import Calibration
    from nion.data.DataAndMetadata import DataDescriptor, new_data_and_metadata
    from nion.swift.model import DataItem, HDF5Handler, ImportExportManager, NDataHandler

    calibrations = [Calibration(), Calibration(1, 0.5, "nm"), Calibration(2, 0.25, "nm")]
    is_sequence, collection, datum = layout or (data.ndim == 4, 2, 1)
    calibrations = calibrations[:is_sequence] + calibrations[3 - collection :] + [Calibration()] * (datum - 1)
    item = DataItem.new_data_item(
        new_data_and_metadata(
            data,
            dimensional_calibrations=[*calibrations, Calibration(250, 8, "eV")],
            metadata=SETTINGS,
            data_descriptor=DataDescriptor(is_sequence, collection, datum),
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
        # Later versions of Swift, which need Python 3.12, take the data's layout too.
        takes_layout = "data_descriptor" in inspect.signature(handler.write_data).parameters
        handler.write_data(data, *([item.xdata.data_descriptor] if takes_layout else []), now)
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
    assert (vendors.pixel_time(signal), vendors.beam_current(signal)) == pytest.approx((0.002, 0.05))
    assert signal.metadata.General.title == "Oxide"
    with pytest.raises(ValueError, match="30 mrad, but does not say whether that is the semi-angle"):
        signal.fit("nearest").elements(["C"])


def test_a_nion_sequence_is_a_stack_of_passes(tmp_path):
    with pytest.warns(ei.SamplingWarning, match="3 frames"):
        signal = ei.load(written_by_swift(tmp_path, "ndata", COUNTS))
    np.testing.assert_allclose(signal.data, COUNTS.mean(axis=0), rtol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("how", ["ndata", "h5"])
def test_whole_camera_images_are_summed_over_their_rows(tmp_path, how, lazy):
    signal = ei.load(written_by_swift(tmp_path, how, COUNTS, (False, 2, 2)), lazy=lazy)
    np.testing.assert_array_equal(signal.data, COUNTS.sum(axis=2))


def test_a_nion_sequence_of_lines_is_passes_over_one_line(tmp_path):
    with pytest.warns(ei.SamplingWarning, match="6 frames"):
        signal = ei.load(written_by_swift(tmp_path, "ndata", COUNTS[0], (True, 1, 1)))
    np.testing.assert_allclose(signal.data, COUNTS[0].mean(axis=0, keepdims=True), rtol=1e-6)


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


@pytest.fixture(scope="module")
def velox_cubes(shared):
    """The three EELS cubes of a real file. Reading its images and X-rays would take most of the time."""
    signals = hs.load(shared / "velox_eels_eds.emd", select_type="spectrum_image")
    return [signal for signal in signals if signal.metadata.Signal.signal_type == "EELS"]


@pytest.mark.parametrize(("number", "exposure"), [(0, 4e-3), (1, 5e-3), (2, 2e-6)])
def test_velox_cubes_have_their_settings_and_lose_their_offset_once(velox_cubes, number, exposure):
    signal = ei.PartialEELSSpectrum.from_signal(velox_cubes[number])
    microscope = signal.metadata.Acquisition_instrument.TEM
    detector = microscope.Detector.EELS
    found = (microscope.beam_energy, detector.collection_angle, detector.exposure)
    assert found == pytest.approx((300, 3.3435, exposure), rel=1e-4)
    assert "convergence_angle" not in microscope
    assert abs(signal.data.mean()) < 1  # there was no beam
    np.testing.assert_array_equal(ei.PartialEELSSpectrum.from_signal(signal).data, signal.data)


@pytest.mark.parametrize(("dtype", "cause"), [("float32", "no longer as it wrote"), ("uint32", "how many")])
def test_velox_data_of_an_unknown_offset_keep_their_values_under_a_warning(velox_cubes, dtype, cause):
    signal = velox_cubes[1].deepcopy()
    signal.change_dtype(dtype)
    with pytest.warns(ei.SamplingWarning, match=f"stores 100 counts for no electrons.*{cause}"):
        np.testing.assert_array_equal(ei.PartialEELSSpectrum.from_signal(signal).data, signal.data)


def test_a_velox_sum_loses_the_offset_of_each_frame(velox_cubes, tmp_path):
    with h5py.File(tmp_path / "sum.emd", "w") as file:
        file["Data/EelsSpectrumImage/cube/Data"] = np.zeros((20, 1, 16))
        for name, shape in {"scan": (16, 20, 3), "element": (16, 20, 1), "survey": (32, 32, 9)}.items():
            file[f"Data/Image/{name}/Data"] = np.zeros(shape)
    one = velox_cubes[1]
    summed = one._deepcopy_with_new_data(3 * one.data.astype(np.uint32))
    summed.metadata.General.original_filename = str(tmp_path / "sum.emd")
    loaded = ei.PartialEELSSpectrum.from_signal(summed)
    np.testing.assert_array_equal(loaded.data, 3 * (one.data - 100.0))
    assert vendors.pixel_time(loaded) == pytest.approx(3 * 9.0837e-3, rel=1e-4)
    assert vendors.pixel_time(loaded.rebin(scale=(2, 2, 1))) == pytest.approx(12 * 9.0837e-3, rel=1e-4)


def test_a_stack_of_velox_cubes_keeps_their_tags(velox_cubes):
    stack = hs.stack([velox_cubes[1]] * 2, show_progressbar=False)
    with pytest.warns(ei.SamplingWarning, match="2 frames"):
        loaded = ei.PartialEELSSpectrum.from_signal(stack)
    np.testing.assert_array_equal(loaded.data, velox_cubes[1].data - 100.0)
    assert loaded.metadata.Acquisition_instrument.TEM.beam_energy == 300


def test_gatans_pixel_time_follows_binning_stacking_and_the_user(shared):
    signal = hs.load(shared / "tiny.dm4")  # its exposure is 19.95 ms of each 20 ms
    recalibrated = signal.deepcopy()
    recalibrated.axes_manager[0].scale *= 1.3
    corrected = signal.deepcopy()
    corrected.metadata.Acquisition_instrument.TEM.Detector.EELS.dwell_time = 0.005
    stack = hs.stack([signal, signal], show_progressbar=False)
    signals = [signal, signal.rebin(scale=(2, 2, 1)), stack, recalibrated, corrected]
    assert list(map(vendors.pixel_time, signals)) == pytest.approx([0.02, 0.08, 0.02, 0.02, 0.005])


def test_gatans_probe_current_counts_only_once_someone_has_set_it(shared):
    signal = hs.load(shared / "silicon_with_zero_loss.dm3")
    microscope = signal.metadata.Acquisition_instrument.TEM
    assert (microscope.beam_current, vendors.beam_current(signal)) == (1.0, None)
    microscope.beam_current = 0.05
    assert vendors.beam_current(signal) == 0.05


@pytest.mark.parametrize("suffix", [".hspy", ".zspy"])
def test_metadata_of_ordinary_types_are_saved(tmp_path, suffix):
    signal = hs.signals.Signal1D(COUNTS[0])
    given = [np.array(["C", "N"]), np.str_("C"), [np.str_("C")], {"C"}, Path("a"), datetime.date(2020, 1, 2)]
    signal.metadata.add_dictionary({"Notes": dict(zip("abcdef", given, strict=True))})
    ei.save(signal, tmp_path / f"a{suffix}")
    notes = hs.load(tmp_path / f"a{suffix}").metadata.Notes
    assert [notes[key] for key in "abcdef"] == [["C", "N"], "C", ["C"], ["C"], "a", "2020-01-02"]
