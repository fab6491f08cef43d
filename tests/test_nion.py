"""The whole loop, on Nion's own simulator of a microscope."""

import numpy as np
import pytest

import eels_inpaint as ei

pytestmark = pytest.mark.slow

pytest.importorskip("nion.usim_device", reason="it needs nionswift-usim")
SHAPE = (28, 28)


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


def test_the_beam_is_blanked_when_the_camera_fails(microscope, monkeypatch):
    def failing(**options):
        assert microscope[0].GetVal("C_Blank") == 0
        raise OSError("no answer")

    monkeypatch.setattr(microscope[2], "grab_next_to_start", failing)
    with pytest.raises(OSError, match="no answer"):
        ei.acquire(ei.microscope.NionSwift(*microscope, SHAPE), SHAPE)
    assert microscope[0].GetVal("C_Blank") == 1
