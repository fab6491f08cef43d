"""Every public method that the partial signal inherits works on the measured spectra, or refuses."""

import exspy
import hyperspy.api as hs
import numpy as np
import pytest
from helpers import random_mask

import eels_inpaint as ei
from eels_inpaint.signals import _inherited

MASK = random_mask((5, 6), 0.5) & (np.arange(30).reshape(5, 6) > 0)

#: The methods that need no guard, by the reason why.
UNGUARDED = {
    "ours, and tested in test_signal.py": """
        align_zero_loss_peak create_model crop decomposition fold max mean min nanmax nanmean nanmin nanstd
        nansum nanvar plot rebin remove_background rollaxis split squeeze std sum swap_axes transpose var""",
    "made of those": """
        T as_signal1D as_signal2D crop_signal to_signal2D unfold unfold_navigation_space unfold_signal_space
        unfolded""",
    "value by value or spectrum by spectrum, so NaN stays NaN": """
        add_gaussian_noise apply_apodization estimate_poissonian_noise_variance fft gaussian_filter ifft
        get_current_signal undo_treatments""",
    "they copy or store the data as they are": """
        as_lazy close_file compute compute_navigator copy data deepcopy get_chunk_size rechunk save to_device
        to_host""",
    "they read no spectrum": """
        add_elements add_marker calibrate edges_at_energy generate_subshells get_dimensions_from_data
        get_noise_variance is_rgb is_rgba is_rgbx metadata navigator original_metadata print_edges_near_energy
        ragged set_microscope_parameters set_noise_variance set_signal_origin set_signal_type update_plot""",
    "they show what `decomposition` found, whose loadings are NaN in the gaps": """
        estimate_elbow_position export_bss_results export_cluster_results export_decomposition_results
        get_bss_factors get_bss_loadings get_bss_model get_cluster_distances get_cluster_labels
        get_cluster_signals get_decomposition_factors get_decomposition_loadings get_decomposition_model
        get_explained_variance_ratio get_scree_plot_data plot_bss_factors plot_bss_loadings plot_bss_results
        plot_cluster_distances plot_cluster_labels plot_cluster_metric plot_cluster_results
        plot_cluster_signals plot_cumulative_explained_variance_ratio plot_cumulative_scree_plot
        plot_decomposition_factors plot_decomposition_loadings plot_decomposition_results
        plot_explained_variance_ratio plot_scree_plot reverse_bss_component
        reverse_decomposition_component""",
}

#: Calls whose outcome at the measured pixels must be that of a full scan. Each is given the signal.
CALLS = {
    "align1D": lambda s: s.align1D(
        reference_indices=tuple(np.argwhere(MASK)[2][::-1]), crop=False, fill_value=0
    ),
    "apply_apodization": lambda s: s.apply_apodization(),
    "derivative": lambda s: s.derivative(-1),
    "diff": lambda s: s.diff(2),
    "estimate_elastic_scattering_intensity": lambda s: s.estimate_elastic_scattering_intensity(3.0),
    "estimate_elastic_scattering_threshold": lambda s: s.estimate_elastic_scattering_threshold(),
    "estimate_peak_width": lambda s: s.estimate_peak_width(),
    "estimate_shift1D": lambda s: s.estimate_shift1D(reference_indices=tuple(np.argwhere(MASK)[2][::-1])),
    "estimate_thickness": lambda s: s.estimate_thickness(3.0),
    "estimate_zero_loss_peak_centre": lambda s: s.estimate_zero_loss_peak_centre(),
    "fft": lambda s: s.fft().real,
    "filter_butterworth": lambda s: s.filter_butterworth(0.2),
    "fourier_log_deconvolution": lambda s: s.fourier_log_deconvolution(s.isig[:3.0]),
    "fourier_ratio_deconvolution": lambda s: s.fourier_ratio_deconvolution(s, 2.0, 3.0, False, False),
    "gaussian_filter": lambda s: s.gaussian_filter(1.0),
    "hanning_taper": lambda s: s.hanning_taper(offset=2) and s,
    "indexmax": lambda s: s.indexmax(-1),
    "indexmin": lambda s: s.indexmin(2),
    "integrate1D": lambda s: s.integrate1D(-1),
    "integrate_simpson": lambda s: s.integrate_simpson(-1),
    "interpolate_in_between": lambda s: s.interpolate_in_between(10.0, 12.0),
    "interpolate_on_axis": lambda s: s.interpolate_on_axis(
        hs.signals.Signal1D(np.ones(9)).axes_manager[0], 2
    ),
    "map": lambda s: s.map(lambda row, by: row[::2] * by, by=hs.signals.BaseSignal(1.0 + MASK).T),
    "map to a number": lambda s: s.map(np.argmax),
    "map to a copy": lambda s: s.map(np.nan_to_num, inplace=False),
    "nansum": lambda s: s.nansum(-1),
    "power_law_extrapolation": lambda s: s.power_law_extrapolation(extrapolation_size=9),
    "richardson_lucy_deconvolution": lambda s: s.richardson_lucy_deconvolution(s, 2),
    "shift1D": lambda s: s.shift1D(np.arange(30.0).reshape(5, 6) / 20, crop=False, fill_value=0),
    "smooth_savitzky_golay": lambda s: s.smooth_savitzky_golay(2, 5),
    "smooth_tv": lambda s: s.smooth_tv(5.0),
    "valuemax": lambda s: s.valuemax(-1),
    "valuemin": lambda s: s.valuemin(-1),
}

