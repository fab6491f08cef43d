"""Finding the edges, on spectra made from exspy's hydrogenic ones."""

import numpy as np
import pytest
from scipy import stats
from spectra import X, Y, as_eels, bell, core_loss, fitted, low_loss

import eels_inpaint as ei
from eels_inpaint._analysis.cross_sections.bethe import Microscope
from eels_inpaint._analysis.cross_sections.shells import cross_section, shells_of

ENERGIES = np.arange(220.0, 720)
ORGANIC = {"C_K": 60 + 30 * X, "N_K": 30 * Y, "O_K": 40}


@pytest.mark.parametrize("seed", range(3))
def test_elements_are_named_on_an_axis_that_is_off(seed):
    offset, scale = np.random.default_rng(seed).uniform([-6, 0.99], [6, 1.015])
    edges = fitted(core_loss(ENERGIES, ORGANIC), offset + scale * ENERGIES, microscope=None).edges()
    assert [(edge.element, edge.shell) for edge in edges] == [("C", "K"), ("N", "K"), ("O", "K")]
    for onset in (284, 532):
        assert edges.offset + edges.scale * onset == pytest.approx(offset + scale * onset, abs=2.5)
    assert "edge onsets" in repr(edges)
    assert repr(edges).count(" σ") == 3


def test_an_edge_in_a_small_particle_is_found():
    lines = (
        (np.hypot(X - 0.5, Y - 0.5) < 0.14)[..., None]
        * 6000
        * (bell(ENERGIES, 643, 3) + bell(ENERGIES, 654, 4) / 2)
    )
    edges = fitted(core_loss(ENERGIES, {"C_K": 60}) + lines, ENERGIES).edges()
    assert [edge.element for edge in edges] == ["C", "Mn"]


@pytest.mark.parametrize("seed", range(3))
def test_a_background_has_no_edges_though_the_detector_is_uneven(seed):
    rng = np.random.default_rng(seed)
    gain = (1 + 0.01 * rng.standard_normal(len(ENERGIES))) * (1 + 0.025 * (rng.uniform(585, 600) < ENERGIES))
    fit = fitted(core_loss(ENERGIES, {}, 1e6) * gain + 300, ENERGIES, seed=seed)
    assert fit.edges() == []
    with pytest.raises(ValueError, match="No edge was found"):
        fit.elements()


def test_a_baseline_and_a_line_scan_show_the_same_edges():
    line = ei.fit(fitted(core_loss(ENERGIES, ORGANIC), ENERGIES).signal().inav[3, :], "linear", ratio=1)
    assert [edge.element for edge in line.edges()] == ["C", "N", "O"]


def recorded(energies, atoms, thickness=0.3, jump=1.0):
    """With our own cross-sections, but another microscope and plasmon than the search assumes."""
    step, microscope = energies[1] - energies[0], Microscope(100, 25, 40)
    single = sum(
        count * sum(cross_section(shell, energies, microscope))
        for name, count in atoms.items()
        for shell in shells_of(name)
        if shell.onset > energies[0]
    )
    losses = step * np.arange(len(energies))
    orders = stats.poisson.pmf(np.arange(8), thickness)
    kernel = orders[0] * (losses == 0) + sum(
        orders[n] * step * stats.norm.pdf(losses, 27 * n, 8 * n**0.5) for n in range(1, 8)
    )
    edges, first = (
        np.convolve(single, kernel)[: len(energies)],
        np.flatnonzero(single > 1e-3 * single.max())[0],
    )
    background = (energies / energies[first]) ** -2.7
    return (
        3000 * np.ones((*X.shape, 1)) * (background + jump * edges / edges[first:][: round(60 / step)].max())
    )


def certain(fit):
    return [edge.element for edge in fit.edges() if edge.certain]


def test_white_lines_are_named_without_their_background():
    energies = np.arange(625, 675, 0.1)
    noisy = np.random.default_rng(0).poisson(recorded(energies, {"Mn": 1}, jump=3))
    bare = as_eels(noisy - 3000 * (energies / 636) ** -2.7, energies)
    assert certain(ei.fit(bare, ratio=0.5)) == ["Mn"]


def test_an_edge_that_two_elements_share_is_in_doubt_and_gets_no_share():
    energies = np.arange(480, 830.0)
    twins = recorded(energies, {"O": 3, "Ba": 0.15, "Co": 0.6})
    fit = fitted(twins, energies)
    oxygen, edge = fit.edges()
    assert oxygen.certain
    assert not edge.certain
    assert {edge.element, *edge.rivals} >= {"Ba", "Co"}
    assert edge._replace(onset=0).rivals == edge.rivals
    with pytest.warns(ei.ReconstructionWarning, match="in doubt.*list the elements"):
        maps = fit.elements()
    assert list(maps.percent) == ["O"]
    assert f"also show perhaps {edge.element}" in str(maps)
    assert "only element" in str(maps)
    assert "± 0 " not in str(maps) + str(maps.composition()["O"])
    for listed in ("Ba", "Co"):
        maps = fit.elements(["O", listed])
        assert maps.composition()[listed].value > 3
        assert "also show" not in str(maps)


def test_an_edge_at_the_very_start_is_named_though_it_cannot_be_measured():
    energies = np.arange(702, 760, 0.2)
    with pytest.warns(ei.ReconstructionWarning, match="show Fe L3, but no amount"):
        maps = fitted(recorded(energies, {"Fe": 1}, jump=3), energies).elements()
    assert maps.amounts == {}
    with pytest.raises(ValueError, match="Fe has no edge that can be fitted"):
        maps.composition()


def test_a_short_range_keeps_the_amount_and_widens_its_error():
    energies = np.arange(450, 1050.0)
    spectra = recorded(energies, {"O": 3, "La": 1}, thickness=0.2)
    whole = fitted(spectra, energies).elements(["O", "La"]).composition()["La"]
    with pytest.warns(ei.ReconstructionWarning, match="past the edge of La|per cent of") as told:
        short = fitted(spectra[..., :410], energies[:410]).elements(["O", "La"]).composition()["La"]
    assert any("past the edge of La" in str(each.message) for each in told)
    assert short.systematic > 1.5 * whole.systematic
    assert abs(short.value - whole.value) < short.systematic


def test_a_phosphate_is_not_taken_for_strontium(shared):
    edges = ei.load(shared / "particles.hspy", ratio=0.3).fit().edges()
    assert [edge.element for edge in edges] == ["P", "C", "Ca", "O"]


def test_a_low_loss_has_no_edges():
    energies = np.arange(-5, 46, 0.1)
    assert fitted(low_loss(energies, 0.3 + 0.2 * X), energies).edges() == []


@pytest.mark.parametrize("end", [30, 41])
def test_a_low_loss_that_ends_before_the_core_losses_has_no_edges_and_no_elements(end):
    energies = np.arange(-5, end, 0.25)
    fit = fitted(low_loss(energies, 0.3 + 0.2 * X), energies)
    edges = fit.edges()
    assert edges == []
    assert f"ends at {end - 0.25} eV" in str(edges)
    np.testing.assert_allclose(edges.plot().axes[0].lines[0].get_xdata(), energies)
    with pytest.raises(ValueError, match="needs core-loss spectra"):
        fit.elements(["C"])
