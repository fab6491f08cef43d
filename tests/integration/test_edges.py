"""Finding the edges, on spectra made from exspy's hydrogenic ones."""

import numpy as np
import pytest
from scipy import stats
from spectra import X, Y, as_eels, bell, core_loss, fitted

import eels_inpaint as ei
from eels_inpaint._analysis.cross_sections.bethe import Microscope
from eels_inpaint._analysis.cross_sections.shells import all_shells, cross_section, shells_of
from eels_inpaint._analysis.cross_sections.tables import typical_cross_section
from eels_inpaint._analysis.edge_detection.core_loss import valid_channels
from eels_inpaint._analysis.edge_detection.naming import Candidate, ShellMatch, describe_doubts, identify

ENERGIES = np.arange(220.0, 720)
ORGANIC = {"C_K": 60 + 30 * X, "N_K": 30 * Y, "O_K": 40}


@pytest.mark.parametrize("seed", range(3))
def test_elements_are_named_on_an_axis_that_is_off(seed):
    offset, scale = np.random.default_rng(seed).uniform([-6, 0.99], [6, 1.015])
    edges = fitted(core_loss(ENERGIES, ORGANIC), offset + scale * ENERGIES, microscope=None).edges()
    assert [(edge.element, edge.shell) for edge in edges] == [("C", "K"), ("N", "K"), ("O", "K")]
    for onset in (284, 532):
        assert edges.offset + edges.scale * onset == pytest.approx(offset + scale * onset, abs=2.5)
    assert "energy axis" in repr(edges)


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


@pytest.mark.parametrize(
    ("start", "end", "kept"),
    [([], [], (0, 400)), ([0] * 9, [0.5, 0.2], (9, 398)), ([0.6, 0.8, 0.9], [1.05, 1.2, 1], (3, 397))],
)
def test_bad_end_channels_are_left_out(start, end, kept):
    gain = np.r_[start, np.ones(400 - len(start) - len(end)), end]
    assert valid_channels(gain * np.arange(500.0, 900) ** -3) == slice(*kept)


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


@pytest.mark.parametrize(
    ("atoms", "energies"),
    [
        ({"Fe": 1}, np.arange(700, 735, 0.1)),
        ({"Ti": 1}, np.arange(440, 485, 0.1)),
        ({"Cu": 1, "Zn": 1}, np.arange(700, 1500, 6.0)),
        ({"S": 1}, np.arange(2300, 2700, 1.0)),
        ({"Ru": 1}, np.arange(2700, 3150, 1.0)),
        ({"U": 1, "O": 2}, np.arange(300, 900, 1.0)),
    ],
)
def test_short_ranges_coarse_channels_and_edges_that_exspy_lacks(atoms, energies):
    edges = fitted(recorded(energies, atoms), energies + 2).edges()
    assert {edge.element for edge in edges} == set(atoms)
    assert not any("no element" in note for note in edges.notes)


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


def match(name, onset):
    shell = next(shell for shell in all_shells() if f"{shell.element} {shell.name}" == name)
    onsets = onset + np.arange(-5.0, 6)
    return ShellMatch(shell, onsets, -((onsets - onset) ** 2), 0.0)


def named(candidates, *args):
    return [edge.shell.element for edge in identify(candidates, *args).edges if edge.shell]


def test_the_zero_loss_peak_settles_the_axis():
    between = [Candidate(521, 30, (match("V L3", 521), match("O K", 521)), 100, 100, 521)]
    assert named(between, (), 8.0) == ["V"]
    assert named(between, (), -11.0) == ["O"]


def test_a_list_prevails_but_takes_no_edge_that_is_far_off():
    iron = [
        Candidate(708, 30, (match("Fe L3", 708), match("Cs M5", 708), match("Mn L3", 708)), 100, 100, 708)
    ]
    assert named(iron, ["Cs"]) == ["Cs"]
    assert named(iron, ["Mn"]) == ["Fe"]
    (text,) = describe_doubts(identify(iron, ["Cs"]), identify(iron), ["Cs"])[:1]
    assert "looks like Fe L3" in text


def test_a_missing_second_edge_speaks_against_an_element():
    energies = np.arange(70, 1000.0)
    whole = recorded(energies, {"La": 1}) * 300
    without = np.where(energies < 800, whole, whole[..., [720]] * (energies / 790) ** -2.7)

    def odds(spectra):
        first = fitted(spectra, energies)._core_loss._candidates[0]
        return next(each.by_other_edges for each in first.matches if each.shell.element == "La")

    assert odds(whole) == 0  # its M edge was found, and speaks for itself
    assert odds(without) < -3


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


def test_the_kept_cross_sections_are_those_that_are_calculated():
    for shell in shells_of("Ti")[1:]:
        energies = shell.onset + np.arange(-20, 300.0)
        kept, calculated = (
            typical_cross_section(shell, energies),
            cross_section(shell, energies, Microscope(200, 10, 20)),
        )
        np.testing.assert_allclose(kept, calculated, rtol=0.05, atol=1e-6)
    assert all(
        typical_cross_section(shell, shell.onset + np.arange(60.0))[0].max() > 0 for shell in all_shells()
    )


def test_a_phosphate_is_not_taken_for_strontium(shared):
    edges = ei.load(shared / "particles.hspy", ratio=0.3).fit().edges()
    assert [edge.element for edge in edges] == ["P", "C", "Ca", "O"]
