"""The command, one file at a time and in batch."""

import csv
import os
import shutil
import signal
import subprocess
import sys

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._apps.cli.flags import wording_of
from eels_inpaint._io.readers import files

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unpainted")]

COMMAND = [sys.executable, "-m", "eels_inpaint"]
MAIN = "from eels_inpaint._apps.cli import main; main()"
QUICK = "--ratio 0.3 -m nearest -o out"


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def summary(name="out/summary.csv"):
    with open(name, encoding="utf-8-sig") as file:
        return {row["input"]: row for row in csv.DictReader(file)}


def visible(folder):
    return sorted(name for name in os.listdir(folder) if not name.startswith("."))


@pytest.fixture(scope="module")
def inputs(sample, tmp_path_factory):
    saved = tmp_path_factory.mktemp("inputs")
    ei.save(sample.noisy, saved / "a.hspy")
    ei.save(sample.noisy * 2, saved / "b.hspy")
    return saved


@pytest.fixture(autouse=True)
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(inputs, "in")
    return tmp_path


def test_results_match_the_api(sample_fit):
    run("reconstruct in/a.hspy --ratio 0.3 -o out --std --report")
    np.testing.assert_array_equal(hs.load("out/a_reconstructed.hspy").data, sample_fit.signal().data)
    np.testing.assert_array_equal(hs.load("out/a_std.hspy").data, sample_fit.std().data)
    assert Image.open("out/a_report.png").width > 1000
    assert [(row["status"], row["method"], row["components"]) for row in summary().values()] == [
        ("done", "GP", "3")
    ]


def test_a_rerun_skips_only_what_is_done_with_the_same_settings(sample):
    def statuses(extra=""):
        run(f"reconstruct in/*.hspy {QUICK} {extra}")
        return [row["status"] for row in summary().values()]

    assert statuses("--report") == ["done", "done"]
    assert statuses() == ["skipped", "skipped"]
    assert statuses("--overwrite") == ["done", "done"]
    (sample.noisy * 3).save("in/b.hspy", overwrite=True)
    assert statuses() == ["skipped", "done"]
    assert statuses("-m 3S --n-components 2") == ["done", "done"]
    assert hs.load("out/a_reconstructed.hspy").metadata.Reconstruction.n_components == 2
    assert visible("out") == ["a_reconstructed.hspy", "b_reconstructed.hspy", "summary.csv"]


def test_a_bad_file_gets_one_line_and_the_rest_go_on_whatever_the_code_page(folder):
    os.rename("in/b.hspy", "in/α-Fe2O3.hspy")
    (folder / "in/0.dm4").write_bytes(b"junk")
    (folder / "in/1.hspy").write_bytes((folder / "in/a.hspy").read_bytes()[:5000])
    done = subprocess.run(
        [*COMMAND, *f"reconstruct in missing*.dm3 {QUICK}".split()],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},  # which has no α
        capture_output=True,
        encoding="cp1252",
    )
    assert done.returncode == 1
    assert sorted(line.split(": ")[1] for line in done.stderr.splitlines()) == [
        "in/0.dm4",
        "in/1.hspy",
        "missing*.dm3",
    ]
    assert [row["status"] for row in summary().values()] == ["failed", "failed", "done", "done", "failed"]
    assert summary()["in/α-Fe2O3.hspy"]["output"] == "α-Fe2O3_reconstructed.hspy"


@pytest.mark.parametrize("together", [True, False])
def test_inputs_of_one_name_do_not_collide(sample, together):
    (sample.noisy * 5).save("other/a.hspy")
    for _ in range(2):
        for inputs in ["in/a.hspy other/a.hspy"] if together else ["in/a.hspy", "other/a.hspy"]:
            run(f"reconstruct {inputs} {QUICK}")
    first, second = (hs.load(f"out/{row['output']}").data for row in summary().values())
    np.testing.assert_allclose(second, 5 * first, rtol=1e-3)
    assert len(visible("out")) == 3


def test_no_input_is_overwritten(folder):
    os.rename("in/b.hspy", "in/a_reconstructed.hspy")
    ei.scans.uniform((36, 44), 0.3).save("in/summary.csv")
    before = {file: file.read_bytes() for file in (folder / "in").iterdir()}
    run("reconstruct in/a.hspy in/a_reconstructed.hspy --scan in/summary.csv -m nearest -o in --overwrite")
    assert all(file.read_bytes() == content for file, content in before.items())
    assert [row["status"] for row in summary("in/summary_2.csv").values()] == ["done", "done"]


def test_a_scan_beside_each_input():
    scans = {name: ei.scans.uniform((36, 44), 0.3, random_state=seed) for seed, name in enumerate("ab")}
    for name, scan in scans.items():
        hs.signals.Signal2D(scan.mask).save(f"in/{name}_mask.hspy")
    for _ in range(2):
        run("reconstruct in --mask {stem}_mask.hspy -m linear -o in")
    assert list(summary("in/summary.csv")) == ["in/a.hspy", "in/b.hspy"]
    for name, scan in scans.items():
        np.testing.assert_array_equal(
            hs.load(f"in/{name}_reconstructed.hspy").metadata.Sampling.mask, scan.mask
        )
    assert "a_path.csv does not exist" in run("reconstruct in --scan {stem}_path.csv -o out", 1).stderr


