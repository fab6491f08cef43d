"""Programs written against a release keep working, and what it saved still opens."""

import csv
import json
import os
import shutil
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from released import record

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

NAMES = sorted(Path(__file__).parents[1].glob("released/*/names.json"))
RELEASES = [path.parent for path in NAMES if path.with_name("values.npz").exists()]
# These defaults gave a wrong result. Any value that a program passes still means what it did.
CORRECTED_DEFAULTS = {"Fit.elements": ["fine_structure_width"]}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def values(request, tmp_path, monkeypatch):
    """The arrays that the release saved, in a copy of its folder."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))
    os.utime("partial.hspy", ns=(0, 10**18))
    return dict(np.load("values.npz"))


@pytest.mark.parametrize("path", NAMES, ids=lambda path: path.parent.name)
def test_names_and_parameters_remain(path):
    now = record.public_names()
    for name, before in json.loads(path.read_text()).items():
        assert name in now
        if before is not None:
            positional = [[p for p in listed if p[1] in POSITIONAL] for listed in (before, now[name])]
            assert positional[1][: len(positional[0])] == positional[0], name
            assert [p for p in before if p[:2] not in [own[:2] for own in now[name]]] == [], name
            changed = [p[0] for p in before if p not in now[name]]
            assert set(changed) <= set(CORRECTED_DEFAULTS.get(name.removeprefix("eels_inpaint."), [])), name
            added = [p for p in now[name] if p not in before and not p[1].startswith("VAR")]
            assert all(default is not None for _, _, default in added), name


def test_flags_remain(values):
    now = record.flags()
    for command, flags in json.loads(Path("flags.json").read_text()).items():
        for flag, words in flags.items():
            assert set(words) <= set(now[command][flag]), (command, flag)


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_a_partial_signal_opens_and_reconstructs(values, lazy):
    scan = ei.scans.Scan((14, 18), values["path"])
    for signal in (hs.load("partial.hspy", lazy=lazy), ei.load("partial.hspy", lazy=lazy)):
        assert isinstance(signal, ei.PartialEELSSpectrum)
        np.testing.assert_array_equal(signal.data, values["partial"])
        np.testing.assert_array_equal(signal.sampling_order, scan.order)
    fit = signal.fit()
    assert ei.metrics.nmse(values["result"], fit.signal()) < 1e-3
    assert fit.warnings == ()  # on this coarse axis, a white line fills one channel and is no flicker


def test_results_open_and_serve(values):
    for name in ("result", "std", "materials_endmembers", "materials_abundances", "materials_residual"):
        np.testing.assert_array_equal(hs.load(f"{name}.hspy").data, values[name])
    result = hs.load("result.hspy")
    drawn = ei.plotting.residuals(result, hs.load("partial.hspy")).axes[0].images[0].get_array()
    np.testing.assert_array_equal(drawn.filled(np.nan), result.metadata.Reconstruction.residual)
    parts = [hs.load(f"materials_{part}.hspy") for part in ("endmembers", "abundances", "residual")]
    assert ei.Unmixing(*parts).plot().axes
    again = ei.unmix(result, endmembers=parts[0])
    np.testing.assert_allclose(again.abundances.data, values["materials_abundances"], atol=1e-3)


def test_a_fit_opens(values):
    if "fit_map" not in values:
        pytest.skip("this release saved no fits")
    fit = ei.load_fit("fit.hspy")
    expected = values["fit_map"], values["fit_error"]
    np.testing.assert_allclose(
        [part.data for part in fit.map((400, 440), background=(330, 390))], expected, 1e-3, 1e-5
    )
    np.testing.assert_array_equal(fit.instrument.current.data, values["fit_current"])


def test_beam_damage_opens(values):
    if "critical_dose" not in values:
        pytest.skip("this release knew no beam damage")
    damage = ei.load_fit("damaged.hspy").damage
    np.testing.assert_allclose(tuple(damage.critical_dose), values["critical_dose"], 1e-6)
    later = damage.at(damage.total_dose / 2).map((400, 440))
    np.testing.assert_allclose(later.value.data, values["damaged_map"], 1e-3)


def test_the_fit_of_one_spectrum_opens(values):
    if "spectrum_intensity" not in values:
        pytest.skip("this release took no single spectra")
    intensity = ei.load_fit("spectrum.hspy").region().intensity((284, 320), background=(230, 275))
    np.testing.assert_allclose(tuple(intensity), values["spectrum_intensity"], 1e-3)


def test_scans_open(values):
    scan = ei.scans.Scan((14, 18), values["path"])
    for suffix in ("csv", "npz", "npy"):
        assert ei.scans.load(f"scan.{suffix}", shape=(14, 18)) == scan
    for suffix in ("png", "tif"):
        np.testing.assert_array_equal(ei.scans.load_mask(f"scan.{suffix}"), scan.mask)


@pytest.mark.slow
def test_a_batch_folder_is_taken_up_again(values):
    before = sorted(Path("batch").glob("[!.]*"))
    for line in record.BATCHES:
        assert CliRunner().invoke(main, line.split()).exit_code == 0
    assert sorted(Path("batch").glob("[!.]*")) == before
    for name in ("summary", "summary_unmix"):
        with open(f"batch/{name}.csv", encoding="utf-8-sig") as file:
            assert [row["input"] for row in csv.DictReader(file)] == ["partial.hspy"]
