"""Composition under what real spectra bring. The edges are exspy's hydrogenic ones, and not our own."""

import warnings

import exspy
import hyperspy.api as hs
import numpy as np
import pytest
from scipy import signal as filters
from spectra import MICROSCOPE, SHAPE, X, Y, as_eels, bell, core_loss, fitted, hydrogenic, low_loss

import eels_inpaint as ei

pytestmark = pytest.mark.filterwarnings("error::eels_inpaint.ReconstructionWarning")

ENERGIES = np.arange(220.0, 720)
AMOUNTS = {"C_K": 60 + 40 * X, "N_K": 40 - 20 * X, "O_K": 50}
TRUTH = 100 * np.array([80, 30, 50]) / 160
LAYER = np.abs(Y - 0.5) < 0.2


def percent(maps, region=None):
    return np.array([element.value for element in maps.composition(region).values()])


@pytest.fixture(scope="module")
def plain():
    return fitted(core_loss(ENERGIES, AMOUNTS), ENERGIES)


@pytest.fixture(scope="module")
def maps(plain):
    return plain.elements()


@pytest.mark.slow
def test_exspys_own_model_gives_its_amounts_back_and_the_angles_matter(plain, maps):
    exspys = plain.elements(GOS="hydrogenic")
    for name, amount in AMOUNTS.items():
        assert exspys.amounts[name[0]].value.data.mean() == pytest.approx(np.mean(amount), rel=0.01)
    made = maps.amounts["C"].value.metadata.Map
    assert (made.beam_energy, made.convergence_angle, made.collection_angle) == MICROSCOPE
    narrow = plain.elements(collection_angle=4, convergence_angle=2)
    assert percent(narrow)[2] > percent(maps)[2] + 2


def test_the_systematic_error_covers_other_cross_sections(maps):
    value, std, systematic = np.transpose(list(maps.composition().values()))
    assert (np.abs(value - TRUTH) < 2 * systematic).all()
    assert 20 * std.max() < systematic.max() < 4


def test_tables_on_the_machine_change_nothing(plain, maps, tmp_path, monkeypatch):
    before = percent(maps)
    (tmp_path / "C.K1").write_bytes(bytes(range(128, 256)))
    monkeypatch.setattr(exspy.preferences.EELS, "eels_gos_files_path", str(tmp_path))
    np.testing.assert_array_equal(percent(plain.elements()), before)


def test_a_known_region_calibrates_the_others(maps):
    known = maps.calibrated(X == 0, {"C": 6, "N": 4, "O": 5})
    np.testing.assert_allclose(percent(known, X == 0), [40, 80 / 3, 100 / 3], rtol=1e-9)
    np.testing.assert_allclose(percent(known, X == 1), 100 * np.array([100, 20, 50]) / 170, atol=1.6)
    assert known.composition(X == 1)["C"].systematic < 0.6 * maps.composition(X == 1)["C"].systematic
    assert known.percent["C"].value.data[:, 0].mean() == pytest.approx(40, abs=0.5)
    for atoms, message in (
        ({"C": 1}, "two or more"),
        ({"C": 1, "Ti": 2}, "not Ti"),
        ({"C": 1, "O": -1}, "positive"),
    ):
        with pytest.raises(ValueError, match=message):
            maps.calibrated(None, atoms)


@pytest.fixture(scope="module")
def skewed_standard():
    """A fit of C3 O2. In this microscope, oxygen's edge is 1.3 times as high as calculated."""
    return fitted(core_loss(ENERGIES, {"C_K": 60 + 6 * X, "O_K": 1.3 * (40 + 4 * X)}), ENERGIES, seed=1)


