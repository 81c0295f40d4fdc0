"""Two processes with half a batch each, beside one process with all of it."""

import socket

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

import torchsure as ts
from tests.helpers import photo, with_noise

BATCH = with_noise(photo(1, 16, 16, dtype=torch.float64).expand(4, -1, -1, -1), 20.0)


def trained(images, wrap):
    """A closed form and a probe; the latter is exact, so that it needs no shared seed."""
    states = []
    for make, mode in (
        (ts.layers.Threshold, "auto"),
        (lambda: ts.LearnedGate(width=4), "jacobian"),
    ):
        torch.manual_seed(0)
        layer = make().double()
        model, optimiser = wrap(layer), torch.optim.SGD(layer.parameters(), 1e-4)
        for _ in range(2):
            optimiser.zero_grad()
            ts.SURELoss(mode)(
                model, images[..., : 16 if mode == "auto" else 2, :4], 20.0
            ).backward()
            optimiser.step()
        states.append(layer.state_dict())
    return states


def selected(rank):
    """Each process has an image, and so a verdict, of its own."""
    layer, noisy = ts.layers.Threshold(levels=2), with_noise(photo(1, 64, 64), 20.0, rank)
    model = DistributedDataParallel(layer)
    history = ts.train(model, [noisy], 20.0, steps=20, crop=32, seed=rank, progress=False)
    return layer.state_dict(), history.kept_step, history.expected_gain


def work(rank, folder):
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    torch.save(trained(BATCH.chunk(2)[rank], DistributedDataParallel), folder / f"{rank}.pt")
    torch.save(selected(rank), folder / f"selected-{rank}.pt")
    distributed.destroy_process_group()


def test_distributed_training_matches_one_process(tmp_path, monkeypatch):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    expected = trained(BATCH, lambda layer: layer)
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), expected, atol=1e-9, rtol=0)
    torch.testing.assert_close(*(torch.load(tmp_path / f"selected-{rank}.pt") for rank in range(2)))
