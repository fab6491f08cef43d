"""The calls and the command on a Dask cluster, which listens on this machine alone."""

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


QUICK = "--ratio 0.3 -m 3s -o out"


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def folder(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample.noisy.deepcopy().save("in/a.hspy")
    (sample.noisy * 2).save("in/b.hspy")
    return tmp_path


@pytest.fixture(scope="module")
def two_workers():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


def tasks_done(client):
    """By each worker, so far."""
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.parametrize("suffix", ["hspy", "zspy"])
def test_the_same_calls_on_a_cluster(two_workers, partial, sample_fit, tmp_path, suffix):
    partial.save(tmp_path / f"in.{suffix}", chunks=(12, 22, 80))
    expected = {"GP": sample_fit.signal(), "linear": partial.reconstruct("linear")}
    with Client(two_workers) as client:
        before = tasks_done(client)
        for lazy in (
            ei.load(tmp_path / f"in.{suffix}", lazy=True),
            hs.load(tmp_path / f"in.{suffix}", lazy=True),
        ):
            for method, eager in expected.items():
                result = lazy.reconstruct(method)
                ei.save(result, tmp_path / f"out.{suffix}", overwrite=True)
                np.testing.assert_allclose(hs.load(tmp_path / f"out.{suffix}").data, eager.data, atol=2e-5)
                np.testing.assert_allclose(result.data.compute(), eager.data, atol=2e-5)
        assert np.isfinite(lazy.reconstruct(return_std=True)[1].data.compute()).all()
        assert ei.unmix(lazy, 4, method="3S").abundances.data.shape == (4, 36, 44)
        assert [count > before[worker] for worker, count in tasks_done(client).items()] == [True, True]


def test_an_existing_cluster(partial, folder):
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        run(f"reconstruct in {QUICK} --lazy --scheduler {cluster.scheduler_address}")
    np.testing.assert_allclose(
        hs.load("out/b_reconstructed.hspy").data / 2, partial.reconstruct("3S").data, atol=2e-5
    )


def test_a_local_cluster_stays_on_loopback_and_survives_a_killed_worker(sample, sample_fit, folder):
    for number in range(5):
        sample.noisy.deepcopy().save(f"many/{number}.hspy")
    batch = psutil.Popen(
        [*COMMAND, "reconstruct", "many", "--ratio", "0.3", "-o", "out", "--workers", "2"],
        stdout=subprocess.PIPE,
    )
    try:
        deadline = time.monotonic() + 300
        while not list(folder.glob("out/*.hspy")) and batch.poll() is None and time.monotonic() < deadline:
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
    expected = sample_fit.signal().data
    for number in range(5):
        np.testing.assert_allclose(hs.load(f"out/{number}_reconstructed.hspy").data, expected, atol=2e-5)
    assert len(os.listdir("out")) == 6
