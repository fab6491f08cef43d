"""The search for edges and their names, on the mean spectra of a few regions, with no fit in the way."""

import numpy as np
import pytest
from scipy import ndimage, stats

from eels_inpaint._analysis.cross_sections.bethe import Microscope
from eels_inpaint._analysis.cross_sections.shells import all_shells, cross_section, shells_of
from eels_inpaint._analysis.cross_sections.tables import typical_cross_section
from eels_inpaint._analysis.edge_detection.core_loss import valid_channels
from eels_inpaint._analysis.edge_detection.naming import Candidate, ShellMatch, describe_doubts, identify
from eels_inpaint._analysis.edge_detection.search import candidates
from eels_inpaint._analysis.plural_scattering import SingleScattering


def search(energies, expected, seed=0, dark=0.0):
    """`expected` has the counts of one region, or of several with the whole field first."""
    expected = np.atleast_2d(expected)
    counts = dark + (expected if seed is None else np.random.default_rng(seed).poisson(expected))
    scatterings = [SingleScattering.usual(0.4)] * len(counts)
    return candidates(energies, counts, np.sqrt(expected), scatterings)


def named(found, *args):
    return [edge.shell.element for edge in identify(found, *args).edges if edge.shell]


def certain(found):
    return identify(found).certain_elements


def compound(energies, atoms, thickness=0.3):
    """With our own cross-sections, but another microscope and plasmon than the search assumes."""
    step = energies[1] - energies[0]
    single = sum(
        count * sum(cross_section(shell, energies, Microscope(100, 25, 40)))
        for name, count in atoms.items()
        for shell in shells_of(name)
        if shell.onset > energies[0]
    )
    losses = step * np.arange(len(energies))
    orders = stats.poisson.pmf(np.arange(8), thickness)
    plasmons = sum(orders[n] * step * stats.norm.pdf(losses, 27 * n, 8 * n**0.5) for n in range(1, 8))
    edges = np.convolve(single, orders[0] * (losses == 0) + plasmons)[: len(energies)]
    first = np.flatnonzero(single > 1e-3 * single.max())[0]
    return 5e5 * ((energies / energies[first]) ** -2.7 + edges / edges[first:][: round(60 / step)].max())


def step_edge(energies, onset):
    return ndimage.gaussian_filter1d((energies >= onset) * (energies / onset) ** -3.0, 0.85)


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
    edges = identify(search(energies + 2, compound(energies, atoms))).edges
    assert {edge.shell and edge.shell.element for edge in edges} == set(atoms)


def test_a_missing_second_edge_speaks_against_an_element():
    energies = np.arange(70, 1000.0)
    whole = 300 * compound(energies, {"La": 1})
    without = np.where(energies < 800, whole, whole[720] * (energies / 790) ** -2.7)

    def odds(spectrum):
        first = search(energies, spectrum)[0]
        return next(match.by_other_edges for match in first.matches if match.shell.element == "La")

    assert odds(whole) == 0  # its M edge was found, and speaks for itself
    assert odds(without) < -3


@pytest.mark.parametrize("offset", [-5, 0, 4])
def test_a_strong_cobalt_edge_between_manganese_and_nickel_is_certain(offset):
    energies = np.arange(480, 1000, 0.5)
    found = search(energies + offset, compound(energies, {"O": 6, "Mn": 1, "Co": 1, "Ni": 1}))
    assert certain(found) == {"O", "Mn", "Co", "Ni"}
    # Cobalt's own L1 edge is too broad to be seen, which must not count against it.
    cobalt = [match for each in found for match in each.matches if match.shell.label == "Co L3"]
    assert {match.by_other_edges for match in cobalt} == {0}


@pytest.mark.parametrize("n_channels", [1, 4, 1000], ids=["one channel", "four channels", "a step down"])
@pytest.mark.parametrize("gain", [0.3, 0.7])
def test_a_lack_of_counts_is_no_certain_edge(n_channels, gain):
    energies = np.arange(280, 420, 0.25)
    counts = 1e5 * (energies / 300) ** -3
    counts[262 : 262 + n_channels] *= gain
    assert not certain(search(energies, counts))


