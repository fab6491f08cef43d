"""The whole loop, on Nion's own simulator of a microscope."""

import threading
import time

import numpy as np
import pytest

import eels_inpaint as ei

pytestmark = pytest.mark.slow

pytest.importorskip("nion.usim_device", reason="it needs nionswift-usim")
SHAPE, SMALL = (20, 20), (8, 8)


@pytest.fixture
def microscope(tmp_path, monkeypatch):
    from nion.instrumentation.test.AcquisitionTestContext import AcquisitionTestContext
    from nion.swift.test.TestContext import TestSetup
    from nion.usim_device.DeviceConfiguration import AcquisitionContextConfiguration

    monkeypatch.chdir(tmp_path)  # the simulator deletes ./test_data
    setup = TestSetup()
    with AcquisitionTestContext(AcquisitionContextConfiguration(), is_eels=True) as context:
        scan, camera = context.scan_hardware_source, context.camera_hardware_source
        scan.grab_next_to_finish(timeout=60)
        scan.stop_playing(sync_timeout=60)
        yield context.instrument, scan, camera
    del setup


def true_thickness(instrument):
    from nion.utils.Geometry import FloatPoint

    field, features = instrument.scan_context, instrument.scan_data_generator.sample.features
    where = instrument.value_manager.actual_offset_m, field.fov_size_nm, field.center_nm
    places = [FloatPoint(y=(y + 0.5) / SHAPE[0], x=(x + 0.5) / SHAPE[1]) for y, x in np.ndindex(SHAPE)]
    return 0.3 * np.reshape(
        [sum(own.intersects(*where, place) for own in features) for place in places], SHAPE
    )


def test_a_scan_gives_the_simulators_thickness_and_leaves_the_beam_blanked(microscope, tmp_path):
    measure = ei.microscope.NionSwift(*microscope, SHAPE)
    signal = ei.acquire(measure, SHAPE, ratio=0.3, path=tmp_path / "run.hspy", pixel_size=measure.pixel_size)
    truth, found = true_thickness(microscope[0]), signal.fit().thickness().value.data
    assert np.median(np.abs(found - truth)[signal.sampling_mask]) < 0.03
    assert np.mean((found - truth) ** 2) < 0.3 * truth.var()
    assert microscope[0].GetVal("C_Blank") == 1
    assert not microscope[2].is_playing


def row(count):
    return np.array([(x, 0) for x in range(count)])


def set_exposure(camera, milliseconds):
    settings = camera.get_current_frame_parameters()
    settings.exposure_ms = milliseconds
    camera.set_current_frame_parameters(settings)


@pytest.fixture
def begun(microscope, monkeypatch):
    """For each frame: the probe's x and the blanker as its exposure began. It holds that x, and is quick."""
    from nion.data.DataAndMetadata import new_data_and_metadata
    from nion.usim_device.EELSCameraSimulator import EELSCameraSimulator

    frames = []

    def frame(self, area, binning, exposure, context, probe):
        frames.append((probe.x, microscope[0].GetVal("C_Blank")))
        return new_data_and_metadata(np.full((2, 512), probe.x / 2, "f4"))

    monkeypatch.setattr(EELSCameraSimulator, "get_frame_data", frame)
    set_exposure(microscope[2], 20)
    return frames


def test_each_position_gets_one_frame_of_its_own_though_the_read_out_overlaps(microscope, begun, monkeypatch):
    device = microscope[2].camera
    read, reads = device.acquire_image, []
    monkeypatch.setattr(device, "acquire_image", lambda: (read(), reads.append(time.sleep(0.03)))[0])
    with ei.microscope.NionSwift(*microscope, SHAPE) as measure:
        found = measure(row(20))
    np.testing.assert_allclose(found.data[:, 0], (np.arange(20) + 0.5) / 20, 1e-6)
    assert len(reads) == 20
    assert found.metadata.Acquisition_instrument.TEM.Detector.EELS.exposure == 0.02


def test_the_live_view_gives_the_time_that_the_beam_was_on(microscope, begun):
    from eels_inpaint._io.readers.runs import Batch, Run
    from eels_inpaint.microscope._planner import Step
    from eels_inpaint.microscope._view import LiveView

    values, times = microscope[0].value_manager, []
    listener = values.property_changed_event.listen(
        lambda name: name == "is_blanked" and times.append(time.monotonic())
    )
    with ei.microscope.NionSwift(*microscope, SMALL) as measure:
        view = LiveView(run := Run(SMALL, None), measure)
        spectra = measure(row(8)).data
    listener.close()
    assert measure.dose == pytest.approx((times[-1] - times[0]) / (64 * 0.02), rel=0.3)
    assert measure.dose > 8 / 64
    run.batches.append(Batch(np.arange(8), np.arange(8), [spectra]))
    view.show(Step(np.arange(0)), [spectra])
    view.close()
    assert f"12.5% of the pixels, {measure.dose:.1%} of a full scan's dose" in view.text.value


