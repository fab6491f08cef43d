"""The number of phases, on random samples: what must make none, and what must make one."""

import mixed
import numpy as np
import pytest
from mixed import MANGANITE, OXIDES, TITANATE, spectrum

from eels_inpaint._analysis.phases.analysis import count_and_coverage


def count_phases(sample):
    return count_and_coverage(sample)[0]


def counts(spectra, seeds, doses=(2.5, 4.5), **conditions):
    found = []
    for seed in range(3000, 3000 + seeds):
        rng = np.random.default_rng(seed)
        amounts = mixed.grains((20, 24), len(spectra), rng)
        dose = 10 ** rng.uniform(*doses)
        found.append(count_phases(mixed.denoised(amounts, np.array(spectra), rng, dose=dose, **conditions)))
    return found


@pytest.mark.parametrize("material", range(3))
def test_thickness_vacuum_noise_and_a_usual_drift_make_no_phase(material):
    assert counts([OXIDES[material]], 8) == [1] * 8


def test_another_background_makes_no_phase():
    assert counts([TITANATE, spectrum({"Ti": 0.25, "O": 0.15}, exponent=4)], 4) == [1] * 4


def test_a_drift_of_three_electronvolts_makes_no_phase():
    assert counts([TITANATE], 4, drift=3) == [1] * 4


@pytest.mark.parametrize(
    "spectra",
    [
        OXIDES,
        [TITANATE, spectrum({"Ti": 0.25, "O": 0.15, "Fe": 0.01})],
        [TITANATE, spectrum({"Ti": 0.25, "O": 0.1})],
        [MANGANITE, spectrum({"Mn": 0.08, "O": 0.15}, 2.6, manganese_shift=1.5)],
    ],
    ids=["three oxides", "a weak edge", "another ratio", "a chemical shift"],
)
def test_a_change_of_chemistry_makes_one(spectra):
    found = counts(spectra, 3, doses=(3.5, 4.5))
    assert (
        min(found) == np.median(found) == len(spectra)
    )  # of two that are much alike, one is sometimes split


def test_a_third_valence_between_two_others_is_a_phase():
    valences = [spectrum({"Mn": 0.08, "O": 0.15}, manganese_shift=shift) for shift in (0, 1.6, 2.6)]
    assert counts(valences, 5, doses=(3.3, 3.7)).count(3) >= 3


def test_a_gradient_is_two_phases_under_any_drift_along_it():
    found = []
    for seed in range(3000, 3008):
        rng = np.random.default_rng(seed)
        fraction = np.clip(1.6 * np.indices((24, 24))[seed % 2] / 24 - 0.3, 0, 1)
        amounts = np.dstack([fraction, 1 - fraction]) * mixed.wedge((24, 24), rng)[..., None]
        found.append(count_phases(mixed.denoised(amounts, OXIDES[:2], rng, dose=10 ** rng.uniform(2.5, 4.5))))
    assert found == [2] * 8
