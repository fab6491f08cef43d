import hyperspy.api as hs
import numpy as np
import pytest
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

import eels_inpaint as ei

HOSTILE = r"$\not{math} <b> $"


def images(figure):
    figure.canvas.draw()
    return [image for ax in figure.axes for image in ax.images]


def test_before_and_after_are_calibrated_and_share_a_scale(sample, partial):
    result = partial.reconstruct("3S")
    measured, full, _ = drawn = images(
        ei.plotting.before_after(partial, result, window=(400, 430), truth=sample.truth)
    )
    np.testing.assert_allclose(full.get_array(), result.isig[400.0:430.0].data.sum(axis=-1), rtol=1e-5)
    np.testing.assert_array_equal(measured.get_array().mask, ~partial.sampling_mask)
    assert len({image.get_clim() for image in drawn}) == 1
    assert np.ptp(full.get_extent()[:2]) == pytest.approx(200)
    assert full.axes.get_xlabel() == "x (nm)"
    assert drawn[-1].colorbar is not None
    assert [bar.txt_label.get_text() for bar in full.axes.findobj(AnchoredSizeBar)] == ["50 nm"]


def test_a_composite_shares_its_scales(sample):
    first, second = images(ei.plotting.composite([sample.truth, sample.truth * 0.1], (295, 352, 540)))
    assert (first.get_array().max(), second.get_array().max()) == (1, 0)
    with pytest.raises(ValueError, match="outside the spectra"):
        ei.plotting.composite(sample.truth, (1, 2, 3))


def test_diagnostics_show_the_record(partial):
    result = partial.reconstruct("3S")
    record = result.metadata.Reconstruction
    np.testing.assert_array_equal(
        ei.plotting.eigenvalues(result).axes[0].lines[0].get_ydata(), record.eigenvalues[:3]
    )
    np.testing.assert_array_equal(
        ei.plotting.convergence(result).axes[0].lines[0].get_ydata(), record.history
    )
    np.testing.assert_array_equal(
        images(ei.plotting.residuals(result))[0].get_array().filled(np.nan), record.residual
    )
    with pytest.raises(ValueError, match="no reconstruction"):
        ei.plotting.eigenvalues(partial)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "method"), [((24, 30), "GP"), ((24, 30), "linear"), ((200,), "CLS")])
def test_every_figure_draws_with_hostile_text_and_from_a_lazy_file(shape, method, tmp_path):
    partial = ei.data.sample(shape, 60, snr=40).measure(0.5)
    partial.metadata.General.title = partial.metadata.Signal.quantity = HOSTILE
    partial.axes_manager[-1].name = partial.axes_manager[0].name = HOSTILE
    ei.save(partial.reconstruct(method), tmp_path / "result.hspy")
    result = hs.load(tmp_path / "result.hspy", lazy=True)
    figures = [
        ei.plotting.sampling(partial),
        ei.plotting.report(partial, result),
        ei.plotting.composite([result, partial], (295, 352, 540), width=10),
        ei.unmix(result, 3).plot(),
        ei.scans.blue_noise(shape, 0.2).plot(),
    ]
    expected = [1, 2 + (method != "linear"), 2, 4, 2] if len(shape) == 2 else [1, 0, 2, 0, 1]
    assert [len(images(figure)) for figure in figures] == expected
    assert len(images(ei.plotting.residuals(result, partial))) == (method != "linear" and len(shape) == 2)


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
@pytest.mark.parametrize(
    "turn",
    [
        lambda s: s.inav[::-1],
        lambda s: s.inav[:, ::-1].isig[300.0:],
        lambda s: s.swap_axes(0, 1),
        lambda s: s._deepcopy_with_new_data(np.rot90(s.data, 2)),
    ],
    ids=["flipped", "flipped and cropped", "transposed", "in NumPy"],
)
def test_stored_maps_are_not_shown_on_a_result_that_was_turned(turn):
    partial = ei.data.sample((24, 24), 60, snr=35).measure(0.5)
    result = partial.reconstruct("3S")
    with pytest.raises(ValueError, match="flipped or transposed"):
        ei.plotting.residuals(turn(result))
    with pytest.raises(ValueError, match="flipped or transposed"):
        ei.plotting.before_after(partial.inav[::-1], result)
    assert images(ei.plotting.residuals((result * 2).isig[300.0:]))
    assert images(ei.plotting.before_after(partial.inav[::-1], result.inav[::-1]))


def test_a_strip_keeps_its_shape_and_a_zero_loss_peak_gets_a_log_axis():
    energy = np.arange(-10.0, 50)
    spectrum = 1 + 40 * np.exp(-(energy**2))
    signal = ei.data.sample((49, 6), 60).noisy + spectrum
    signal.axes_manager[-1].offset, signal.axes_manager[-1].scale = -10, 1
    partial = ei.PartialEELSSpectrum.from_signal(signal, ratio=0.5)
    axes = ei.plotting.before_after(partial, partial.fit("linear")).axes
    assert (axes[0].get_aspect(), axes[-1].get_yscale()) == (1, "log")
    partial.plot()
    assert partial._plot.signal_plot.ax.get_yscale() == "log"
    assert max(partial._plot.navigator_plot.ax.images[0].cmap.get_bad()[:3]) < 0.5
