"""Operators and memory on the path of a GPU: python -m benchmarks.devices [SECTION ...]"""

import torch

import torchsure as ts
from benchmarks.emulation import Census
from benchmarks.report import run_sections, table
from torchsure.support.fixed import FixedModule

SHAPES = [
    (65536, 1, 4, 4),
    (4096, 1, 32, 32),
    (2048, 3, 16, 16),
    (1024, 200, 4, 4),
    (64, 16, 64, 64),
    (16, 1, 512, 512),
    (1, 1, 2048, 2048),
]


def census(method, shape, sigma=1.0):
    model, images = ts.make_denoiser(method).to("meta"), torch.empty(shape, device="meta")
    for part in model.modules():
        if isinstance(part, FixedModule):  # These follow a model to any device but this one.
            part.move(images.device)
    with Census() as counted:
        model(images, sigma, channel_axis=1)
    return counted


def operators():
    def row(method):
        counted = census(method, (1, 3, 512, 512))
        return [method, counted.operators.total(), counted.waits.total()]

    header = ["", "operators, without views", "that wait for the device"]
    table("A call on 3×512×512, given σ", header, map(row, ts.methods()))


def memory():
    def row(method, sigma=1.0):
        counts = [(census(method, shape, sigma), 4 * torch.Size(shape).numel()) for shape in SHAPES]
        gibibytes = [(counted.peak_bytes - output) / 2**30 for counted, output in counts]
        label = method if sigma else f"{method}, blind"
        return [label, *gibibytes, max(counted.largest_eigh for counted, _ in counts)]

    def rows():
        yield from map(row, ts.methods())
        yield row(ts.methods()[0], None)

    header = ["", *("×".join(map(str, shape)) for shape in SHAPES), "most matrices in one eigh"]
    table("GiB beyond the input and the output", header, rows())


if __name__ == "__main__":
    run_sections(__doc__, [operators, memory])
