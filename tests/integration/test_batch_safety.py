"""The command loses nothing, whatever else is in its folder or runs beside it."""

import csv
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import click
import hyperspy.api as hs
import numpy as np
import psutil
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image, PngImagePlugin

import eels_inpaint as ei
from eels_inpaint._apps.cli import main, tasks
from eels_inpaint._apps.cli.manifest import MANIFEST_NAME
from eels_inpaint._utils import atomic

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unpainted")]

QUICK = "--ratio 0.4 -m nearest -o out"
SMALL = ei.data.sample((14, 16), 24, snr=40).noisy


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def rows():
    with open("out/summary.csv", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def contents(*names):
    return [Path("out", name).read_bytes() for name in names]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ei.save(SMALL, "map.hspy")
    os.mkdir("out")


def test_a_users_files_survive_under_our_names():
    ei.save(SMALL, "out/map_std.hspy")
    Path("out/map_report.png").write_bytes(b"my figure")
    before = contents("map_std.hspy", "map_report.png")
    for flags in ("-m 3S", "-m linear", "--std --report", "--std --report --overwrite", "-m 3S"):
        run(f"reconstruct map.hspy --ratio 0.4 -o out {flags}")
        assert contents("map_std.hspy", "map_report.png") == before
        assert len(list(Path("out").glob("*_reconstructed.hspy"))) == len(rows()) == 1
    assert len(os.listdir("out")) == 5  # with the summary and the manifest


def test_a_result_that_the_user_has_edited_is_theirs():
    run(f"reconstruct map.hspy {QUICK}")
    hs.load("out/map_reconstructed.hspy").inav[:5].save("out/map_reconstructed.hspy", overwrite=True)
    before = contents("map_reconstructed.hspy")
    assert "done" in run(f"reconstruct map.hspy {QUICK} --overwrite")
    assert contents("map_reconstructed.hspy") == before


def test_a_run_that_fails_halfway_leaves_the_last_one_whole(monkeypatch):
    run("unmix map.hspy -n 3 -o out")
    names = sorted(set(os.listdir("out")) - {"summary_unmix.csv"})
    before, write = contents(*names), tasks.write_result

    def failing(result, draft, path):
        if "residual" in path.name:
            raise OSError("no room")
        write(result, draft, path)

    monkeypatch.setattr(tasks, "write_result", failing)
    run("unmix map.hspy -n 2 -o out", 1)
    assert contents(*names) == before
    assert "skipped" in run("unmix map.hspy -n 3 -o out")


def test_outputs_of_two_runs_do_not_count_as_done():
    run("unmix map.hspy -n 2 -o out")
    (other,) = contents("map_endmembers.hspy")
    run("unmix map.hspy -n 3 -o out")
    Path("out/map_endmembers.hspy").write_bytes(other)
    assert "done" in run("unmix map.hspy -n 3 -o out")
    assert contents("map_endmembers.hspy") == [other]  # the user put it there, so it is theirs
    assert len(hs.load("out/map-*_endmembers.hspy").data) == 3


def test_drafts_of_dead_runs_go_and_those_of_live_ones_stay():
    run(f"reconstruct map.hspy {QUICK}")
    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    with atomic.drafts_of([Path("out/map_reconstructed.hspy")]) as (live,):
        dead = live.with_name(live.name.replace(f"-{os.getpid()}-", f"-{ended.pid}-"))
        for path in (live, dead, Path("out/.map_std.hspy.0123abcd.part"), Path("out/.mine.part")):
            path.touch()
        assert "skipped" in run(f"reconstruct map.hspy {QUICK}")
        assert {path.name for path in Path("out").glob(".*")} == {live.name, ".mine.part", MANIFEST_NAME}


def test_two_batches_into_one_folder_keep_both_results(tmp_path, monkeypatch):
    ei.save(SMALL * 5, "day2/map.hspy")
    write = tasks.write_result

    def overtaken(*arguments):
        """The other batch, which names its input alike, starts and ends while this one writes."""
        monkeypatch.setattr(tasks, "write_result", write)
        os.chdir("day2")
        run(f"reconstruct map.hspy --ratio 0.4 -m nearest -o {tmp_path / 'out'}")
        os.chdir(tmp_path)
        write(*arguments)

    monkeypatch.setattr(tasks, "write_result", overtaken)
    run(f"reconstruct map.hspy {QUICK}")
    second, first = (hs.load(f"out/{row['output']}").data for row in rows())
    np.testing.assert_allclose(second, 5 * first, rtol=1e-5)
    assert_manifest_is_true()


def assert_manifest_is_true():
    """It lists every result in the folder, each with the hash of its content."""
    entries = json.loads(Path("out", MANIFEST_NAME).read_text())["entries"]
    listed = {name: stamp[2] for entry in entries for name, stamp in entry["files"].items()}
    found = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in Path("out").glob("map*")}
    assert listed == found


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGKILL")
@pytest.mark.parametrize("renames_done", [1, 2, 3])
def test_a_kill_among_the_renames_leaves_a_true_manifest(renames_done):
    """There are four: the old result and the old manifest go aside, and the new ones take their places."""
    run(f"reconstruct map.hspy {QUICK}")
    if not (child := os.fork()):
        rename, calls = os.replace, []

        def dying(*paths):
            if len(calls) == renames_done:
                os.kill(os.getpid(), signal.SIGKILL)
            calls.append(rename(*paths))

        try:
            os.replace = dying
            run(f"reconstruct map.hspy {QUICK} --seed 1")
        finally:
            os._exit(0)  # this copy of pytest must not go on to other tests
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    which_survives = "--seed 1" if renames_done == 3 else ""
    assert "skipped" in run(f"reconstruct map.hspy {QUICK} {which_survives}")
    assert_manifest_is_true()


