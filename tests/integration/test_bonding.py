"""References, peaks, ratios and profiles, on spectra made of Gaussians."""

import os

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import optimize
from scipy import signal as filters
from spectra import SHAPE, X, Y, as_eels, bell, fitted, low_loss

import eels_inpaint as ei
from eels_inpaint._analysis.fine_structure.references import non_negative
from eels_inpaint._apps.cli import main
from eels_inpaint._apps.panel.panel import Panel

pytestmark = pytest.mark.filterwarnings("error::eels_inpaint.ReconstructionWarning")

ENERGIES, WINDOW, BEFORE = np.arange(590, 700, 0.25), (632, 670), (595, 628)
SHARE = 0.1 + 0.8 * X
LINE = hs.roi.Line2DROI(1, 2, 18, 13, linewidth=3)


def reference(valence, energies, blur=0.0):
    step = energies[1] - energies[0]
    lines = [(639 + 1.5 * valence, 1.5, 14 - 3 * valence), (641 + 1.5 * valence, 2, 3), (650 + valence, 3, 5)]
    return sum(
        area * bell(energies, at, np.hypot(width, blur)) / abs(step) * np.sign(step)
        for at, width, area in lines
    )


def edges(shift=0.0, blur=1.0):
    two, three = (reference(own, ENERGIES - shift, blur) for own in (0, 1))
    return 300 * (1 + Y[..., None]) * ((1 - SHARE[..., None]) * two + SHARE[..., None] * three)


BACKGROUND = 2000 * (ENERGIES / 600) ** -(2.6 + 0.8 * Y[..., None])
OTHER_AXIS = np.arange(620, 690, 0.1)
REFERENCES = {"2+": (OTHER_AXIS, reference(0, OTHER_AXIS)), "3+": (OTHER_AXIS, reference(1, OTHER_AXIS))}


@pytest.fixture(scope="module")
def fit():
    return ei.fit(as_eels(BACKGROUND + edges(-2.2), ENERGIES), scan=ei.scans.uniform(SHAPE, 0.5))


def assert_honest(estimate, truth, most):
    miss = estimate.value.data - truth
    assert np.sqrt(np.mean(miss**2)) < most
    assert 0.4 < np.sqrt(np.mean(miss**2) / np.mean(estimate.std.data**2)) < 1.6


def test_references_give_their_shares_shift_and_broadening(fit):
    found = fit.references(REFERENCES, WINDOW, background=BEFORE)
    assert (found.shift, found.broadening) == pytest.approx((-2.2, 1.0), abs=0.06)
    assert_honest(found.average({"2+": 2, "3+": 3}), 2 + SHARE, 0.02)
    assert_honest(found.shares["2+"], 1 - SHARE, 0.02)
    model = found.plot_model(X < 0.5).axes[0].lines[1].get_ydata()
    truth, shown = edges(-2.2)[X < 0.5].mean(axis=0), np.isfinite(model)
    np.testing.assert_allclose(model[shown], truth[shown], atol=0.02 * truth.max())


def test_the_printout_gives_the_composition_of_the_whole_field(fit):
    found = fit.references(REFERENCES, WINDOW, background=BEFORE, shift=-1.9, normalize=True)
    assert found.shares["3+"].value.metadata.Map.normalise
    assert f"3+: {found.composition()['3+'].value:.1%} of the whole field" in " ".join(str(found).split())


def test_references_that_are_broader_than_the_data_are_sharpened():
    broad = {name: (OTHER_AXIS, reference(n, OTHER_AXIS, 1.3)) for n, name in enumerate(REFERENCES)}
    found = fitted(BACKGROUND + edges(blur=0.5), ENERGIES).references(broad, WINDOW, background=BEFORE)
    assert found.broadening == pytest.approx(-1.2, abs=0.25)
    assert f"sharpening: {-found.broadening:.2f} eV" in " ".join(str(found).split())
    np.testing.assert_allclose(found.shares["3+"].value.data, SHARE, atol=0.06)


