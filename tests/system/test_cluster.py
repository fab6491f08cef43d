"""The calls and the command on a Dask cluster, which listens on this machine alone."""

import json
import os
import subprocess
import sys
import time

import hyperspy.api as hs
import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "eels_inpaint"]


@pytest.fixture(scope="module")
def two_workers():
    """Starting a worker takes longer than any work here, so the tests share them."""
    with LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


def save_copies(sample, folder, count):
    for number in range(count):
        ei.save(sample.noisy * (number + 1), folder / f"{number}.hspy")


def assert_all_are_there(folder, count, first):
    for number in range(count):
        found = hs.load(folder / f"{number}_reconstructed.hspy").data
        np.testing.assert_allclose(found / (number + 1), first.data, atol=2e-5)
    entries = json.loads((folder / ".eels-inpaint.json").read_text())["entries"]
    listed = [name for entry in entries for name in entry["files"]]
    assert sorted(os.listdir(folder)) == sorted([".eels-inpaint.json", *listed, "summary.csv"])


def tasks_done(client):
    """By each worker, so far."""
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.parametrize(("suffix", "gp_loader", "linear_loader"), [("hspy", ei, hs), ("zspy", hs, ei)])
def test_the_same_calls_on_a_cluster(
    two_workers, partial, sample_fit, tmp_path, suffix, gp_loader, linear_loader
):
    partial.save(tmp_path / f"in.{suffix}", chunks=(18, 22, 80))
    interpolated = partial.reconstruct("linear")
    with Client(two_workers) as client:
        before = tasks_done(client)
        fit = gp_loader.load(tmp_path / f"in.{suffix}", lazy=True).fit()
        lazy = linear_loader.load(tmp_path / f"in.{suffix}", lazy=True)
        for result, eager in (
            (fit.signal(), sample_fit.signal()),
            (lazy.reconstruct("linear"), interpolated),
        ):
            ei.save(result, tmp_path / f"out.{suffix}", overwrite=True)
            np.testing.assert_allclose(hs.load(tmp_path / f"out.{suffix}").data, eager.data, atol=2e-5)
            np.testing.assert_allclose(result.data.compute(), eager.data, atol=2e-5)
        assert np.isfinite(fit.std().data.compute()).all()
        if suffix == "hspy":
            assert ei.unmix(lazy, 4, method="3S").abundances.data.shape == (4, 36, 44)
        assert [count > before[worker] for worker, count in tasks_done(client).items()] == [True, True]


def test_an_existing_cluster(two_workers, sample, partial, tmp_path):
    save_copies(sample, tmp_path / "in", 3)  # so that two of them meet in the threads of one worker
    flags = f"--ratio 0.3 -m 3s --lazy --scheduler {two_workers.scheduler_address}".split()
    done = CliRunner().invoke(
        main, ["reconstruct", str(tmp_path / "in"), "-o", str(tmp_path / "out"), *flags]
    )
    assert done.exit_code == 0, done.output
    assert_all_are_there(tmp_path / "out", 3, partial.reconstruct("3S"))


def test_a_local_cluster_stays_on_loopback_and_survives_a_killed_worker(sample, partial, tmp_path):
    save_copies(sample, tmp_path / "in", 6)
    flags = ["reconstruct", "in", "--ratio", "0.3", "-m", "3s", "-o", "out", "--workers", "2"]
    batch = psutil.Popen([*COMMAND, *flags], stdout=subprocess.PIPE, cwd=tmp_path)
    try:
        deadline = time.monotonic() + 300
        while not list(tmp_path.glob("out/*.hspy")) and batch.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
        family = [batch, *batch.children(recursive=True)]
        sockets = [socket for socket in psutil.net_connections() if socket.status == "LISTEN"]
        listening = {process: [s.laddr.ip for s in sockets if s.pid == process.pid] for process in family}
        workers = [process for process in family[1:] if listening[process]]
        assert len(workers) == 2
        workers[0].kill()
        assert {address for addresses in listening.values() for address in addresses} == {"127.0.0.1"}
        batch.communicate(timeout=300)
        assert batch.returncode == 0
    finally:
        if batch.poll() is None:
            batch.kill()
    assert_all_are_there(tmp_path / "out", 6, partial.reconstruct("3S"))