REFUSED = {
    "blind_source_separation": {"on_loadings": True},
    "change_dtype": {"dtype": "int32"},
    "cluster_analysis": {"cluster_source": "signal"},
    "derivative": {"axis": 0},
    "diff": {"axis": 1},
    "estimate_number_of_clusters": {"cluster_source": "signal"},
    "indexmax": {"axis": 0},
    "integrate1D": {"axis": 0},
    "interpolate_on_axis": {"new_axis": "uniform"},
    "normalize_bss_components": {"target": "loadings"},
    "normalize_decomposition_components": {"target": "loadings"},
    "valuemin": {"axis": 1},
    **{
        name: {}
        for name in [
            "filter_butterworth",
            "normalize_poissonian_noise",
            "remove_background",
            "remove_baseline",
            "remove_spikes",
            "smooth_lowess",
            "smooth_savitzky_golay",
            "smooth_tv",
            "spikes_removal_tool",
            "vacuum_mask",
        ]
    },
}


def low_loss():
    rng, energy = np.random.default_rng(0), np.arange(-10, 54, 0.5)
    centred = energy - rng.uniform(-1, 1, (5, 6, 1))
    cube = 1e4 * np.exp(-(centred**2) / 2) + rng.uniform(300, 900, (5, 6, 1)) / (1 + (centred - 20) ** 2 / 50)
    signal = exspy.signals.EELSSpectrum(rng.poisson(cube).astype(float))
    signal.axes_manager[-1].offset, signal.axes_manager[-1].scale = -10, 0.5
    signal.set_microscope_parameters(100.0, 5.0, 20.0)
    return signal


def partial():
    return ei.PartialEELSSpectrum.from_signal(low_loss(), mask=MASK)


def test_every_inherited_method_is_accounted_for():
    inherited = {name for name in dir(exspy.signals.LazyEELSSpectrum) if not name.startswith("_")}
    guarded = {*_inherited.ON_MEASURED, *_inherited.OF_MEASURED, *_inherited.REFUSALS}
    assert inherited - guarded - set(" ".join(UNGUARDED.values()).split()) == set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lazy"),
    [
        *((name, False) for name in CALLS),
        *((name, True) for name in ("align1D", "map", "estimate_thickness", "nansum")),
    ],
)
def test_it_gives_what_a_full_scan_gives_there_and_nothing_in_the_gaps(name, lazy):
    signals = partial().as_lazy() if lazy else partial(), low_loss()
    ours, theirs = (signal if (outcome := CALLS[name](signal)) is None else outcome for signal in signals)
    if hasattr(ours, "axes_manager"):
        assert ours.axes_manager.navigation_shape == theirs.axes_manager.navigation_shape
        for first, second in zip(ours.axes_manager._axes, theirs.axes_manager._axes, strict=True):
            np.testing.assert_allclose(first.axis, second.axis)
        ours, theirs = np.asarray(ours.data), theirs.data
    np.testing.assert_allclose(ours[MASK], theirs[MASK], rtol=1e-6, atol=1e-6)
    assert np.isnan(ours[~MASK]).all()


@pytest.mark.parametrize("name", REFUSED)
def test_it_refuses_and_leaves_the_signal_alone(name):
    signal = partial()
    with pytest.raises(ValueError, match="would take the gaps"):
        getattr(signal, name)(**REFUSED[name])
    np.testing.assert_array_equal(signal.data, partial().data)


def test_aligning_crops_only_a_few_channels():
    signal, other = partial(), partial()
    signal.align1D(also_align=[other])
    assert 118 < signal.data.shape[-1] < 128
    assert np.ptp(signal.data[MASK].argmax(axis=-1)) <= 1
    np.testing.assert_array_equal(other.data, signal.data)
    np.testing.assert_array_equal(signal.sampling_mask, MASK)
    with pytest.raises(ValueError, match="which is a gap"):
        signal.align1D(reference_indices=(0, 0))


def test_the_rest_see_only_the_measured_spectra(capsys):
    signal = partial()
    assert signal.get_histogram(10).data.sum() == MASK.sum() * 128
    assert signal.get_zero_loss_peak_mask().sum() == pytest.approx(10, abs=1)
    signal.print_summary_statistics()
    assert "nan" not in capsys.readouterr().out
    peaks = signal.find_peaks1D_ohaver(amp_thresh=5000, medfilt_radius=1, peakgroup=3)
    assert all((found is not None) == measured for found, measured in zip(peaks.flat, MASK.flat, strict=True))
    dielectric, _ = signal.kramers_kronig_analysis(zlp=1e4, t=50.0, full_output=True)
    np.testing.assert_array_equal(np.isfinite(dielectric.data).all(axis=-1), MASK)
    for change in (
        lambda: signal.add_poissonian_noise(),
        lambda: signal.spikes_removal_tool(interactive=False, threshold=1e9),
        signal.spikes_diagnosis,
    ):
        change()
        np.testing.assert_array_equal(np.isfinite(signal.data).all(axis=-1), MASK)


def test_a_model_is_fitted_at_the_measured_pixels():
    model = partial().isig[30.0:].create_model(auto_add_edges=False)
    model.multifit()
    np.testing.assert_array_equal(model[0].r.map["is_set"], MASK)


def test_a_ufunc_keeps_a_lazy_signal_lazy():
    root = np.sqrt(partial().as_lazy())
    assert root.sampling_ratio == MASK.mean()
    np.testing.assert_array_equal(root.data.compute(), np.sqrt(partial().data))


def test_a_navigation_mask_in_array_order_gets_the_right_advice():
    with pytest.raises(ValueError, match=r"\(x, y\) order, so pass the `.T`"):
        partial().decomposition(navigation_mask=np.zeros((5, 6), bool))