def test_a_standard_in_another_file_calibrates_and_passes_on_its_errors(skewed_standard):
    maps = fitted(core_loss(ENERGIES, AMOUNTS | {"O_K": 1.3 * 50}), ENERGIES).elements()
    standard = skewed_standard.elements(["O", "C"])
    known = maps.calibrated(standard, {"C": 3, "O": 2})
    before = maps.composition().ratio("O", "C")
    after = known.composition().ratio("O", "C")
    assert before.value > 1.15 * 50 / 80
    assert after.value == pytest.approx(50 / 80, rel=0.03)
    assert after.std / after.value == pytest.approx(before.std / before.value)
    assert "C 3 O 2 in another file" in repr(known)

    # Each element's 4 % of cross-section goes. Its 2.5 % of transfer comes, and so do the standard's errors.
    of_standard = standard.composition().ratio("O", "C")
    expected = (
        (before.systematic / before.value) ** 2
        + (of_standard.systematic**2 + of_standard.std**2) / of_standard.value**2
        - 2 * 2 * 0.04**2
        + 2 * 0.025**2
    )
    assert after.systematic / after.value == pytest.approx(np.sqrt(expected), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "atoms", "message"),
    [
        ({"collection_angle": 30}, {"C": 3, "O": 2}, "30 mrad.*25 mrad.*same settings"),
        ({"beam_energy": 300}, {"C": 3, "O": 2}, "300 keV.*200 keV"),
        ({"GOS": "hydrogenic"}, {"C": 3, "O": 2}, "same `GOS`"),
        ({}, {"C": 3, "N": 2}, "standard's maps have detected C, O, and not N"),
    ],
)
def test_a_standard_that_was_measured_otherwise_is_refused(maps, skewed_standard, options, atoms, message):
    with pytest.raises(ValueError, match=message):
        maps.calibrated(skewed_standard.elements(**options), atoms)


def test_angles_that_were_never_set_are_questioned_and_all_settings_are_printed(plain, maps):
    with pytest.warns(ei.ReconstructionWarning, match="0 and 100 mrad"):
        unset = plain.elements(convergence_angle=0, collection_angle=100)
    assert "nobody has set them" in repr(unset)
    assert not plain.elements(convergence_angle=0, collection_angle=99).warnings
    for printout in (repr(maps), repr(maps.composition(LAYER))):
        assert "200 keV, with semi-angles of 8 mrad (convergence) and 25 mrad (collection)" in printout


def test_the_printout_has_the_composition_of_the_whole_field(maps):
    for element in maps.composition(np.ones(SHAPE, bool)).values():
        assert str(element) in repr(maps)


@pytest.mark.parametrize(("elements", "with_percent"), [("C", ""), ("CO", "C"), ("COF", "C"), ("CNO", "CNO")])
def test_the_figure_has_only_the_maps_of_per_cent_that_tell_something(plain, elements, with_percent):
    figure = plain.elements(list(elements)).plot()
    titles = [ax.get_title() for ax in figure.axes if "per cent" in ax.get_title()]
    assert titles == [f"{name}: atomic per cent" for name in with_percent]
    assert not figure.get_supxlabel()


@pytest.mark.slow
@pytest.mark.parametrize(
    "flawed",
    [
        lambda counts: counts + 400,
        lambda counts: counts - 300,
        lambda counts: counts * (1 + 0.03 * (ENERGIES > 490)),
        lambda counts: counts * np.r_[0.3, 0.7, np.ones(495), 1.3, 1.6, 0],
        lambda counts: counts - core_loss(ENERGIES, {}),
    ],
    ids=["dark offset", "negative offset", "gain step", "bad ends", "no background"],
)
def test_a_flawed_detector_hardly_moves_the_composition(flawed):
    signal = as_eels(core_loss(ENERGIES, AMOUNTS), ENERGIES)
    signal.data = flawed(signal.data)
    found = percent(ei.fit(signal, ratio=0.5).elements(["C", "N", "O"], GOS="hydrogenic"))
    np.testing.assert_allclose(found, TRUTH, atol=1)


def test_an_absent_element_is_not_detected_though_the_gain_steps_before_it():
    energies = np.arange(700.0, 2000, 8)
    counts = core_loss(energies, {"Cu_L3": 30 + 50 * LAYER, "Zn_L3": 60}) * (1 + 0.02 * (energies > 1720))
    fit = fitted(counts, energies)
    maps = fit.elements(["Cu", "Zn", "Si"], GOS="hydrogenic")
    assert list(maps.not_detected) == ["Si"]
    assert maps.composition()["Si"].value == 0 < maps.not_detected["Si"]
    assert "not detected; the detection limit is" in repr(maps)
    assert percent(maps).sum() == pytest.approx(100)


