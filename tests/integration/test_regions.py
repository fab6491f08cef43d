"""Regions and lines are in real space, and their numbers are fit to quote."""

import hyperspy.api as hs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spectra import SHAPE, X, Y, as_eels, core_loss, low_loss

import eels_inpaint as ei
from eels_inpaint._io.signal_calibration import SignalCalibration, axis_values, index_axis
from eels_inpaint.results._pixel_weights import band_of, region_weights

STEPS = st.sampled_from([-2, -1, 0.5, 1, 2])


def field(dy, dx, y_unit):
    """40 nm square. Its template, each pixel's y and x in nm, and the size of y's unit."""
    size = {"nm": 1, "µm": 1000}[y_unit]
    axes = [
        index_axis(name, int(40 / abs(step)), scale=step / per, offset=40 * (step < 0) / per, units=unit)
        for name, step, per, unit in (("y", dy, size, y_unit), ("x", dx, 1, "nm"))
    ]
    return (
        SignalCalibration(None, axes, None),
        *np.meshgrid(size * axis_values(axes[0]), axis_values(axes[1]), indexing="ij"),
        size,
    )


@given(dy=STEPS, dx=STEPS, y_unit=st.sampled_from(["nm", "µm"]))
def test_a_region_covers_the_same_part_of_the_sample_on_any_grid(dy, dx, y_unit):
    template, y, x, size = field(dy, dx, y_unit)
    for roi, centre, area in [
        (hs.roi.CircleROI(14, 22 / size, 10), (22, 14), 314),
        (hs.roi.RectangularROI(4, 10 / size, 24, 34 / size), (22, 14), 480),
        (hs.roi.PolygonROI([(4, 4 / size), (34, 4 / size), (4, 34 / size)]), (14, 14), 450),
    ]:
        shares = region_weights(template, roi).reshape(y.shape)
        assert (np.sum(shares * y), np.sum(shares * x)) == pytest.approx(centre, abs=1.3)
        assert np.count_nonzero(shares) * abs(dy * dx) == pytest.approx(area, rel=0.25)


@given(dy=STEPS, dx=STEPS, y_unit=st.sampled_from(["nm", "µm"]), angle=st.floats(0, 6.28))
def test_a_band_lies_at_right_angles_to_its_line(dy, dx, y_unit, angle):
    template, y, x, size = field(dy, dx, y_unit)
    sine, cosine = np.sin(angle), np.cos(angle)
    ends = 20 - 8 * cosine, (20 - 8 * sine) / size, 20 + 8 * cosine, (20 + 8 * sine) / size
    band = band_of(template, hs.roi.Line2DROI(*ends, 16))
    y, x = y.flat[band.pixels] - 20, x.flat[band.pixels] - 20
    assert np.abs(y * sine + x * cosine + 8 - axis_values(band.axis)[:, None]).max() < 1.5
    assert np.ptp(y * cosine - x * sine, axis=1).mean() == pytest.approx(15, abs=2)


def test_a_ratio_of_elements_has_both_errors_and_a_profile_counts_atoms():
    energies, thickness = np.arange(230, 700, 2.0), np.where(Y < 0.5, 3.0, 1.0)
    amounts = {"C_K": 20 * thickness * np.where(Y < 0.5, 2, 1), "N_K": 30 * thickness, "O_K": 40 * thickness}
    maps = ei.fit(as_eels(core_loss(energies, amounts), energies)).elements(["C", "N", "O"], GOS="hydrogenic")
    value, std, systematic = (composition := maps.composition(Y < 0.5)).ratio("C", "O")
    assert value == pytest.approx(1, abs=0.02)
    assert 0 < std < 0.01
    assert systematic == pytest.approx(0.08 * np.sqrt(2), rel=0.3)  # mostly that of two cross-sections
    assert composition.ratio("C", "C") == (1, 0, 0)
    with pytest.raises(ValueError, match="C, N, O; not Fe"):
        composition.ratio("Fe", "O")
    across = maps.profile(hs.roi.Line2DROI(2, 7.5, 17, 7.5, 16))["C"].value.data
    np.testing.assert_allclose(across, 100 * 140 / 420, atol=0.7)  # the plain mean of the pixels is 29


def test_a_regions_thickness_comes_from_the_low_loss_beside_it(tmp_path):
    near, far, truth = np.arange(-10, 150.0), np.arange(230, 400, 2.0), 0.3 + 0.4 * (X > 0.5)
    signals = [
        as_eels(low_loss(near, truth, 2.5, counts=2e4), near),
        as_eels(core_loss(far, {"C_K": 20 + 20 * X}), far),
    ]
    low, core = ei.fit(signals, scan=ei.scans.uniform(SHAPE, 0.5))
    core.save(tmp_path / "core.hspy")
    value, std = ei.load_fit(tmp_path / "core.hspy").region(X > 0.7).thickness()
    assert (value, std) == pytest.approx(low.region(X > 0.7).thickness())
    assert abs(value - 0.7) < 3 * std < 0.01


@pytest.fixture
def manganese(shared):
    arrays = dict(np.load(shared / "manganese_references.npz"))
    return {name: (arrays["energy"], values) for name, values in arrays.items() if name != "energy"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_real_valences_agree_within_their_systematic_errors(shared, manganese):
    fit = ei.fit([shared / "lsmo_line_low_loss.hspy", shared / "lsmo_line.hspy"])[1]
    for window, normalise in [((635, 660), False), ((635, 660), True), ((635, 650), True)]:
        found = fit.references(manganese, window, background=(600, 630), normalise=normalise)
        assert any("normalise" in text for text in found.warnings) != normalise
        value, std, systematic = found.composition().average({"MnO": 2, "LaMnO3": 3, "SrMnO3": 4})
        assert abs(value - 3.3) < 2.5 * np.hypot(std, systematic) < 1.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
@pytest.mark.parametrize("ratio", [1, 0.2])
def test_only_the_real_manganese_layer_has_a_valence(shared, manganese, ratio):
    found = ei.fit(shared / "strip.dm3", ratio=ratio).references(manganese, (628, 652), background=(595, 622))
    blank = np.isnan(found.shares["MnO"].value.data)
    assert blank[:14].all()
    assert blank[34:].all()
    assert not blank[20:27].any()
