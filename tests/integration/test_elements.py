"""Composition, on the built-in sample. It shares our cross-sections, so its errors are statistical."""

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import signal as filters

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

SHAPE = (48, 56)
SAMPLE = ei.data.sample(SHAPE, 250, snr=30, calculated=True)
MASK = ei.scans.uniform(SHAPE, 0.25).mask
Y, X = np.indices(SHAPE)


@pytest.fixture(scope="module")
def fit():
    return SAMPLE.measure(mask=MASK).fit()


@pytest.fixture(scope="module")
def maps(fit):
    return fit.elements()


def percent_error(maps, name):
    return maps.percent[name].value.data - SAMPLE.percent[name].data


@pytest.mark.slow
def test_the_composition_is_found_with_honest_errors(maps):
    assert (list(maps.percent), maps.warnings) == (["C", "Ca", "N", "O"], ())
    np.testing.assert_allclose(sum(estimate.value.data for estimate in maps.percent.values()), 100, rtol=1e-5)
    for name, (_, std) in maps.percent.items():
        assert np.median(np.abs(percent_error(maps, name))) < 0.5
        assert 0.002 < np.mean(np.abs(percent_error(maps, name)) > 1.96 * std.data) < 0.1
    assert "systematic" in repr(maps)
    assert len(maps.plot().axes) == 12


def test_an_edge_that_is_not_listed_is_modelled_and_told(fit, maps):
    some = fit.elements(["C", "Ca", "O"])
    np.testing.assert_allclose(some.amounts["O"].value.data, maps.amounts["O"].value.data, rtol=0.01)
    assert not some.warnings
    assert "also show N K" in repr(some)


@pytest.mark.filterwarnings("ignore:This region holds no measured pixel")
def test_the_error_of_a_region_that_was_not_measured_is_the_spread_of_its_draws(fit, maps):
    region = (Y < 12) & (X > 30) & ~fit.metadata.Sampling.mask
    amounts = maps._source.quantification.detected.weights[0]
    drawn = np.array([amounts @ fit.draw(random_state=k).data[region].mean(axis=0) for k in range(60)])
    spread = (100 * drawn / drawn.sum(axis=1, keepdims=True)).std(axis=0)
    np.testing.assert_allclose(
        [percent.std for percent in maps.composition(region).values()], spread, rtol=0.5
    )


def test_the_model_and_the_edges_plot(fit, maps):
    top, _ = maps.plot_model(Y < 12).axes
    spectrum, model = (line.get_ydata() for line in top.lines[:2])
    assert np.nanmax(np.abs(model / spectrum - 1)) < 0.1
    assert top.get_legend_handles_labels()[1][3:] == ["C K", "Ca L3", "N K", "O K"]
    assert [text.get_text() for text in fit.edges().plot().axes[0].texts] == ["C K", "Ca L3", "N K", "O K"]


@pytest.mark.parametrize(
    ("elements", "options", "message"),
    [
        (["C", "Xx"], {}, "Unknown element 'Xx'"),
        (["ca"], {}, "Did you mean 'Ca'"),
        (["Cu"], {}, "L3 at 931 eV"),
        (["Ag"], {"GOS": "hydrogenic"}, "cover K and L"),
        ([], {}, "No element"),
        (["Ar"], {"GOS": "hydrogenic"}, "Ar has only its L2,3 edge"),
        (["C"], {"convergence_angle": 0.01, "collection_angle": 0.03}, "collection_angle.*mrad"),
        (["C"], {"fine_structure_width": -1}, "0 or more"),
        (["C"], {"beam_energy": 200_000}, "keV"),
    ],
)
def test_bad_requests_name_their_cause(fit, elements, options, message):
    with pytest.raises(ValueError, match=message):
        fit.elements(elements, **options)


def test_a_missing_parameter_is_named():
    partial = SAMPLE.measure(mask=MASK)
    del partial.metadata.Acquisition_instrument.TEM.Detector
    bare = partial.fit("3S")
    with pytest.raises(ValueError, match="needs `collection_angle`, which"):
        bare.elements()
    assert np.median(np.abs(percent_error(bare.elements(collection_angle=24), "N"))) < 1


@pytest.mark.slow
def test_amounts_are_those_of_exspys_multifit(shared):
    full = hs.load(shared / "cuzn.hspy")
    full.change_dtype("float64")
    maps = ei.fit(full, ratio=1).elements(["Cu", "Zn"], GOS="hydrogenic")
    coarse = full.rebin(scale=(5, 5, 1)) / 25
    coarse.add_elements(["Cu", "Zn"])
    model = coarse.create_model(GOS="hydrogenic")
    model.multifit(kind="smart")
    for name in ("Cu", "Zn"):
        theirs = model[f"{name}_L3"].intensity.map["values"]
        ours = maps.amounts[name].value.data.reshape(10, 5, 8, 5).mean(axis=(1, 3))
        assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.98
        assert ours.sum() == pytest.approx(theirs.sum(), rel=0.15)