def test_results_stay_ours_when_their_folder_is_copied():
    run(f"reconstruct map.hspy {QUICK}")
    os.rename("out", "first")
    shutil.copytree("first", "out", copy_function=shutil.copyfile)  # which gives new dates
    assert "skipped" in run(f"reconstruct map.hspy {QUICK}")
    run(f"reconstruct map.hspy {QUICK} --seed 1")
    assert [row["output"] for row in rows()] == ["map_reconstructed.hspy"]
    assert_manifest_is_true()


@pytest.mark.parametrize(
    "damage", [lambda text: text[:40], lambda text: text.replace("map_rec", "../map_rec")]
)
def test_a_damaged_manifest_stops_the_batch_before_any_change(damage):
    run(f"reconstruct map.hspy {QUICK}")
    manifest = Path("out", MANIFEST_NAME)
    manifest.write_text(damage(manifest.read_text()))
    before = contents(*os.listdir("out"))
    assert "cannot be read" in run(f"reconstruct map.hspy {QUICK} --seed 1", 1)
    assert contents(*os.listdir("out")) == before


def test_the_maps_of_a_release_without_a_manifest_are_replaced_and_the_users_are_not():
    Path("out/map_210to240-profile.csv").write_text("a profile")
    mark = {"source": "../map.hspy", "fingerprint": "old", "summary": "{}"}
    text = PngImagePlugin.PngInfo()
    table = {"210to240-profile": hashlib.sha256(b"a profile").hexdigest()}
    text.add_text("eels_inpaint", json.dumps(mark | table | {"role": "210to240-figure"}))
    Image.new("L", (2, 2)).save("out/map_210to240-figure.png", pnginfo=text)
    tag = (65_100, "s", 0, json.dumps(mark | {"role": "210to240"}), True)
    for name in ("map_210to240.tif", "map_210to240-kept.tif"):  # the second is the user's copy
        tifffile.imwrite(f"out/{name}", np.eye(2), extratags=[tag])
    Path("out/report.html").write_text('<head><meta name="generator" content="eels-inpaint map">')

    run(f"map map.hspy --window 210,240 {QUICK}")
    maps = ["map_210to240-figure.png", "map_210to240-kept.tif", "map_210to240.tif"]
    assert sorted(os.listdir("out")) == [MANIFEST_NAME, *maps, "report.html", "summary_map.csv"]
    assert tifffile.imread("out/map_210to240.tif").shape == (14, 16)


def test_a_summary_that_was_edited_is_left_alone():
    run(f"reconstruct map.hspy {QUICK}")
    edited = contents("summary.csv")[0] + "größe,mine\r\n".encode("cp1252")
    Path("out/summary.csv").write_bytes(edited)
    run(f"reconstruct map.hspy {QUICK}")
    assert contents("summary.csv") == [edited]
    assert b"skipped" in contents("summary_2.csv")[0]


def test_a_folder_gives_all_data_and_names_the_rest():
    ei.save(SMALL, "in/NiO_std.hspy")
    ei.save(hs.signals.Signal2D(np.ones((5, 5))), "in/survey.hspy")
    hs.signals.Signal1D(SMALL.data.astype(float)).save("in/cl.sur")
    np.save("in/cube.npy", SMALL.data)
    for name in ("notes.docx", "settings.xml", "photo.png"):
        Path("in", name).write_text("<a/>")
    for outcome in ("done", "skipped"):
        told = run("reconstruct in --ratio 0.4 -m nearest -o in")
        assert all(f"{name}: {outcome}" in told for name in ("NiO_std.hspy", "cl.sur", "cube.npy"))
        passed = " ".join(line for line in told.splitlines() if "passed over" in line)
        assert all(name in passed for name in ("notes.docx", "settings.xml", "photo.png", "survey.hspy"))
    assert "cube_reconstructed.hspy" in passed


def test_wildcards_are_ours_to_expand_on_windows(monkeypatch):
    settings = {}
    monkeypatch.setattr(click.Group, "main", lambda self, **given: settings.update(given))
    main()
    assert settings["windows_expand_args"] is False


def test_no_file_stays_open(tmp_path):
    hs.signals.Signal2D(ei.scans.uniform((14, 16), 0.4).mask.astype("u1")).save("mask.hspy")
    for _ in range(2):
        run("reconstruct map.hspy --mask mask.hspy --lazy -m nearest -o out")
    run("reconstruct map.hspy --guide map.hspy --ratio 0.5 --lazy -o out", 1)
    ei.scans.load_mask("mask.hspy")
    ei.load("map.hspy", ratio=0.5)
    assert [file.path for file in psutil.Process().open_files() if file.path.startswith(str(tmp_path))] == []


def test_zarr_3_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr("zarr.__version__", "3.1.6")
    assert "zarr<3" in run(f"reconstruct map.hspy {QUICK} --format zspy", 1)
    assert os.listdir("out") == []
