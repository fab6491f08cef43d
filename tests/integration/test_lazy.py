"""Lazy signals agree with those in memory."""

import dask.array as da
import exspy
import numpy as np
import pytest

import eels_inpaint as ei

pytestmark = pytest.mark.slow

CHUNKS = [(36, 44, 160), (7, 9, 160), (36, 44, 23), (11, 44, 70)]


def chunked(signal, chunks):
    lazy = signal.as_lazy()
    lazy.data = lazy.data.rechunk(chunks)
    return lazy


@pytest.mark.parametrize("method", ["GP", "3S", "S2N", "CLS", "linear", "nearest"])
def test_every_method_whatever_the_chunks(partial, method):
    partial.data[(*np.argwhere(partial.sampling_mask)[200], 80)] += 5
    expected = partial.reconstruct(method)
    # All methods read the chunks in the same way, so a quick one tries every shape of them.
    shapes = CHUNKS if method in ("3S", "nearest") else CHUNKS[-1:]
    for result in (
        partial.reconstruct(method, lazy_output=True),
        *(chunked(partial, chunks).reconstruct(method) for chunks in shapes),
    ):
        assert type(result) is exspy.signals.LazyEELSSpectrum
        assert result.data.dtype == np.float32
        assert result.metadata.Reconstruction.get_item("n_spikes", 1) == 1
        np.testing.assert_allclose(result.data.compute(), expected.data, atol=2e-5)


@pytest.mark.parametrize("method", ["3S", "nearest"])
def test_a_lazy_scan_can_give_a_result_in_memory(partial, method):
    assert type(partial.as_lazy().reconstruct(method, lazy_output=False)) is exspy.signals.EELSSpectrum


def test_many_blocks_and_bands():
    partial = ei.data.sample((80, 70), 900).measure(0.8)
    np.testing.assert_allclose(
        chunked(partial, (13, 17, 400)).reconstruct("3S").data, partial.reconstruct("3S").data, atol=2e-5
    )
    np.testing.assert_array_equal(
        chunked(partial, (13, 17, 400)).reconstruct("linear").data, partial.reconstruct("linear").data
    )


def test_error_bars_unmixing_and_the_rest(partial, sample_fit):
    lazy = chunked(partial, CHUNKS[-1])
    std = lazy.reconstruct(return_std=True)[1]
    assert std._lazy
    np.testing.assert_allclose(std.data.compute(), sample_fit.std().data, rtol=1e-3)
    np.testing.assert_allclose(
        ei.unmix(lazy, 4, method="3S").abundances.data,
        ei.unmix(partial, 4, method="3S").abundances.data,
        atol=5e-3,
    )
    assert lazy.suggest_scan(20) == partial.suggest_scan(20)
    assert lazy.cross_validate(["3S", "linear"]).errors == pytest.approx(
        partial.cross_validate(["3S", "linear"]).errors, rel=1e-4
    )
    np.testing.assert_allclose(
        lazy.reconstruct_frames(2, "3S").data, partial.reconstruct_frames(2, "3S").data, atol=2e-5
    )


def test_the_cube_is_read_twice_and_the_result_does_not_need_it(sample):
    reads = []
    signal = sample.noisy.as_lazy()
    signal.data = da.map_blocks(
        lambda block: reads.append(1) or block, signal.data.rechunk((6, 44, 160)), meta=signal.data._meta
    )
    result = ei.PartialEELSSpectrum.from_signal(signal, ratio=0.3).reconstruct("3S")
    assert len(reads) == 2 * 6
    result.compute()
    assert len(reads) == 2 * 6