@pytest.mark.parametrize("confirms", [True, False])
def test_no_frame_begins_before_a_slow_blanker_has_opened(microscope, begun, monkeypatch, confirms):
    instrument, take = microscope[0], microscope[0].SetVal
    take("C_Blank", 1)
    monkeypatch.setattr(instrument, "SetVal", lambda *given: threading.Timer(0.2, take, given).start())
    monkeypatch.setattr(
        instrument,
        "SetValAndConfirm",
        lambda name, value, *_: confirms and (time.sleep(0.2) or take(name, value)),
    )
    with ei.microscope.NionSwift(*microscope, SMALL) as measure:
        assert (measure(row(4)).data > 0).all()
    assert [blanked for _, blanked in begun[:4]] == [0] * 4
    assert instrument.GetVal("C_Blank") == 1


def test_abort_stops_the_run_blanks_the_beam_and_keeps_the_spectra(microscope, begun, monkeypatch):
    instrument, _, camera = microscope
    read, reads = camera.camera.acquire_image, []

    def aborted_in_the_fourth():
        reads.append(camera.abort_playing() if len(reads) == 3 else None)
        return read()

    monkeypatch.setattr(camera.camera, "acquire_image", aborted_in_the_fourth)
    with pytest.raises(RuntimeError, match="aborted in Nion Swift"):
        ei.acquire(ei.microscope.NionSwift(*microscope, SMALL), SMALL, ratio=0.5, path="run.hspy")
    assert (len(reads), ei.load("run.hspy").sampling_mask.sum()) == (4, 3)
    assert (instrument.GetVal("C_Blank"), camera.is_playing) == (1, False)


def test_the_probe_stays_in_a_sub_scan_and_a_changed_field_is_refused(microscope, begun):
    from nion.utils.Geometry import FloatRect

    scan = microscope[1]
    scan.subscan_region, scan.subscan_enabled = FloatRect.from_tlhw(0.25, 0.5, 0.25, 0.25), True
    with ei.microscope.NionSwift(*microscope, SMALL) as measure:
        np.testing.assert_allclose(measure(row(8)).data[:, 0], 0.5 + (np.arange(8) + 0.5) / 32, 1e-6)
        assert (microscope[0].probe_position.y, measure.pixel_size) == (0.25 + 0.5 / 32, 25 / 8)
        settings = scan.get_current_frame_parameters()
        settings.fov_nm *= 2
        scan.set_current_frame_parameters(settings)
        with pytest.raises(ValueError, match="field of view or the sub-scan has changed"):
            measure(row(1))


def test_what_can_be_known_is_refused_before_any_exposure(microscope, begun):
    measure = ei.microscope.NionSwift(*microscope, SMALL)
    ei.acquire(measure, SMALL, ratio=0.1, path="run.hspy")
    begun.clear()
    with pytest.raises(ValueError, match="the same one"):
        ei.acquire(measure, (4, 4))
    with pytest.raises(ValueError, match="window"):
        ei.acquire(measure, SMALL, window=(90_000, 91_000))
    set_exposure(microscope[2], 40)
    with pytest.raises(ValueError, match=r"exposure is now 0\.04"):
        ei.acquire(measure, SMALL, ratio=0.3, path="run.hspy", resume=True)
    assert not begun


def test_the_beam_is_blanked_when_the_camera_fails(microscope, monkeypatch):
    def failing():
        raise OSError("no answer")

    monkeypatch.setattr(microscope[2].camera, "acquire_image", failing)
    with pytest.raises(RuntimeError, match="or it failed"):
        ei.acquire(ei.microscope.NionSwift(*microscope, SHAPE), SHAPE)
    assert microscope[0].GetVal("C_Blank") == 1


def test_the_signatures_and_the_field_of_instrumentation_23_8(microscope, monkeypatch):
    """That release needs Python 3.12. These are its two differences, on whichever release is installed."""
    from nion.utils.Geometry import FloatSize, IntSize

    instrument, _, camera = microscope
    context = instrument.scan_context
    context.update(IntSize(height=64, width=128), context.center_nm, 80.0, 0.0)
    monkeypatch.setattr(type(context), "fov_size_nm", property(lambda _: FloatSize(80.0, 160.0)))
    calibrations = camera.get_camera_calibrations(camera.get_current_frame_parameters())
    monkeypatch.setattr(camera, "get_camera_calibrations", lambda _: calibrations)
    monkeypatch.setattr(camera, "get_expected_dimensions", lambda settings: (1, 96 // settings.binning))
    measure = ei.microscope.NionSwift(*microscope, (4, 8))
    assert measure.pixel_size == pytest.approx(10)
    assert len(measure._expected().data) == 96 // camera.get_current_frame_parameters().binning
