"""Finding the edges, on spectra made from exspy's hydrogenic ones."""

import numpy as np
import pytest
from spectra import X, Y, bell, core_loss, fitted

import eels_inpaint as ei
from eels_inpaint._chemistry.edges.core_loss import sound_channels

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
    assert sound_channels(gain * np.arange(500.0, 900) ** -3) == slice(*kept)