def test_twice_the_detection_limit_is_detected(plain):
    limit = plain.elements(["C", "N", "O", "F"]).not_detected["F"]
    more = fitted(core_loss(ENERGIES, AMOUNTS | {"F_K": 2 * limit / 100 * 160}), ENERGIES)
    with pytest.warns(ei.ReconstructionWarning, match="past the edge of F"):
        assert not more.elements(["C", "N", "O", "F"]).not_detected


def test_white_lines_that_are_not_listed_do_not_invert_a_map():
    energies = np.arange(350.0, 862)
    lines = LAYER[..., None] * 9000 * (bell(energies, 834, 3.5) + bell(energies, 851, 4.5))
    fit = fitted(
        core_loss(energies, {"Ti_L3": 20 * ~LAYER, "O_K": 60, "Mn_L3": 20 * LAYER}) + lines, energies
    )
    manganese = fit.elements(["Ti", "O", "Mn"], GOS="hydrogenic").amounts["Mn"].value.data
    np.testing.assert_allclose([manganese[LAYER].mean(), manganese[~LAYER].mean()], [20, 0], atol=1.5)


@pytest.fixture(scope="module")
def carbon_from_50_ev():
    energies = np.arange(50.0, 400)
    return fitted(core_loss(energies, {"C_K": 1 + X}, 1e6), energies)


@pytest.mark.slow
@pytest.mark.parametrize("element", ["Al", "P", "S", "Cl", "Ar"])
def test_light_l_edges_are_fitted(carbon_from_50_ev, element):
    maps = carbon_from_50_ev.elements([element, "C"])
    assert list(maps.not_detected) == [element]


def test_pixels_without_the_elements_are_blank_and_said_to_be():
    maps = fitted(core_loss(ENERGIES, {"C_K": 60 * ~LAYER, "O_K": 50 * ~LAYER}), ENERGIES).elements()
    assert np.isnan(maps.percent["O"].value.data[LAYER]).mean() > 0.8
    assert "blank" in repr(maps)
    bars = [ax.images[0].get_clim() for ax in maps.plot().axes if "per cent" in ax.get_title()]
    assert 0 <= np.min(bars) < np.max(bars) <= 100


def thick(energies, thickness, electrons):
    """The low loss, and the core loss of 3000 atoms of carbon and 2000 of oxygen in a nm², on one axis."""
    spread = low_loss(energies, thickness, counts=electrons)
    single = 1e-10 * (3000 * hydrogenic("C_K", energies) + 2000 * hydrogenic("O_K", energies))
    edges = filters.fftconvolve(spread, single[None, None], axes=2)[..., 20 : 20 + len(energies)]
    return spread, edges + 3e-6 * electrons * (np.maximum(energies, 90) / 284) ** -3 * (energies > 0)


@pytest.mark.slow
def test_the_spectras_own_low_loss_is_used_and_counts_the_atoms():
    energies = np.arange(-20.0, 720)
    maps = fitted(sum(thick(energies, 0.4 + 0.6 * X, 1e9)), energies).elements(["C", "O"], GOS="hydrogenic")
    assert maps.amounts["C"].value.metadata.Map.plural_scattering
    np.testing.assert_allclose(maps.areal_density["C"].value.data, 3000, rtol=0.05)
    np.testing.assert_allclose(maps.areal_density["O"].value.data, 2000, rtol=0.05)


@pytest.mark.slow
def test_atoms_are_counted_only_where_both_exposures_are_known():
    energies = np.arange(-20.0, 720)
    low, core = thick(energies, np.full(SHAPE, 0.5) + 0.1 * X, 1e9)
    signals = [as_eels(low[..., :260] / 1000, energies[:260]), as_eels(core[..., 230:-30], energies[230:-30])]
    assert not ei.fit(signals, "3S", ratio=0.5)[1].elements(GOS="hydrogenic").areal_density
    for signal, seconds in zip(signals, (1e-4, 0.1), strict=True):
        signal.metadata.set_item("Acquisition_instrument.TEM.Detector.EELS.dwell_time", seconds)
    density = ei.fit(signals, "3S", ratio=0.5)[1].elements(GOS="hydrogenic").areal_density
    assert density["C"].value.data.mean() == pytest.approx(3000, rel=0.03)


def test_a_power_law_over_negative_counts_is_warned_of():
    signal = as_eels(core_loss(ENERGIES, {"N_K": 5}, 600), ENERGIES) - 115
    with pytest.warns(ei.ReconstructionWarning, match="dark current"):
        ei.fit(signal, "linear", ratio=0.5).map((400, 430), background=(370, 395))


