"""The partial signal keeps its mask, and ignores its gaps."""

import exspy
import hyperspy.api as hs
import numpy as np
import pytest
from helpers import partial_of, random_mask
from hypothesis import given, settings
from hypothesis import strategies as st

import eels_inpaint as ei

lazy_or_not = pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])


def numbered(shape=(8, 8), lazy=False, seed=0):
    """Every measured spectrum holds its own visiting order, plus 1, in each channel."""
    scan = ei.scans.uniform(shape, 0.5, random_state=seed)
    signal = hs.signals.Signal1D(np.repeat(scan.order[..., None] + 1.0, 8, axis=-1))
    return ei.PartialEELSSpectrum.from_signal(signal.as_lazy() if lazy else signal, scan=scan)


def in_place(name, *arguments):
    def operation(signal):
        signal = signal.deepcopy()
        getattr(signal, name)(*arguments)
        return signal

    return operation


KEEPING = {
    "isig": lambda s: s.isig[1:],
    "inav": lambda s: s.inav[1:],
    "flip": lambda s: s.inav[::-1],
    "stride": lambda s: s.inav[..., ::2],
    "line": lambda s: s.inav[1],
    "crop": in_place("crop", 0, 1),
    "crop energy": in_place("crop", -1, 1),
    "rectangle": lambda s: hs.roi.RectangularROI(
        *(
            value
            for end in ("low_value", "high_value")
            for value in (getattr(s.axes_manager[0], end), getattr(s.axes_manager[1], end))
        )
    )(s),
    "circle": lambda s: hs.roi.CircleROI(3, 3, 2.6)(
        s, axes=[s.axes_manager.navigation_axes[k] for k in (0, 1)]
    ),
    "swap": lambda s: s.swap_axes(0, 1),
    "roll": lambda s: s.rollaxis(0, 1),
    "roll back": lambda s: s.rollaxis(1, 0),
    "transpose": lambda s: s.transpose(navigation_axes=[1, 0]),
    "twice transposed": lambda s: s.T.T,
    "squeeze": lambda s: s.inav[:1].squeeze(),
    "split": lambda s: s.split(0, 2)[1],
    "unfold": in_place("unfold"),
    "fold": lambda s: in_place("fold")(in_place("unfold")(s)),
    "copy": lambda s: s.deepcopy(),
    "lazy": lambda s: s.as_lazy(),
    "map": lambda s: s.map(np.abs, inplace=False),
    "scalar": lambda s: s * 2 / 2,
    "other mask": lambda s: s + numbered(s.data.shape[:-1], seed=1).isig[: s.data.shape[-1]] * 0,
    "unstack": lambda s: hs.stack([s, s]).split()[1],
}
BREAKING = {
    "stack": lambda s: hs.stack([s, s.inav[::-1]]),
    "stack and pick": lambda s: hs.stack([s, s.inav[::-1]]).inav[..., 1],
    "swapped as images": lambda s: s.T.swap_axes(1, 2).T,
    "swap with energy": lambda s: s.swap_axes(0, -1),
    "line roi": lambda s: hs.roi.Line2DROI(0, 0, 3, 3)(s).transpose(signal_axes=1),
}


def assert_true_to_its_data(signal):
    values = np.fmax.reduce(np.asarray(signal.data), axis=signal.axes_manager.signal_axes[0].index_in_array)
    mask, order = signal.sampling_mask, signal.sampling_order
    np.testing.assert_array_equal(mask, np.isfinite(values))
    np.testing.assert_array_equal(order, np.where(mask, values - 1, -1))


@lazy_or_not
@pytest.mark.parametrize("name", KEEPING)
def test_an_operation_keeps_the_mask_and_order(name, lazy):
    result = KEEPING[name](numbered(lazy=lazy))
    assert isinstance(result, ei.PartialEELSSpectrum)
    assert_true_to_its_data(result)


@pytest.mark.parametrize("name", BREAKING)
def test_an_operation_that_loses_the_mask_fails_clearly(name):
    with pytest.raises(ValueError, match="mask"):
        BREAKING[name](numbered()).sampling_mask  # noqa: B018


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([*KEEPING, *BREAKING]), min_size=2, max_size=5),
    st.sampled_from([(8, 8), (7, 9)]),
)
def test_chains_of_operations_are_right_or_fail_clearly(names, shape):
    signal = numbered(shape)
    for name in names:
        try:
            signal = (KEEPING | BREAKING)[name](signal)
        except Exception:  # HyperSpy itself refuses many chains, such as a circle on a line
            break
    if isinstance(signal, ei.PartialEELSSpectrum) and signal.data.size:
        try:
            assert_true_to_its_data(signal)
        except ValueError as error:
            assert "mask" in str(error)  # noqa: PT017


