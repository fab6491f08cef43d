"""Our atom and its cross-sections, against closed forms and tables that others made."""

import exspy
import numpy as np
import pytest
from scipy import constants, integrate
from spectra import hydrogenic

from eels_inpaint._analysis.cross_sections import bethe
from eels_inpaint._analysis.cross_sections.bethe import FREE_ENERGIES, HARTREE, MOMENTA, oscillator_strengths
from eels_inpaint._analysis.cross_sections.shells import cross_section, shells_of


def bethes_hydrogen(loss, q):
    """df/dE of its continuum, in atomic units."""
    k = np.sqrt(2 * loss - 1)
    phase = np.arctan2(2 * k, q**2 - k**2 + 1)
    return (2**9 * loss * (q**2 + (k**2 + 1) / 3) * np.exp(-2 / k * phase) / -np.expm1(-2 * np.pi / k)) / (
        ((q + k) ** 2 + 1) * ((q - k) ** 2 + 1)
    ) ** 3


def test_hydrogen_has_its_closed_form():
    hydrogen, rows, columns = oscillator_strengths(1, (1, 0)), slice(1, 25), MOMENTA < 3
    losses = 0.5 + FREE_ENERGIES[rows, None]
    exact = bethes_hydrogen(losses, MOMENTA[columns])
    np.testing.assert_allclose(2 * losses * hydrogen.continuum[rows, columns], exact, rtol=0.02, atol=1e-4)
    assert hydrogen.binding_energy == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("q", [0.05, 0.5, 2.0])
def test_hydrogens_strengths_sum_to_its_one_electron(q):
    hydrogen, column = oscillator_strengths(1, (1, 0)), np.abs(MOMENTA - q).argmin()
    free = integrate.simpson(
        2 * (hydrogen.binding_energy + FREE_ENERGIES) * hydrogen.continuum[:, column], x=FREE_ENERGIES
    )
    assert free + 2 * (hydrogen.binding_energy + hydrogen.line_energies) @ hydrogen.lines[
        :, column
    ] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("element", "within"),
    [("B", 0.1), ("O", 0.1), ("Si", 0.1), ("Ti", 0.1), ("Cu", 0.1), ("Ag", 0.15), ("Gd", 0.15)],
)
def test_small_angles_give_chantlers_photoabsorption(element, within):
    shells = [shell for shell in shells_of(element) if shell.onset > 10]
    energy = 150 + max(shell.onsets[-1] for shell in shells if shell.major and shell.onset < 1500)
    barns = 0.0
    for shell in shells:
        if shell.onset < energy:
            free = (energy - np.dot(shell.onsets, shell.electron_fractions)) / HARTREE
            dipole = np.interp(
                free, FREE_ENERGIES, oscillator_strengths(shell.atomic_number, shell.subshell).continuum[:, 0]
            )
            barns += 2 * np.pi**2 * constants.alpha * 2 * energy / HARTREE * dipole * 2.8e7
    weight = exspy.material.elements[element].General_properties.atomic_weight
    tabled = exspy.material.mass_absorption_coefficient(element, [energy / 1e3])[0] * weight / 0.6022
    assert barns == pytest.approx(tabled, rel=within)


@pytest.mark.parametrize("kilovolts", [60, 300])
def test_a_dipole_has_bethes_relativistic_logarithm(kilovolts):
    loss, angle = 200.0, 5e-3
    gamma = 1 + kilovolts / 510.999
    speed = np.sqrt(1 - gamma**-2)
    ratio = (angle * gamma * 510999 * speed**2 / loss) ** 2
    fano = np.log1p(ratio * gamma**2) - speed**2 * ratio / (ratio + gamma**-2)
    expected = 2.8e7 * 4 * np.pi * (constants.alpha / speed) ** 2 * fano
    found = bethe.integrate_over_aperture(
        np.ones((1, len(MOMENTA))), np.array([loss]), bethe.Microscope(kilovolts, 0, 5)
    )
    assert found[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("convergence", "collection"), [(6, 15), (15, 6)])
def test_convergence_is_the_mean_over_the_beams_directions(convergence, collection):
    rng, dipole, loss = np.random.default_rng(0), np.ones((1, len(MOMENTA))), np.array([300.0])
    tilt = convergence * np.sqrt(rng.random(4000))
    # An aperture off the axis, as the mean of the centred ones that reach as far in each direction.
    turn = rng.uniform(0, np.pi, 4000)
    half_chord = np.sqrt(np.maximum(collection**2 - (tilt * np.sin(turn)) ** 2, 0))
    angles = np.geomspace(0.01, 25, 60)
    centred = [
        bethe.integrate_over_aperture(dipole, loss, bethe.Microscope(200, 0, angle))[0] for angle in angles
    ]
    far, near = (
        np.interp(tilt * np.cos(turn) + side * half_chord, angles, centred, left=0) for side in (1, -1)
    )
    found = bethe.integrate_over_aperture(dipole, loss, bethe.Microscope(200, convergence, collection))[0]
    assert found == pytest.approx(np.mean(far - near), rel=0.06)


@pytest.mark.parametrize("element", ["B", "O", "Al"])
def test_k_edges_are_near_exspys_hydrogenic_ones(element):
    shell = shells_of(element)[-1]
    losses = shell.onset + np.arange(60.0, 160)
    ours = cross_section(shell, losses, bethe.Microscope(200, 8, 25))[0]
    np.testing.assert_allclose(ours, hydrogenic(f"{element}_K", losses), rtol=0.15)


@pytest.mark.parametrize("element", ["Li", "Cl", "Pd", "Ce", "Au", "Bi"])
def test_every_edge_is_finite_and_positive(element):
    for shell in shells_of(element):
        if 50 < shell.onset < 3000:
            parts = cross_section(shell, shell.onset + np.arange(-20.0, 400), bethe.Microscope(80, 30, 40))
            assert np.isfinite(parts).all()
            assert np.min(parts) >= 0 < parts[0][100]