def test_names_stay_text_in_the_summary():
    os.rename("in/a.hspy", "=1+1.hspy")
    run(f"reconstruct =1+1.hspy {QUICK}")
    assert summary()["'=1+1.hspy"]["output"] == "'=1+1_reconstructed.hspy"


def test_errors_name_flags(partial):
    ei.save(partial, "partial.hspy")
    np.save("mask.npy", ~partial.sampling_mask)
    assert "--invert-mask" in run("reconstruct partial.hspy --mask mask.npy -o out", 1).stderr
    assert "Its options are" in run("reconstruct in --tol 1 -o out", 2).stderr
    assert "There is no file" in run("info absent.hspy", 1).stderr


def test_large_files_turn_lazy(partial, monkeypatch):
    monkeypatch.setattr(files, "LAZY_BYTES", 1000)
    assert files.open_signal("in/a.hspy", lazy=None)._lazy
    run(f"reconstruct in/a.hspy {QUICK} --format zspy")
    np.testing.assert_allclose(
        hs.load("out/a_reconstructed.zspy").data, partial.reconstruct("nearest").data, atol=2e-5
    )
    assert "skipped" in run(f"reconstruct in/a.hspy {QUICK} --format zspy").stdout
    assert "done" in run(f"reconstruct in/a.hspy {QUICK} --format zspy --overwrite").stdout


def test_info_scan_and_unmix(sample):
    run("scan --shape 36,44 --ratio 0.25 --jumps short -o scan.csv")
    assert ei.scans.load("scan.csv") == ei.scans.blue_noise((36, 44), 0.25).reordered("short")
    assert "--overwrite" in run("scan --shape 36,44 --ratio 0.25 -o scan.csv", 1).stderr
    told = run("info in/a.hspy --scan scan.csv").stdout
    assert all(fact in told for fact in ("(36, 44, 160)", "396 of 1584", "SNR 29.9 dB", "3 components"))
    run("unmix in/a.hspy --scan scan.csv -n 4 -m 3S -o out --report")
    assert ei.metrics.asad(sample.endmembers, hs.load("out/a_endmembers.hspy")) < 0.04
    run("unmix in/b.hspy --endmembers out/a_endmembers.hspy --no-sum-to-one -o out")
    assert hs.load("out/b_abundances.hspy").data.sum(axis=0).mean() == pytest.approx(2, rel=0.05)


@pytest.mark.skipif(os.name != "posix", reason="limits on file size are POSIX only")
def test_a_full_disk_leaves_no_broken_output():
    limited = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200_000,) * 2); " + MAIN
    done = subprocess.run(
        [sys.executable, "-c", limited, *f"reconstruct in {QUICK}".split()], capture_output=True, text=True
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 2), done.stderr
    assert os.listdir("out") == ["summary.csv"]


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGKILL")
def test_a_kill_while_saving_leaves_no_output_and_a_rerun_mends_it(folder):
    if not (child := os.fork()):
        try:
            os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
            run(f"reconstruct in {QUICK}")
        finally:
            os._exit(0)  # this copy of pytest must not go on to other tests
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert [file.suffix for file in (folder / "out").iterdir()] == [".part"]
    run(f"reconstruct in {QUICK}")
    assert visible("out") == ["a_reconstructed.hspy", "b_reconstructed.hspy", "summary.csv"]


def test_info_takes_folders_and_several_files(sample, tmp_path):
    for name in ("maps/a", "maps/b", "c"):
        ei.save(sample.noisy, tmp_path / f"{name}.hspy")
    result = CliRunner().invoke(main, ["info", str(tmp_path / "maps"), str(tmp_path / "c.hspy")])
    assert (result.exit_code, result.output.count("rank:")) == (0, 3)


@pytest.mark.parametrize(
    ("command", "message", "worded"),
    [
        ("map", "Pass `bad_channels=False`.", "Pass --no-bad-channels."),
        ("map", "Give `origin=(3, 4)` or `in_scan_order=False`.", "Give --origin 3,4 or --on-grid."),
        ("map", "Try `elements=['C', 'N']`, without `GOS`.", "Try --elements C,N, without --gos."),
        ("map", "Widen `signal_range`, or give `n`.", "Widen --energy-range, or give --n-phases."),
        ("unmix", "Give `n`, or `sum_to_one=False`.", "Give -n, or --no-sum-to-one."),
    ],
)
def test_a_command_names_its_flags_in_place_of_keywords(command, message, worded):
    assert wording_of(main.commands[command])(message) == worded


@pytest.mark.parametrize(("command", "name"), [("map", "normalise"), ("unmix", "normalize")])
@pytest.mark.parametrize("flag", ["--normalise", "--normalize"])
def test_normalise_has_both_spellings(command, name, flag):
    assert main.commands[command].make_context(command, ["in", "-o", "out", flag]).params[name] is True
