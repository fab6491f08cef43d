"""Every public file gives the right result or the right message."""

import warnings

import hyperspy.api as hs
import numpy as np
import pytest
from helpers import gap_error, random_mask, with_noise

import eels_inpaint as ei

pytestmark = pytest.mark.slow


def hidden(path, method, ratio=0.2, **options):
    partial = ei.load(path, ratio=ratio)
    return gap_error(
        hs.load(path).data.astype(float), partial.reconstruct(method, **options).data, partial.sampling_mask
    )


def test_the_papers_phantom(shared):
    phantom = np.load(shared / "paper_phantom.npz")
    truth = phantom["abundances"] @ phantom["endmembers"]
    partial = ei.PartialEELSSpectrum.from_signal(
        hs.signals.Signal1D(with_noise(truth, 25)), mask=phantom["mask"]
    )
    paper = partial.reconstruct("3S", noise="gaussian", n_components="stein")
    assert paper.metadata.Reconstruction.n_components == 3
    assert ei.metrics.nmse(truth, paper) == pytest.approx(2.494e-4, rel=0.1)
    assert ei.metrics.nmse(truth, partial.reconstruct()) < 1.2e-5


def test_cuzn_and_its_haadf(shared):
    errors = [
        hidden(shared / "cuzn.hspy", "3S"),
        hidden(shared / "cuzn.hspy", "GP"),
        hidden(shared / "cuzn.hspy", "GP", guide=shared / "cuzn_haadf.hspy"),
    ]
    assert 0.08 > errors[0] > 1.5 * errors[1] > 1.7 * errors[2]


def test_particles_with_their_zero_loss_peak_and_finer_haadf(shared):
    full, partial = hs.load(shared / "particles.hspy"), ei.load(shared / "particles.hspy", ratio=0.2)
    result = partial.reconstruct(guide=shared / "particles_haadf.npy")
    assert gap_error(full.isig[270.0:].data, result.isig[270.0:].data, partial.sampling_mask) < 0.08
    assert result.metadata.Reconstruction.n_spikes <= 2


@pytest.mark.parametrize("name", ["cuzn.hspy", "particles.hspy", "strip.dm3"])
def test_error_bars_hold_against_hidden_pixels(shared, name):
    partial = ei.load(shared / name, ratio=0.25)
    result, std = partial.reconstruct(return_std=True)
    spread = np.hypot(std.data, result.metadata.Reconstruction.noise_std)
    assert (
        0.02
        < np.mean((np.abs(result.data - hs.load(shared / name).data) > 1.96 * spread)[~partial.sampling_mask])
        < 0.09
    )


def test_the_noisy_strip_keeps_its_white_lines(shared):
    full, result = hs.load(shared / "strip.dm3"), ei.load(shared / "strip.dm3", ratio=0.3).reconstruct("S2N")
    np.testing.assert_allclose(
        result.isig[450.0:470.0].mean().data, full.isig[450.0:470.0].mean().data, rtol=0.05
    )
    assert hidden(shared / "strip.dm3", "S2N", 0.3) < hidden(shared / "strip.dm3", "linear", 0.3)


def test_the_lattice_image(shared):
    image = hs.load(shared / "lattice_haadf.dm4").isig[15:128]
    mask = random_mask(image.data.shape, 0.2)
    assert gap_error(image.data, ei.reconstruct(image, mask=mask).data, mask) < 0.06


@pytest.mark.parametrize("name", ["no_spectrum_image.dm3", "lattice_haadf.dm4", "cuzn_haadf.hspy"])
def test_files_without_a_spectrum_image(shared, name):
    with pytest.raises(ValueError, match="holds no spectrum-image"):
        ei.load(shared / name, ratio=0.2)


def test_the_tiny_map(shared):
    result = ei.load(shared / "tiny.dm4", ratio=1).reconstruct()
    np.testing.assert_allclose(result.data, hs.load(shared / "tiny.dm4").data, rtol=1e-6)


def test_the_orsay_path(shared):
    scan = ei.scans.load(shared / "orsay_path_51x51.mat")
    assert (scan.shape, scan.ratio, scan.coordinates[0, 0]) == ((51, 51), 1, 34)
    sample = ei.data.sample((51, 51), 100)
    assert sample.measure(0.2, scan=shared / "orsay_path_51x51.mat").sampling_mask.sum() == 520
    # The sample loses a third of its signal halfway through the scan.
    sample.noisy.data[scan.order > 1300] *= 2 / 3
    frames = sample.measure(scan=scan).reconstruct_frames(4, "3S")
    np.testing.assert_allclose(
        frames.data.mean(axis=(1, 2, 3)) / sample.truth.data.mean(), [1, 1, 2 / 3, 2 / 3], atol=0.02
    )


def test_direct_electron_scans(shared):
    random = ei.scans.load(shared / "random_scan.csv")
    assert (random.shape, len(random), random.coordinates[0].tolist()) == ((29, 12), 348, [7, 12])
    visits = hs.signals.Signal1D(np.arange(1.0, 31)[:, None] * np.ones(12))
    partial = ei.PartialEELSSpectrum.from_signal(visits, scan=shared / "repeated_scan.csv")
    np.testing.assert_array_equal(partial.sampling_mask, np.indices((5, 5))[1] % 2 == 0)
    assert partial.data[:, 2, 0].tolist() == [13.5, 14.5, 15.5, 16.5, 17.5]


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_the_spiral_image(shared):
    image = np.loadtxt(shared / "spiral_image.txt", delimiter=",")
    with pytest.raises(ValueError, match="inverted"):
        ei.reconstruct(image, mask=shared / "spiral_mask.txt")
    mask = ei.scans.load_mask(shared / "spiral_mask.txt", invert=True)
    kept = mask & random_mask(mask.shape, 0.9)
    result = ei.reconstruct(image, mask=kept).data
    assert gap_error(image[mask], result[mask], kept[mask]) < 0.97
    # The measured pixels are denoised too, or the spiral itself would show.
    assert result[kept].std() < 0.75 * image[kept].std()
    assert result[~mask].mean() == pytest.approx(image[mask].mean(), rel=0.03)


def test_silicon_is_not_told_to_record_the_zero_loss_peak_that_it_has(shared):
    with warnings.catch_warnings(action="ignore"):
        edges = ei.fit(shared / "silicon_with_zero_loss.dm3").edges()
    assert {edge.element for edge in edges if edge.certain} == {"Si"}
    assert "in doubt" in str(edges)
    assert "record the zero-loss peak" not in str(edges)