@lazy_or_not
@pytest.mark.parametrize("suffix", ["hspy", "zspy"])
def test_it_comes_back_whole_from_a_file(partial, tmp_path, lazy, suffix):
    partial.save(tmp_path / f"a.{suffix}")
    ei.save(partial, tmp_path / f"b.{suffix}")
    for loaded in (
        hs.load(tmp_path / f"a.{suffix}", lazy=lazy),
        hs.load(tmp_path / f"b.{suffix}", lazy=lazy),
        ei.load(tmp_path / f"a.{suffix}", lazy=lazy),
    ):
        assert type(loaded) is (ei.LazyPartialEELSSpectrum if lazy else ei.PartialEELSSpectrum)
        assert loaded.metadata.Sampling.format_version == 1
        if lazy:
            loaded.compute()
        np.testing.assert_array_equal(loaded.data, partial.data)
        np.testing.assert_array_equal(loaded.sampling_order, partial.sampling_order)
        assert loaded.sampling_mask.dtype == bool
        assert loaded.axes_manager[0].scale == partial.axes_manager[0].scale


def test_a_newer_format_is_refused(partial):
    partial.metadata.Sampling.format_version = 2
    with pytest.raises(ValueError, match="Upgrade"):
        partial.reconstruct()
    with pytest.raises(ValueError, match="Upgrade"):
        ei.PartialEELSSpectrum.from_signal(partial)


