"""The command loses nothing, whatever else is in its folder or runs beside it."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import click
import hyperspy.api as hs
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import eels_inpaint as ei
from eels_inpaint._apps.cli import main, tasks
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
    assert len(os.listdir("out")) == 4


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

    def failing(signal, draft, path, mark):
        if "residual" in path.name:
            raise OSError("no room")
        write(signal, draft, path, mark)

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
    assert len(hs.load("out/map_endmembers.hspy").data) == 3


def test_drafts_of_dead_runs_go_and_those_of_live_ones_stay():
    run(f"reconstruct map.hspy {QUICK}")
    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    with atomic.drafts_of([Path("out/map_reconstructed.hspy")]) as (live,):
        dead = live.with_name(live.name.replace(f"-{os.getpid()}-", f"-{ended.pid}-"))
        for path in (live, dead, Path("out/.map_std.hspy.0123abcd.part"), Path("out/.mine.part")):
            path.touch()
        assert "skipped" in run(f"reconstruct map.hspy {QUICK}")
        assert {path.name for path in Path("out").glob(".*")} == {live.name, ".mine.part"}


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
