"""Dask arrays, on the default scheduler and on a cluster of two processes on loopback."""

import os
import signal
import time

import dask.array as da
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import torchsure as ts
from tests.helpers import photo, with_noise

SIGMA = 20.0
METHOD = "context-let"  # It has the most passes, and is quick.


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """The layout is made in this process, so workers follow it."""
    monkeypatch.setattr(ts.Denoiser, "tile_values", 2**16)


@pytest.fixture(scope="module")
def scene():
    return with_noise(photo(2, 531, 547), SIGMA).numpy()


@pytest.fixture(scope="module")
def untiled(scene):
    return ts.denoise(scene, SIGMA, METHOD)


def assert_close(result, expected):
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(expected))
    assert np.sqrt(np.nanmean((result - expected) ** 2)) < 1e-3 * SIGMA


def test_nothing_is_read_until_it_is_computed(scene):
    def unreadable(block):
        raise OSError("read")

    source = da.from_array(scene, chunks=200).map_blocks(unreadable, meta=scene[:0, :0, :0])
    lazy = ts.denoise(source, "auto")
    assert (lazy.chunks, lazy.dtype) == (source.chunks, source.dtype)
    with pytest.raises(OSError, match="read"):
        lazy.compute()


@pytest.mark.parametrize("chunks", [(1, 300, 200), (2, 23, 547)], ids=["large", "below-overlap"])
def test_chunks_do_not_matter(untiled, scene, chunks):
    assert_close(ts.denoise(da.from_array(scene, chunks), SIGMA, METHOD).compute(), untiled)


def test_masks_estimated_noise_and_channels_last(scene):
    holed = np.moveaxis(scene, 0, -1).copy()
    holed[:300, :310] = np.nan
    lazy = da.from_array(holed, 128)
    result = ts.denoise(lazy, mask=da.isfinite(lazy), channel_axis=-1).compute()
    assert_close(result, ts.denoise(holed, mask=np.isfinite(holed), channel_axis=-1))


def test_a_method_that_tiles_with_overlap(scene):
    lazy = ts.denoise(da.from_array(scene[0], 200), SIGMA, "bayesshrink")
    assert_close(lazy.compute(), ts.denoise(scene[0], SIGMA, "bayesshrink"))


def test_many_small_images_each_with_its_own_sigma(scene):
    images = scene[:, :120, :120].clip(0, 255).astype(np.uint8).reshape(2, 3, 2, 60, 40)
    sigmas, mask = torch.arange(6.0) + SIGMA, np.arange(40) > 3
    lazy = ts.denoise(da.from_array(images, (1, 2, 1, 30, 40)), sigmas, mask=mask)
    assert_close(lazy.compute(), ts.denoise(images, sigmas, mask=mask))


def test_bad_arguments_are_refused_at_once():
    with pytest.raises(ValueError, match="channel_axis"):
        ts.denoise(da.zeros((40, 40, 3)), SIGMA)
    with pytest.raises(ValueError, match="one value per image"):
        ts.denoise(da.zeros((3, 40, 40)), [1.0, 2.0])
    with pytest.raises(ValueError, match="does not fit"):
        ts.denoise(da.zeros((3, 40, 40)), SIGMA, mask=np.ones((5, 5), bool))


def test_a_cluster_gives_the_same_even_if_a_worker_is_killed(untiled, scene):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        stored = da.from_array(scene, 200).persist()
        assert_close(ts.denoise(stored, SIGMA, METHOD).compute(), untiled)

        def holders(dask_scheduler):
            begun = (task for key, task in dask_scheduler.tasks.items() if "summarise" in str(key))
            return [worker.address for task in begun for worker in task.who_has or ()]

        processes = client.run(os.getpid)
        future = client.compute(ts.denoise(da.from_array(scene, 200), SIGMA, METHOD))
        while not (busy := client.run_on_scheduler(holders)):
            assert not future.done()
            time.sleep(0.002)
        os.kill(processes[busy[0]], signal.SIGKILL)
        assert_close(future.result(), untiled)
