"""A scan without gaps needs no keyword."""

import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from spectra import X, Y, as_eels, core_loss

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

ENERGIES = np.arange(230, 400, 2.0)
EXPECTED = core_loss(ENERGIES, {"C_K": 20 + 20 * X})


def opened(data, **keywords):
    """The mask, and what was said of it."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", ei.SamplingWarning)
        partial = ei.PartialEELSSpectrum.from_signal(as_eels(data, ENERGIES, seed=None), **keywords)
    return partial.sampling_mask, " ".join(str(entry.message) for entry in seen)


def test_no_keyword_is_needed_and_no_scan_path_is_asked_for():
    signal = as_eels(EXPECTED, ENERGIES)
    fit = ei.fit(signal)
    np.testing.assert_array_equal(fit.signal().data, ei.fit(signal, ratio=1).signal().data)
    assert "`scan`" not in str(fit) + str(ei.fit(signal, ratio=0.5))
    assert "`scan`" in str(ei.fit(signal, mask=ei.scans.uniform(X.shape, 0.5).mask))
    with pytest.warns(ei.ReconstructionWarning, match="drift of the energy") as seen:
        fit.peak((280, 310))
    assert not any("`scan`" in str(entry.message) for entry in seen)


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
def test_the_command_maps_real_full_scans_with_no_flag(shared, tmp_path):
    files = [str(shared / name) for name in ("strip.dm3", "cuzn.hspy")]
    result = CliRunner().invoke(main, ["map", *files, "-o", str(tmp_path)])
    assert result.exit_code == 0, result.output
    written = {path.stem for path in tmp_path.iterdir()}
    assert {"strip_Mn", "strip_Ti", "strip_La", "strip_O", "cuzn_Cu", "cuzn_Zn"} <= written


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("offset", [0, 100])
def test_gaps_that_hold_dark_noise_are_noticed(seed, offset):
    rng, mask = (
        np.random.default_rng(seed),
        ei.scans.uniform(X.shape, 0.1 + 0.15 * seed, random_state=seed).mask,
    )
    dark = rng.normal(offset, 5, EXPECTED.shape)
    assert f"only {mask.mean():.0%} of its pixels" in opened(EXPECTED * mask[..., None] + dark)[1]


@pytest.mark.parametrize(
    "sample",
    [1 + 0 * X, X, X > 0.7, np.hypot(X - 0.5, Y - 0.5) < 0.3, 1.05 + np.sin(25 * X) * np.sin(20 * Y)],
    ids=["even", "wedge", "mostly vacuum", "particle", "lattice"],
)
def test_vacuum_and_lattices_are_not_taken_for_dark_gaps(sample):
    mask, said = opened(EXPECTED * sample[..., None] + np.random.default_rng(0).normal(0, 5, EXPECTED.shape))
    assert mask.all()
    assert not said


@pytest.mark.parametrize("counts", [1.5, 3, 5])
def test_a_faint_full_scan_may_have_empty_spectra_but_not_those_of_a_sparse_one(counts):
    data = np.random.default_rng(0).poisson(counts / len(ENERGIES), (40, 40, len(ENERGIES)))
    assert not data.any(axis=2).all()
    assert opened(data)[0].all()
    with pytest.raises(ValueError, match="gaps cannot be told"):
        opened(data * ei.scans.uniform((40, 40), 0.6).mask[..., None])
