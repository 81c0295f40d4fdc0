"""The command on real Dask clusters, which these tests start on the loopback address."""

import json
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import pytest

import torchsure as ts
from tests.cli.rasters import listed, load, save
from torchsure.cli.cluster import Cluster

ON_LOOPBACK = {
    "host": "127.0.0.1",
    "threads_per_worker": 1,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """The workers' folder is not the command's, so they could not find its files."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "environ", os.environ.copy())  # Dask sets variables for its workers.
        patch.chdir(tmp_path_factory.mktemp("workers"))
        cluster = distributed.LocalCluster(n_workers=2, **ON_LOOPBACK)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        client.run(exec, "import torchsure.cli.cluster")
        yield client


@pytest.fixture
def on_cluster(client):
    client.wait_for_workers(2)
    return "--scheduler", client.scheduler.address


@pytest.fixture
def folder(pair):
    Path("in").mkdir()
    for index in range(6):
        np.save(f"in/{index}.npy", pair(1 + index % 3)[1] * (1 + index))
    return [f"{index}.npy" for index in range(6)]


def calls_made(client):
    return np.array([*client.run(lambda dask_worker: dask_worker.state.executed_count).values()])


def report(name):
    """With numbers to five digits, since the count of threads changes the order of sums."""
    text = Path(f"{name}.json").read_text().replace(f"{name}/", "")
    return json.loads(text, parse_float=lambda number: pytest.approx(float(number), rel=1e-4))


def assert_as_one_process(denoise, flags, *arguments, read=np.load):
    arguments = *arguments, "--precision", "full"
    one = denoise(*arguments, "-o", "one/", "--report", "one.json")
    many = denoise(*arguments, "-o", "many/", "--report", "many.json", *flags)
    assert (many.status, listed("many")) == (one.status, listed("one")), many.err
    assert json.loads(Path("many.json").read_text().replace("many/", "")) == report("one")
    for name in listed("one"):
        np.testing.assert_allclose(read(f"many/{name}"), read(f"one/{name}"), atol=0.01)
    return many


def after_calls(monkeypatch, count, action):
    """Do `action` once the command has sent so many calls."""
    send, sent = Cluster._send, iter(range(1, 10**6))

    def spy(*arguments):
        future = send(*arguments)
        if next(sent) == count:
            action()
        return future

    monkeypatch.setattr(Cluster, "_send", spy)


def test_files_are_spread_and_fail_as_in_one_process(denoise, client, on_cluster, folder, pair):
    np.save("in/small.npy", pair(1, 4, 4)[1])  # too small for an estimate, as a worker finds
    np.save("0.npy", pair()[1])  # its output's name is taken
    before = calls_made(client)
    flags = "--noise", "correlated", "--method", "bayesshrink"
    run = assert_as_one_process(denoise, on_cluster, "in", "0.npy", *flags)
    assert "2 of 8 files failed" in run.err
    assert (calls_made(client) - before).min() >= 2


@pytest.mark.parametrize("flags", ["--sigma 10", "--method bayesshrink"])
def test_the_tiles_of_a_scene_are_spread(denoise, client, on_cluster, pair, monkeypatch, flags):
    noisy = pair(1, 64, 1600)[1]
    noisy[:, :8, :90] = np.nan
    save("a.tif", noisy)
    monkeypatch.setattr(ts.Denoiser, "tile_values", 1000)
    before = calls_made(client)
    assert (
        assert_as_one_process(denoise, on_cluster, "a.tif", *flags.split(), read=load).status == 0
    )
    assert (calls_made(client) - before).min() >= 2


@pytest.mark.parametrize("frames", ["joint", "separate"])
def test_a_stack(denoise, on_cluster, pair, monkeypatch, frames):
    np.save("a.npy", pair(6, 32, 32)[1])
    monkeypatch.setattr("torchsure.cli.denoise.STREAM_ABOVE", 5000)
    assert assert_as_one_process(denoise, on_cluster, "a.npy", "--frames", frames).status == 0


def test_the_device_is_the_workers(denoise, on_cluster, folder):
    run = denoise("in", "-o", "out", "--device", "cuda:99", *on_cluster)
    assert (run.status, "a worker cannot use 'cuda:99'" in run.err) == (2, True)


def test_an_interruption_leaves_whole_files(denoise, on_cluster, folder, monkeypatch):
    main = threading.main_thread().ident
    after_calls(monkeypatch, 3, lambda: signal.pthread_kill(main, signal.SIGTERM))
    assert denoise("in", "-o", "out", *on_cluster).status == 130
    assert set(listed("out")) < set(folder)


def test_a_killed_worker_loses_nothing(denoise, client, on_cluster, folder, monkeypatch):
    processes = client.run(os.getpid)

    def kill_one_at_work():
        while not (busy := [name for name, calls in client.processing().items() if calls]):
            time.sleep(0.001)
        os.kill(processes[busy[0]], signal.SIGKILL)

    after_calls(monkeypatch, 3, kill_one_at_work)
    assert assert_as_one_process(denoise, on_cluster, "in", "--sigma", 10).status == 0
    assert client.run(os.getpid) != processes


def test_a_lost_scheduler_fails_the_files_that_are_left(denoise, folder, monkeypatch):
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", **ON_LOOPBACK
    ) as own:
        after_calls(monkeypatch, 4, own.close)
        run = denoise("in", "-o", "out", "--scheduler", own.scheduler_address, "--sigma", 10)
    failed = run.err.count("the connection to the scheduler was lost")
    assert (run.status, failed + len(listed("out"))) == (1, len(folder))


def test_local_workers(denoise, folder, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    run = assert_as_one_process(denoise, ["--workers", 1], "in/0.npy", "--sigma", 10)
    assert (run.status, run.err) == (0, "")


def test_a_scheduler_that_cannot_be_reached(denoise, folder, monkeypatch):
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{own.getsockname()[1]}"
    monkeypatch.setattr("torchsure.cli.cluster._CONNECT_SECONDS", 0.3)
    run = denoise("in", "-o", "out", "--scheduler", address)
    assert (run.status, Path("out").exists()) == (1, False)
    assert run.err.startswith(f"torchsure: cannot reach a scheduler at {address}")


@pytest.mark.parametrize("flags", [["--workers", 0], ["--scheduler", ""]])
def test_wrong_flags(denoise, folder, flags):
    run = denoise("in", "-o", "out", *flags)
    assert (run.status, f"argument {flags[0]}: expected" in run.err) == (2, True)


def test_a_missing_dask_is_named(denoise, folder, monkeypatch):
    monkeypatch.delitem(sys.modules, "torchsure.cli.cluster")
    monkeypatch.setitem(sys.modules, "distributed", None)
    run = denoise("in", "-o", "out", "--workers", 2)
    assert (run.status, 'pip install ".[dask]"' in run.err) == (1, True)
