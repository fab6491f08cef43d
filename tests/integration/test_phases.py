"""`Fit.phases`, on samples of known phases, and in the command, the report and the panel."""

import csv

import hyperspy.api as hs
import mixed
import numpy as np
import pytest
from click.testing import CliRunner
from panels import press, show

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

SHAPE = (20, 24)
GRAINS = mixed.grains(SHAPE, 3, np.random.default_rng(1))
NAMES = ["Ti-O", "Mn-O", "Fe-O"]


@pytest.fixture(scope="module")
def fit():
    return ei.fit(mixed.signal_of(GRAINS, mixed.OXIDES), ratio=0.6, correct=False)


@pytest.fixture(scope="module")
def phases(fit):
    return fit.phases()


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("phases") / "oxides_fit.hspy"
    fit.save(path)
    return path


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_grains_are_named_mapped_and_labelled(phases):
    assert sorted(phase.name for phase in phases) == sorted(NAMES)
    assert phases.warnings == ()
    labels = phases.labels.data
    for name, truth in zip(NAMES, np.moveaxis(GRAINS, -1, 0), strict=True):
        phase = phases[name]
        assert phase.elements == name.split("-") == sorted(phase.composition, key=name.index)
        assert np.corrcoef(phase.map.value.data.ravel(), truth.ravel())[0, 1] > 0.98
        assert truth[phase.region].sum() > 0.93 * GRAINS[phase.region].sum()
        assert np.mean(labels[truth > 0.8 * GRAINS.sum(axis=-1)] == phases.index(phase)) > 0.95
    assert np.mean(labels[GRAINS.sum(axis=-1) == 0] == -1) > 0.8
    np.testing.assert_allclose(phases.fractions, np.bincount(labels[labels >= 0]) / np.sum(labels >= 0))
    assert (np.diff(phases.fractions) <= 0).all()


def test_the_error_bars_hold_the_true_maps(phases):
    for name, truth in zip(NAMES, np.moveaxis(GRAINS, -1, 0), strict=True):
        value, std = (signal.data for signal in phases[name].map)
        scaled = truth * np.sum(value * truth) / np.sum(truth**2)
        assert np.mean((np.abs(value - scaled) > 1.96 * std)[truth > 0.02]) < 0.15
        assert np.median(std[truth > 0.2]) < 0.2


def test_a_spectrum_is_that_of_its_region(fit, phases):
    for ours, theirs in zip(phases[0].spectrum, fit.spectrum(phases[0].region), strict=True):
        np.testing.assert_allclose(ours.data, theirs.data, rtol=1e-5)


def test_a_film_goes_on_under_its_particles():
    amounts = mixed.on_a_film(SHAPE)
    film, particles = ei.fit(mixed.signal_of(amounts, mixed.OXIDES[:2]), correct=False).phases()
    assert (film.name, particles.name) == ("Ti-O", "Mn-O")
    assert "film of Ti-O" in particles.notes[0]
    assert "Ti" not in particles.composition
    ratio = film.map.value.data / amounts[..., 0]
    assert ratio[particles.region].mean() == pytest.approx(ratio[film.region].mean(), rel=0.15)

    def white_lines(phase):
        signal = phase.spectrum.value
        return signal.isig[457.0:465.0].data.mean() - signal.isig[444.0:452.0].data.mean()

    assert abs(white_lines(particles)) < 0.2 * white_lines(film)


def test_an_element_of_the_film_that_leaves_only_fine_structure_is_in_doubt(shared):
    fit = ei.fit(shared / "particles.hspy")
    phases = fit.phases(beam_energy=100, convergence_angle=10, collection_angle=20)
    film, *particles = phases
    assert film.elements == ["C", "O"]
    assert "C K" in [text.get_text() for ax in phases.plot().axes for text in ax.texts]
    assert particles
    for phase in particles:
        assert phase.name.split()[0] == "Ca-O"
        assert phase.elements == list(phase.composition) == ["Ca", "O"]
        assert any(note.startswith("It may hold C") for note in phase.notes)


def test_a_composition_never_gives_zero_for_an_element_of_the_name(fit):
    phase = fit.phases()["Ti-O"]
    phase._found = phase._found._replace(elements=["Ti", "Fe", "O"])  # as if the search had erred
    assert phase.composition is None
    assert "do not follow the model" in phase.notes[-1]


def test_two_valences_on_a_line_are_told_apart_by_name():
    share = np.repeat([1.0, 0, 1, 0], 10)[None]
    spectra = np.array([mixed.spectrum({"Mn": 0.08, "O": 0.15}, manganese_shift=shift) for shift in (0, 2)])
    line = mixed.signal_of(0.4 * np.stack([share, 1 - share], axis=-1), spectra, drift=0).inav[:, 0]
    phases = ei.fit(line, correct=False).phases()
    peaks = [float(phases[int(phases.labels.data[place])].name.split()[3]) for place in (0, -1)]
    assert peaks == pytest.approx([641.5, 643.5], abs=0.3)
    assert phases[0].map.value.data.shape == (40,)
    assert len(phases.plot().axes[0].lines) == 2


def test_other_spectra_have_maps_without_names():
    peaks = np.array([np.exp(-(((np.arange(100) - centre) / 4) ** 2)) for centre in (30, 65)])
    amounts = mixed.grains((12, 15), 2, np.random.default_rng(0))
    signal = hs.signals.Signal1D(np.random.default_rng(0).poisson(300 * amounts @ (peaks + 0.05) + 0.5))
    phases = ei.fit(signal, correct=False).phases()
    assert [(phase.name, phase.elements, phase.composition) for phase in phases] == [
        ("Phase 0", [], None),
        ("Phase 1", [], None),
    ]
    assert "no core-loss edge" in phases[0].notes[0]