def standard(shared, name):
    file, signals = np.load(shared / "round_robin.npz"), []
    for energies, counts in (file[f"{name}_core"], file[f"{name}_low"]):
        signals.append(
            as_eels(
                (1 + 0.1 * X[..., None]) * np.abs(counts),
                np.linspace(*energies[[0, -1]], len(counts)),
                (300, 0.2, 4.12),
            )
        )
    return ei.fit(signals, ratio=0.5)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first", "truth"), [("BN", "B", 50), ("TiO2", "Ti", 100 / 3), ("SrTiO3", "Ti", 25)]
)
def test_real_compounds_are_found_and_right(shared, name, first, truth):
    fit = standard(shared, name)
    found = fit.elements().composition()
    assert list(found) == [first, "N" if name == "BN" else "O"]
    assert abs(found[first].value - truth) < min(2.5, found[first].systematic)
    if name == "TiO2":
        with pytest.warns(ei.ReconstructionWarning, match="thick sample"):
            fit.elements(low_loss=False)


@pytest.mark.slow
def test_a_real_line_scan_goes_from_one_compound_to_the_other(shared):
    signals = [hs.load(shared / f"lsmo_line{part}.hspy") for part in ("", "_low_loss")]
    maps = ei.fit(signals, ratio=1)[0].elements()
    rows = np.arange(10)
    assert list(maps.percent) == ["Ti", "O", "Mn", "La"]
    np.testing.assert_allclose(percent(maps, rows < 2), [25, 75, 0, 0], atol=2.5)
    np.testing.assert_allclose(percent(maps, rows > 6), 100 * np.array([0, 3, 1, 0.7]) / 4.7, atol=3)


def test_an_amount_below_zero_is_told():
    spectra = core_loss(ENERGIES, {"C_K": 60, "N_K": 30 - 45 * X, "O_K": 40})
    with pytest.warns(ei.ReconstructionWarning, match="N is negative"):
        fitted(spectra, ENERGIES).elements(["C", "N", "O"])


@pytest.mark.parametrize("thickness", [0.2, 0.55, 0.9])
def test_overlapping_edges_without_a_low_loss_are_split_at_a_usual_thickness(thickness):
    energies = np.arange(400, 800, 1.0)
    edges = 2 * hydrogenic("V_L3", energies) + 3 * hydrogenic("O_K", energies)
    edges += (
        2 * hydrogenic("V_L3", energies).max() * (14 * bell(energies, 515, 3) + 9 * bell(energies, 522, 3))
    )
    spread = np.convolve(edges, low_loss(np.arange(-5, 400.0), thickness, counts=1))[5:405]
    fit = fitted(core_loss(energies, {}) + 6e3 * spread / edges.max(), energies)
    with warnings.catch_warnings(action="ignore"):
        maps = fit.elements(["V", "O"], GOS="hydrogenic")
    value, _, systematic = maps.composition()["V"]
    assert abs(value - 40) < 2 * systematic
    assert "t/λ was taken as 0.55" in repr(maps)


def test_nickel_under_lanthanums_white_lines_keeps_its_share(shared):
    energies, counts = np.load(shared / "real_spectra.npz")["La2NiO4|core"]
    fit = fitted(counts * (1 + 0.1 * X[::2, ::2, None]), energies, microscope=(200, 10, 20))
    with pytest.warns(ei.ReconstructionWarning, match="uncertain by"):
        maps = fit.elements(["La", "Ni", "O"])
    found = maps.composition()
    assert [found[name].value for name in ("La", "Ni", "O")] == pytest.approx([28.6, 14.3, 57.1], abs=8)


def test_no_edge_is_drawn_above_a_spectrum_that_has_weak_white_lines():
    energies = np.arange(380.0, 700)
    counts = core_loss(energies, {"Ti_L3": 20 + 5 * X, "O_K": 60})  # hydrogenic edges have no lines at all
    top, _ = fitted(counts, energies).elements(["Ti", "O"]).plot_model().axes
    spectrum = top.lines[0].get_data()
    for layer in top.collections:
        energy, height = layer.get_paths()[0].vertices.T
        assert (height < 1.05 * np.interp(energy, *spectrum)).all()
