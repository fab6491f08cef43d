"""`low_loss=` takes a fit, a signal, a file, one spectrum or a coarser grid."""

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from spectra import SHAPE, X, as_eels, core_loss, low_loss

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._apps.panel.panel import Panel
from eels_inpaint.results._low_loss_argument import low_loss_for

NEAR, FAR = np.arange(-10, 190.0), np.arange(230, 700.0)
OXYGEN = 100 / 2.5  # atomic per cent


def thick_sample():
    kernel = low_loss(NEAR, 0.8, 2.5, counts=1)
    single = core_loss(np.arange(30, 720.0), {"C_K": 30 * (1 + X), "O_K": 30}, counts=2e6)
    return as_eels(
        np.apply_along_axis(lambda spectrum: np.convolve(spectrum, kernel)[210:680], -1, single), FAR
    )


def low_map(thickness):
    signal = as_eels(low_loss(NEAR, thickness * np.ones(SHAPE), 2.5), NEAR)
    for axis in signal.axes_manager.navigation_axes:
        axis.units = "nm"
    return signal


@pytest.fixture(scope="module")
def fit():
    signal = thick_sample()
    for axis in signal.axes_manager.navigation_axes:
        axis.units = "nm"
    return ei.fit(signal)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["signal", "mean", "binned", "a.hspy", "a.msa", "a.csv"])
def test_every_form_gives_the_true_composition(fit, tmp_path, form):
    whole = low_map(0.8)
    given = {"signal": whole, "mean": whole.mean(), "binned": whole.rebin(scale=(4, 4, 1))}.get(form)
    if given is None:
        ei.save(whole if form == "a.hspy" else whole.mean(), given := tmp_path / form)
    maps = fit.elements(["C", "O"], low_loss=given, GOS="hydrogenic")
    assert maps.composition()["O"].value == pytest.approx(OXYGEN, abs=0.75)


def test_without_it_the_composition_is_off(fit):
    assert (
        abs(fit.elements(["C", "O"], low_loss=False, GOS="hydrogenic").composition()["O"].value - OXYGEN) > 1
    )


@pytest.mark.parametrize("scale", [(4, 4, 1), (3, 5, 1)])
def test_a_coarse_map_lands_where_it_was_measured(fit, scale):
    found = low_loss_for(fit._state, low_map(0.3 + 0.5 * X).rebin(scale=scale))
    np.testing.assert_allclose(found.log_ratio.reshape(SHAPE)[:, 2:-4], (0.3 + 0.5 * X)[:, 2:-4], atol=0.005)


def test_another_field_is_refused(fit):
    with pytest.raises(ValueError, match="covers another field"):
        fit.elements(["C", "O"], low_loss=low_map(0.8).inav[:8].rebin(scale=(2, 2, 1)))


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
def test_the_command_and_the_panel_take_one_spectrum(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thick_sample().save("core.hspy")
    low_map(0.8).mean().save("low.msa")
    done = CliRunner().invoke(
        main, ["map", "core.hspy", "--low-loss", "low.msa", "-m", "3S", "--format", "hspy", "-o", "out"]
    )
    assert done.exit_code == 0, done.output
    assert hs.load("out/core_O-percent.hspy").metadata.Map.plural_scattering
    panel = Panel()
    panel.trait_set(path="core.hspy", element_names=["C", "O"])
    panel.open()
    panel.trait_set(low_loss_path="low.msa", method="3S")
    panel.reconstruct()
    panel.map_elements()
    assert "with plural scattering" in str(panel.elements)


@pytest.mark.parametrize("call", [ei.fit, ei.reconstruct])
def test_a_low_loss_or_an_angle_that_is_given_to_the_fit_is_shown_its_place(call):
    with pytest.raises(TypeError, match=r"ei.fit\(\[low_loss, core_loss\]\).*elements\(low_loss="):
        call("core.msa", low_loss="low.msa")
    with pytest.raises(TypeError, match=r"elements\(collection_angle="):
        call(np.ones((4, 4, 20)), collection_angle=30)