@pytest.mark.parametrize(("n", "message"), [(2, "show 3 phases"), (4, "support only 3 of the 4")])
def test_a_given_number_is_found_and_doubted(fit, n, message):
    with pytest.warns(ei.ReconstructionWarning, match=message):
        assert len(fit.phases(n)) == n


def test_a_signal_range_hides_the_edges_outside_it(fit):
    elements = {name for phase in fit.phases(signal_range=(590, 779)) for name in phase.elements}
    assert elements == {"Mn", "Fe"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "whole number from 1"),
        ({"n": 2.5}, "whole number from 1"),
        ({"signal_range": (500, 505)}, "Widen"),
        ({"beam_energy": 200_000}, "Check its unit"),
    ],
)
def test_bad_arguments_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.phases(**options)


def test_a_baseline_is_refused():
    with pytest.raises(ValueError, match="Use 'GP'"):
        ei.fit(mixed.signal_of(GRAINS, mixed.OXIDES), "nearest").phases()


def test_unmix_takes_the_number_of_phases(fit):
    assert fit.n_components > 2
    with pytest.warns(ei.ReconstructionWarning, match="largely negative.*`phases`"):
        assert len(ei.unmix(fit, algorithm="VCA").endmembers.data) == 3


def test_the_figure_has_the_names_the_areas_and_the_edges(phases):
    figure = phases.plot()
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert legend == [
        f"{phase.name}  {100 * area:.0f} %" for phase, area in zip(phases, phases.fractions, strict=True)
    ]
    assert {"Ti L3", "O K", "Mn L3", "Fe L3"} <= {text.get_text() for text in figure.axes[1].texts}


@pytest.fixture(scope="module")
def metals():
    spectra = np.array([mixed.spectrum({"Mn": 0.08}), mixed.spectrum({"Fe": 0.07})])
    grains = mixed.grains(SHAPE, 2, np.random.default_rng(1))
    return ei.fit(mixed.signal_of(grains, spectra), correct=False).phases()


def test_a_phase_of_one_element_is_not_called_pure(metals):
    assert "Fe is the only element that is measured" in repr(metals)
    assert "± 0.0" not in repr(metals)


def test_no_background_is_drawn_through_the_edge_of_another_phase(metals):
    """Mn L, at 640 eV, lies in the window in which a background before Fe L would be fitted."""
    curves = dict(zip([phase.name for phase in metals], metals.plot().axes[1].lines, strict=False))
    energies, heights = curves["Fe"].get_data()
    assert np.isnan(heights[energies < 500]).all()  # and not a flat line, as of a perfect fit
    assert np.isfinite(heights[energies > 520]).all()  # so the window is that before Mn L


def test_they_save_as_tiff_and_csv_and_spare_older_files(phases, tmp_path):
    phases.save(tmp_path / "a.tif")
    np.testing.assert_array_equal(hs.load(tmp_path / "a_labels.tif").data, phases.labels.data)
    np.testing.assert_array_equal(hs.load(tmp_path / "a_2_std.tif").data, phases[2].map.std.data)
    first = rows_of(tmp_path / "a_table.csv")[0]
    assert float(first["atomic per cent"]) == pytest.approx(phases[0].composition[first["element"]].value)
    column = [float(row["Fe-O"]) for row in rows_of(tmp_path / "a_spectra.csv")]
    np.testing.assert_allclose(column, phases["Fe-O"].spectrum.value.data, rtol=1e-6)
    with pytest.raises(FileExistsError):
        phases.save(tmp_path / "a.csv")


def test_a_report_takes_them(phases, tmp_path, unpainted):
    page = ei.report(phases, tmp_path / "a.html").read_text(encoding="utf-8")
    assert "area of Fe-O" in page
    assert "SUNSAL" in page


def test_the_command_maps_them_once(saved, phases, tmp_path):
    line = ["map", str(saved), "--phases", "-o", str(tmp_path)]
    result = CliRunner().invoke(main, line)
    assert result.exit_code == 0, result.output
    (labels,) = tmp_path.glob("*_phases-labels.tif")
    np.testing.assert_array_equal(hs.load(labels).data, phases.labels.data)
    assert {row["name"] for row in rows_of(next(tmp_path.glob("*_phases-table.csv")))} == set(NAMES)
    assert "Mn-O" in (tmp_path / "report.html").read_text(encoding="utf-8")
    written = labels.stat().st_mtime_ns
    assert CliRunner().invoke(main, line).exit_code == 0
    assert labels.stat().st_mtime_ns == written
    assert "does not go with" in CliRunner().invoke(main, [*line, "--thickness"]).output


def test_the_panel_finds_and_exports_them(saved, tmp_path, monkeypatch, unpainted):
    monkeypatch.chdir(tmp_path)
    parts = ei.gui(str(saved), display=False)["ipywidgets"]["wdict"]
    show(parts, "materials")
    panel = press(parts, "find_phases")
    assert "Fe-O" in parts["numbers"].value
    assert "phases = fit.phases()" in panel.code
    for button in ("tiff", "spectrum", "save"):
        assert not press(parts, button).error
    assert len(list(tmp_path.glob("*_phases_labels.*"))) == 2
    parts["n_materials"].value = 2
    assert panel.out_of_date("phases")


def test_a_real_line_has_its_two_oxides(shared):
    fit = ei.fit([shared / "lsmo_line_low_loss.hspy", shared / "lsmo_line.hspy"])[1]
    phases = fit.phases()
    assert [phase.name for phase in phases] == ["La-Mn-O", "Ti-O"]
    titanium = phases["Ti-O"].composition["Ti"]
    assert abs(titanium.value - 25) < 2 * np.hypot(
        titanium.std, titanium.systematic
    )  # SrTiO3, without its Sr
