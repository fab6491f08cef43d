import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import eels_inpaint as ei


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("shape", [(30, 50), (900,)])
def test_the_sample_is_a_linear_mixture_at_the_stated_noise(noise, shape):
    sample = ei.data.sample(shape, 200, snr=17, noise=noise)
    assert ei.metrics.snr(sample.truth, sample.noisy) == pytest.approx(17, abs=0.1)
    np.testing.assert_allclose(
        np.tensordot(sample.abundances.data, sample.endmembers.data, (0, 0)), sample.truth.data, rtol=1e-6
    )
    np.testing.assert_allclose(sample.abundances.data.sum(axis=0), 1)
    assert sample.abundances.data.min() >= 0
    assert (sample.noisy.data % 1 == 0).all() == (noise == "poisson")
    np.testing.assert_array_equal(
        ei.data.sample(shape, 200, snr=17, noise=noise, lazy=True).noisy.data, sample.noisy.data
    )


def test_the_calcium_edge_is_split():
    calcium = ei.data.sample((4, 4)).endmembers.inav[3].isig[340.0:360.0]
    assert calcium.axes_manager[0].axis[signal.find_peaks(calcium.data, prominence=0.05)[0]].tolist() == [
        349.5,
        352.5,
    ]


def test_closed_forms():
    assert ei.metrics.nmse([3, 4], [3, 4.5]) == pytest.approx(0.01)
    assert ei.metrics.snr([3, 4], [3, 4.5]) == pytest.approx(20)
    assert ei.metrics.nmse(np.array([100], "u1"), np.array([50], "u1")) == 0.25
    assert ei.metrics.asad([[1, 0], [0, 1]], [[0, 5], [1, 1]]) == pytest.approx(np.pi / 8)
    with pytest.raises(ValueError, match=r"\(2,\), but the estimate \(3,\)"):
        ei.metrics.nmse([1, 2], [1, 2, 3])


@given(st.permutations(range(5)))
def test_matching_undoes_any_order_and_scale(order):
    truth = np.random.default_rng(0).random((5, 30))
    estimate = truth[order] * np.arange(1, 6)[:, None]
    np.testing.assert_array_equal(np.array(order)[ei.metrics.match_endmembers(truth, estimate)], np.arange(5))
    assert ei.metrics.asad(truth, estimate) < 1e-7