def test_a_step_that_goes_up_in_one_place_and_down_in_another_is_no_certain_edge():
    energies = np.arange(450, 650, 0.5)
    step = 30.0 * (energies > 532)
    background = np.full((3, len(energies)), 40.0)
    assert certain(search(energies, background, dark=np.array([step, step, 2 * step]))) == {"O"}
    assert not certain(search(energies, background, dark=np.array([0 * step, step, -step])))


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_step_is_an_edge_if_only_one_place_shows_it(seed):
    energies = np.arange(130, 400, 0.5)
    field = 1e5 * ((energies / 188) ** -3 + 0.1 * step_edge(energies, 284))
    boundary = field + 5e3 * step_edge(energies, 188)
    assert certain(search(energies, [field, boundary], seed)) == {"B", "C"}
    assert certain(search(energies, [boundary, boundary], seed)) == {"C"}


def test_a_step_in_the_dark_level_gains_nothing_by_being_clearer_in_a_thin_place():
    energies = np.arange(130, 400, 0.5)
    thick = 1e6 * (energies / 188) ** -3
    dark = 5e3 * (energies > 188)
    (beside_thick,) = search(energies, [thick, thick / 10], None, dark)
    (alone,) = search(energies, thick / 10, None, dark)
    assert beside_thick.over_gain_step == pytest.approx(alone.over_gain_step, abs=1)


@pytest.mark.parametrize("step", [0.025, 0.35, 0.7])
def test_a_range_of_any_length_can_be_searched(step):
    for length in range(2, 20):
        energies = np.arange(40, 40 + length, step)
        assert not named(search(energies, 1e4 * (energies / 40) ** -3))


@pytest.mark.parametrize(
    ("start", "end", "kept"),
    [([], [], (0, 400)), ([0] * 9, [0.5, 0.2], (9, 398)), ([0.6, 0.8, 0.9], [1.05, 1.2, 1], (3, 397))],
)
def test_bad_end_channels_are_left_out(start, end, kept):
    gain = np.r_[start, np.ones(400 - len(start) - len(end)), end]
    assert valid_channels(gain * np.arange(500.0, 900) ** -3) == slice(*kept)


def candidate(onset, *labels):
    """A clear edge whose shape suits all these shells alike."""
    onsets = onset + np.arange(-5.0, 6)
    shells = {shell.label: shell for shell in all_shells()}
    matches = tuple(ShellMatch(shells[label], onsets, -((onsets - onset) ** 2), 0.0) for label in labels)
    return Candidate(onset, 30, matches, 100, 100, onset)


def test_the_zero_loss_peak_settles_the_axis():
    between = [candidate(521, "V L3", "O K")]
    assert named(between, (), 8.0) == ["V"]
    assert named(between, (), -11.0) == ["O"]


@pytest.mark.parametrize("offset", range(-15, 16, 3))
@pytest.mark.parametrize(("onset", "element"), [(192, "B"), (200, "Cl")])
def test_a_drifted_axis_does_not_make_a_lookalike_certain(onset, element, offset):
    found = [candidate(onset + offset, "B K", "Cl L2,3"), candidate(401 + offset, "N K")]
    assert certain(found) - {element} == {"N"}
    assert certain(found[:1]) <= {element}


def test_a_list_prevails_but_takes_no_edge_that_is_far_off():
    iron = [candidate(708, "Fe L3", "Cs M5", "Mn L3")]
    assert named(iron, ["Cs"]) == ["Cs"]
    assert named(iron, ["Mn"]) == ["Fe"]
    assert "looks like Fe L3" in describe_doubts(identify(iron, ["Cs"]), identify(iron), ["Cs"])[0]


def test_the_kept_cross_sections_are_those_that_are_calculated():
    for shell in shells_of("Ti")[1:]:
        energies = shell.onset + np.arange(-20, 300.0)
        calculated = cross_section(shell, energies, Microscope(200, 10, 20))
        np.testing.assert_allclose(typical_cross_section(shell, energies), calculated, rtol=0.05, atol=1e-6)
    for shell in all_shells():
        continuum, _ = typical_cross_section(shell, shell.onset + np.arange(60.0))
        assert continuum.max() > 0