def with_plural_scattering(thickness):
    """The low-loss and core-loss signals of a sample with this t/λ."""
    losses = np.arange(-20.0, 200, 2)
    plasmon = np.exp(-0.5 * ((losses - 24) / 7) ** 2) * (losses > 4)
    shifted = np.fft.rfft(np.roll(np.pad(plasmon / plasmon.sum(), (0, 402)), -10))
    spread = np.fft.irfft(np.exp(thickness[..., None] * (shifted - 1)))
    peak = np.exp(-0.5 * (losses / 0.7) ** 2)
    rng = np.random.default_rng(0)
    low = hs.signals.Signal1D(
        rng.poisson(1e6 * filters.fftconvolve(spread, peak[None, None], axes=2)[..., :110].clip(0))
    )
    low.set_signal_type("EELS")
    low.axes_manager[-1].offset, low.axes_manager[-1].scale, low.axes_manager[-1].units = -20, 2, "eV"
    before = SAMPLE.abundances.data.transpose(1, 2, 0) @ (
        np.array([[0.50], [0.66], [0.58], [0.95]])
        * (np.arange(200, 700, 2) / 200) ** -np.array([[3.4], [3.1], [3.6], [2.9]])
    )
    edges = filters.fftconvolve(SAMPLE.truth.data - before, spread, axes=2)[..., :250]
    return low, SAMPLE.noisy._deepcopy_with_new_data(before + edges + (SAMPLE.noisy - SAMPLE.truth).data)


@pytest.mark.slow
def test_a_low_loss_signal_gives_the_thickness_and_allows_for_it(tmp_path):
    thickness = 0.3 + 0.6 * X / SHAPE[1]
    low, core = ei.fit(list(with_plural_scattering(thickness)), mask=MASK)
    np.testing.assert_allclose(low.thickness().value.data, thickness, atol=0.03)
    core.save(tmp_path / "core.hspy")
    allowed = ei.load_fit(tmp_path / "core.hspy").elements()
    ignored = core.elements(low_loss=False)
    errors = [
        np.mean([np.median(np.abs(percent_error(maps, name))) for name in maps.percent])
        for maps in (allowed, ignored)
    ]
    assert not allowed.warnings
    assert errors[0] < min(1, errors[1] / 2)


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")  # made-up shapes fit badly
def test_a_table_of_cross_sections_is_used_and_covers_m_edges(fit, tmp_path):
    with h5py.File(tmp_path / "table.gosh", "w") as file:
        file.create_group("metadata/data_ref").attrs["data_doi"] = "none"
        for shell in ("K", "M5", "M4"):
            file.create_group(f"metadata/edges_info/{shell}").attrs.update(table=shell[0], occupancy_ratio=1)
        above, q = np.arange(0.0, 800, 4), np.geomspace(1e8, 1e12, 60)
        for name, height in (("C/K", 1), ("N/K", 2), ("O/K", 1), ("Ag/M", 1)):
            file[f"{name}/data"] = height * np.outer(np.ones(60), 1e-3 * (1 + above / 400) ** -2)
            file[f"{name}/q"], file[f"{name}/free_energies"] = q, above
    maps = fit.elements(["C", "N", "O"], gos_file_path=tmp_path / "table.gosh")
    with h5py.File(tmp_path / "table.gosh", "a") as file:
        file["N/K/data"][...] = file["N/K/data"][...] / 2
    halved = fit.elements(["C", "N", "O"], gos_file_path=tmp_path / "table.gosh")
    np.testing.assert_allclose(halved.amounts["N"].value.data, 2 * maps.amounts["N"].value.data, rtol=1e-3)
    silver = fit.elements(["C", "Ag"], gos_file_path=tmp_path / "table.gosh").amounts["Ag"].value
    assert (silver.metadata.Map.edge[:2], silver.metadata.Map.cross_sections) == ("M5", "dft")


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
def test_the_command_takes_a_low_loss_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, signal in zip(("a_low", "a"), with_plural_scattering(0.3 + 0.6 * X / SHAPE[1]), strict=True):
        signal.save(f"{name}.hspy")
    line = "map a.hspy --ratio 0.25 -m 3S --low-loss {stem}_low.hspy --format hspy -o out"
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == 0, result.output
    nitrogen = hs.load("out/a_N-percent.hspy")
    assert nitrogen.metadata.Map.plural_scattering
    assert np.median(np.abs(nitrogen.data - SAMPLE.percent["N"].data)) < 1
    assert "Ca: " in result.output
    assert "systematic" in (tmp_path / "out/summary_map.csv").read_text()


def test_a_profile_of_the_composition_follows_the_truth(maps, tmp_path):
    line = hs.roi.Line2DROI(10, 20, 150, 140, linewidth=12)
    profiles = maps.profile(line)
    np.testing.assert_allclose(sum(estimate.value.data for estimate in profiles.values()), 100, rtol=1e-5)
    value, std = profiles["N"]
    assert np.mean(np.abs(value.data - line(SAMPLE.percent["N"].T).data) > 2.5 * std.data) < 0.15
    ei.save(profiles, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text("utf-8-sig").startswith("Distance (nm),C,C standard deviation,Ca,")