@pytest.mark.parametrize(
    "written",
    [
        lambda rows: "\n".join(f"{a:.2f} {b:.6f}" for a, b in rows),
        lambda rows: (
            "MnO\nEnergy (eV);Counts\n"
            + "\r\n".join(f"{a:.2f};{b:.6f}".replace(".", ",") for a, b in rows[::-1])
        ),
        lambda rows: "# E [keV], I\n" + "\n".join(f"{a / 1e3:.5f}, {b:.6f}" for a, b in rows),
        lambda rows: ",energy,counts\n" + "\n".join(f"{n},{a:.2f},{b:.6f}" for n, (a, b) in enumerate(rows)),
    ],
)
def test_a_reference_may_be_a_text_file_as_people_save_it(fit, tmp_path, written):
    (tmp_path / "a.txt").write_text(written(np.transpose(REFERENCES["2+"])))
    ei.save(as_eels(REFERENCES["3+"][1], OTHER_AXIS, seed=None), tmp_path / "b.msa")
    files = {"2+": tmp_path / "a.txt", "3+": tmp_path / "b.msa"}
    found = fit.references(files, WINDOW, background=BEFORE, shift=-2.2, broadening=1)
    assert found.shares["3+"].value.data.mean() == pytest.approx(0.5, abs=0.01)


def test_a_reference_may_be_a_region(fit):
    found = fit.references(
        {"left": X == 0, "right": hs.roi.RectangularROI(19, 0, 20, 16)}, WINDOW, background=BEFORE
    )
    np.testing.assert_allclose(found.shares["right"].value.data, X, atol=0.07)


@pytest.mark.slow
def test_the_low_loss_is_allowed_for():
    losses, wide = np.arange(-5, 110, 0.25), (632, 690)
    low = low_loss(losses, 0.5 + Y, resolution=0.5, plasmon=12, width=4)
    thick = filters.fftconvolve(edges(), low / 1e6, axes=2)[..., 20 : 20 + len(ENERGIES)]
    core = ei.fit([as_eels(BACKGROUND + 3 * thick, ENERGIES), as_eels(low, losses)], ratio=0.5)[0]
    np.testing.assert_allclose(
        core.references(REFERENCES, wide, background=BEFORE).shares["3+"].value.data, SHARE, atol=0.06
    )
    with pytest.warns(ei.ReconstructionWarning, match="do not explain"):
        core.references(REFERENCES, wide, background=BEFORE, low_loss=False, shift=0)


def test_references_that_are_alike_are_told(fit):
    near = (OTHER_AXIS, reference(0.01, OTHER_AXIS))
    with pytest.warns(ei.ReconstructionWarning, match="'2\\+', 'near' can hardly be told apart"):
        fit.references(REFERENCES | {"near": near}, WINDOW, background=BEFORE, shift=-2.2, broadening=1)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (REFERENCES["2+"], "cannot be told apart"),
        ((OTHER_AXIS - 100, OTHER_AXIS), "spans 520"),
        ((OTHER_AXIS, np.nan * OTHER_AXIS), "finite"),
        (hs.signals.Signal1D(np.ones((3, 9))), "one spectrum"),
        (3, "must be a spectrum"),
    ],
)
def test_a_bad_reference_is_named(fit, other, message):
    with pytest.raises(ValueError, match=message):
        fit.references({"2+": REFERENCES["2+"], "b": other}, WINDOW, background=BEFORE)


@pytest.mark.parametrize("seed", range(4))
def test_shares_are_those_of_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    design, spectra = rng.random((12, 2 + seed)), rng.normal(0.3, 1, (30, 12))
    found = non_negative(spectra @ np.linalg.pinv(design).T, design.T @ design)
    np.testing.assert_allclose(found, [optimize.nnls(design, row)[0] for row in spectra], atol=1e-8)


def test_a_peak_is_placed_within_a_channel_and_is_blank_where_there_is_none():
    energies, centre = np.arange(5, 40, 0.5), 15 + 1.3 * X
    counts = 4000 * bell(energies, centre[..., None], 3) * (Y[..., None] < 0.8) + 50
    with pytest.warns(ei.ReconstructionWarning) as caught:
        value, std = fitted(counts, energies).peak((11, 22))
    assert ["no peak" in str(caught[0].message), "energy axis" in str(caught[1].message)] == [True, True]
    assert np.isnan(value.data[-2:]).all()
    assert_honest(ei.Estimate(value.isig[:, :10], std.isig[:, :10]), centre[:10], 0.03)


def test_a_ratio_and_a_spectrum_lie_above_their_background(fit):
    first, second = ((low <= ENERGIES) & (high > ENERGIES) for low, high in ((633, 644), (644, 655)))
    truth = edges(-2.2)
    assert_honest(fit.ratio((633, 644), (644, 655), background=BEFORE), truth @ first / (truth @ second), 0.2)
    value, std = fit.spectrum(Y == 0, background=BEFORE)
    assert_honest(ei.Estimate(value.isig[595.0:], std.isig[595.0:]), truth[0].mean(axis=0)[20:], 15)
    assert not fit.peak((634, 643), background=BEFORE).value.metadata.Map.blank