@lazy_or_not
def test_a_mask_set_by_hand(sample, lazy):
    mask = random_mask((36, 44), 0.3)
    signal = sample.noisy * mask[..., None]
    signal = signal.as_lazy() if lazy else signal
    signal.set_signal_type("PartialEELS")
    assert isinstance(signal, exspy.signals.EELSSpectrum)
    with pytest.raises(ValueError, match="no mask"):
        signal.reconstruct()
    signal.metadata.set_item("Sampling.mask", mask.T)
    with pytest.raises(ValueError, match="fits if transposed"):
        signal.reconstruct()
    signal.metadata.Sampling.mask = ~mask
    with pytest.raises(ValueError, match="inverted"):
        signal.reconstruct()
    signal.metadata.Sampling.mask = mask
    np.testing.assert_allclose(signal.mean().data, sample.noisy.data[mask].mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(
        signal.reconstruct("3S").data, sample.measure(mask=mask).reconstruct("3S").data, rtol=1e-4
    )


def test_an_unfolded_map_is_not_taken_for_a_line(partial):
    partial.unfold()
    with pytest.raises(ValueError, match="fold"):
        partial.reconstruct()


@lazy_or_not
@pytest.mark.parametrize("name", ["mean", "sum", "max", "min", "std", "var"])
def test_reductions_use_the_measured_spectra(partial, name, lazy):
    mask, data = partial.sampling_mask, partial.data
    signal = partial.as_lazy() if lazy else partial
    np.testing.assert_allclose(getattr(signal, name)().data, getattr(data[mask], name)(axis=0), rtol=1e-4)
    np.testing.assert_allclose(
        getattr(signal, name)("y").data[5], getattr(data[mask[:, 5], 5], name)(axis=0), rtol=1e-4
    )
    np.testing.assert_array_equal(np.isnan(getattr(signal, name)(-1).data), ~mask)


def test_a_line_without_measurements_stays_a_gap_in_a_sum():
    mask = np.indices((6, 5))[0] % 2 == 0
    summed = partial_of(np.ones((6, 5, 4)), mask).sum(0)
    np.testing.assert_array_equal(summed.data[:, 0], [5, np.nan] * 3)
    np.testing.assert_array_equal(summed.sampling_mask, mask[:, 0])


def test_interactive_operations_fill_their_output(partial):
    total = partial.sum()
    expected = total.data.copy()
    (partial * 2).sum(out=total)
    np.testing.assert_allclose(total.data, 2 * expected, rtol=1e-5)
    window = partial.inav[:5, :5]
    partial.inav.__getitem__((slice(5, 12), slice(2, 7)), out=window)
    np.testing.assert_array_equal(window.sampling_mask, partial.sampling_mask[2:7, 5:12])


@lazy_or_not
def test_rebin_gives_each_bin_the_intensity_of_a_full_scan(sample, partial, lazy):
    binned = (partial.as_lazy() if lazy else partial).rebin(scale=(4, 2, 2))
    counts = partial.sampling_mask.reshape(18, 2, 11, 4).sum(axis=(1, 3))
    sums = np.nansum(partial.data.reshape(18, 2, 11, 4, 80, 2), axis=(1, 3, 5))
    np.testing.assert_array_equal(binned.sampling_mask, counts > 0)
    np.testing.assert_allclose(
        np.asarray(binned.data)[counts > 0],
        (8 * sums / np.maximum(counts, 1)[..., None])[counts > 0],
        rtol=1e-4,
        atol=1e-6,
    )
    assert (
        binned.axes_manager.as_dictionary()
        == sample.noisy.rebin(scale=(4, 2, 2)).axes_manager.as_dictionary()
    )
    assert binned.sampling_order[counts > 0].min() == 0
    with pytest.raises(ValueError, match="whole numbers"):
        partial.rebin(scale=(1.5, 1, 1))


@lazy_or_not
def test_remove_background(sample, partial, lazy):
    mask = partial.sampling_mask
    result = (partial.as_lazy() if lazy else partial).remove_background((230.0, 275.0))
    np.testing.assert_array_equal(result.sampling_mask, mask)
    np.testing.assert_allclose(
        np.asarray(result.data)[mask], sample.noisy.remove_background((230.0, 275.0)).data[mask], atol=1e-5
    )


@lazy_or_not
@pytest.mark.filterwarnings("ignore:svd_solver")
def test_decomposition(partial, lazy):
    mask, before = partial.sampling_mask, partial.data.copy()
    signal = partial.as_lazy() if lazy else partial
    signal.decomposition(output_dimension=4, svd_solver="full", print_info=False)
    np.testing.assert_array_equal(np.isfinite(signal.get_decomposition_loadings().data[0]), mask)
    left, singular, right = np.linalg.svd(before[mask].astype(float), full_matrices=False)
    np.testing.assert_allclose(
        np.asarray(signal.get_decomposition_model(3).data)[mask],
        left[:, :3] * singular[:3] @ right[:3],
        atol=5e-3,
    )
    np.testing.assert_array_equal(signal.data, before)


@lazy_or_not
def test_aligning_the_zero_loss_peak_of_dual_eels(lazy):
    mask, drift = random_mask((8, 9), 0.4), np.random.default_rng(0).integers(-3, 4, (8, 9, 1))
    low, high, full = (
        partial_of(1 + 1e3 * np.exp(-0.5 * ((np.arange(100) - top - drift) / 2) ** 2), m)
        for top, m in ((20, mask), (60, mask), (60, mask | True))
    )
    if lazy:
        low, high = low.as_lazy(), high.as_lazy()
    with pytest.raises(ValueError, match="same mask"):
        low.align_zero_loss_peak(also_align=[full])
    low.align_zero_loss_peak(also_align=[high], print_stats=False, signal_range=(-8.0, 40.0))
    for signal, energy in ((low, 0), (high, 40)):
        np.testing.assert_array_equal(signal.sampling_mask, mask)
        assert signal.data.shape[-1] >= 90
        np.testing.assert_allclose(
            signal.axes_manager[-1].axis[np.asarray(signal.data)[mask].argmax(axis=1)], energy, atol=0.5
        )


@lazy_or_not
def test_plot_starts_on_a_spectrum_and_leaves_gaps_blank(partial, lazy):
    signal = partial.as_lazy() if lazy else partial
    signal.plot()
    assert np.isfinite(signal._plot.signal_plot.ax.lines[0].get_ydata()).all()
    np.testing.assert_array_equal(
        np.ma.getmaskarray(signal._plot.navigator_plot.ax.images[0].get_array()), ~partial.sampling_mask
    )


@lazy_or_not
def test_merging_keeps_the_order_and_averages_overlaps(sample, lazy):
    first, second = (ei.scans.uniform((36, 44), 0.2, random_state=seed) for seed in (1, 2))
    ours, theirs = sample.measure(scan=first), sample.measure(scan=second) * 3
    merged = (ours.as_lazy() if lazy else ours).merge(theirs)
    factor = np.where(first.mask & second.mask, 2, np.where(first.mask, 1, np.where(second.mask, 3, np.nan)))
    np.testing.assert_allclose(merged.data, sample.noisy.data * factor[..., None], rtol=1e-5)
    np.testing.assert_array_equal(
        np.argsort(merged.sampling_order[merged.sampling_mask]),
        np.argsort((first + second).order[merged.sampling_mask]),
    )
    theirs.axes_manager[-1].offset += 1
    with pytest.raises(ValueError, match="energy axes differ"):
        ours.merge(theirs)