@pytest.mark.slow
def test_a_profile_is_hyperspys_and_its_error_is_the_spread_of_draws(fit, tmp_path):
    def along(image):
        return LINE(hs.signals.BaseSignal(image).T).data

    profile = fit.map((633, 644), along=LINE)
    np.testing.assert_allclose(profile.value.data, along(fit.map((633, 644)).value.data), rtol=1e-5)
    draws = [along(fit.draw(random_state=k).isig[633.0:644.0].data.sum(axis=-1)) for k in range(60)]
    assert np.mean(profile.std.data / np.std(draws, axis=0)) == pytest.approx(1, abs=0.15)
    ei.save(profile, tmp_path / "a.csv")
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    np.testing.assert_allclose(
        table[-1], [LINE.length, profile.value.data[-1], profile.std.data[-1]], rtol=1e-6
    )
    assert len(profile.plot().axes[0].collections) == 1
    with pytest.raises(ValueError, match="ends in the map"):
        fit.map((633, 644), along=hs.roi.Line2DROI(0, 0, 40, 3))


def test_an_overlay_gives_each_map_its_colour():
    maps = {"$a": hs.signals.Signal2D(1.0 * (X < 0.3)), "_b": hs.signals.Signal2D(1.0 * (X > 0.7))}
    ax = ei.plotting.overlay(maps).axes[0]
    colours = [patch.get_facecolor()[:3] for patch in ax.get_legend().get_patches()]
    np.testing.assert_allclose(ax.images[0].get_array()[0, [0, -1, 10]], [*colours, (0, 0, 0)])
    with pytest.raises(ValueError, match="two to four"):
        ei.plotting.overlay({"a": maps["$a"]})


@pytest.mark.slow
@pytest.mark.usefixtures("unpainted")
def test_the_command_maps_bonding_and_profiles(fit, tmp_path, monkeypatch):
    def run(line, status=0):
        result = CliRunner().invoke(main, ["map", *line.split()])
        assert result.exit_code == status, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    fit.save("a.hspy")
    for name, pair in REFERENCES.items():
        np.savetxt(f"{name}.txt", np.transpose(pair))
    line = "a.hspy -o out --window 632,670 --background 595,628 --reference 2+=2+.txt --reference 3+=3+.txt"
    line += " --average 2+=2 --average 3+=3 --along 0,8,19,8,5 --overlay 2+,3+"
    assert "shift: -2.2" in run(line)
    table = np.loadtxt(
        csv := "out/a_632to670-references-profile.csv", delimiter=",", skiprows=1, encoding="utf-8-sig"
    )
    np.testing.assert_allclose(table[:, 1], 2 + np.linspace(0.1, 0.9, 20), atol=0.04)
    assert "skipped" in run(line)
    run(line.partition(" --along")[0])
    assert not os.path.exists(csv)
    run("a.hspy -o out --window 634,643 --peak")
    run("a.hspy -o out --window 633,644 --over 644,655")
    assert {"a_634to643-peak.tif", "a_633to644-over-644to655-std.tif"} <= set(os.listdir("out"))
    assert "needs --window" in run("a.hspy -o out --peak", 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::eels_inpaint.ReconstructionWarning")
@pytest.mark.usefixtures("unpainted")
def test_the_command_and_the_panel_scale_references_alike(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.hspy")
    for name, scale, valence in (("two", 3, 0), ("three", 1, 1)):
        values = reference(valence, OTHER_AXIS)
        np.savetxt(f"{name}.txt", np.c_[OTHER_AXIS, scale * values / values.sum()])
    line = "map fit.hspy --window 632,670 --background 595,628 --reference a=two.txt --reference b=three.txt"
    assert (
        "Pass --normalise"
        in CliRunner().invoke(main, [*line.split(), "--format", "hspy", "-o", "out"]).output
    )
    CliRunner().invoke(main, [*line.split(), "--format", "hspy", "--normalise", "-o", "out"])
    share = hs.load("out/*share2.hspy").data
    np.testing.assert_allclose(share, 19 * SHARE / (22 - 3 * SHARE), atol=0.07)  # by their areas

    panel = Panel(fit)
    panel.trait_set(window=WINDOW, background_model="power law", background=BEFORE, normalise=True)
    for name in ("two.txt", "three.txt"):
        panel.add_reference(name)
    panel.fit_references()
    assert panel.bonding.shares["three"].value.data.mean() == pytest.approx(share.mean(), abs=0.03)
