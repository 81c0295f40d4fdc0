"""Time and memory beside the rivals: python -m benchmarks.speed [SECTION ...]"""

from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import ptwt
import pytorch_wavelets
import pywt
import torch
from PIL import Image
from skimage import data

import torchsure as ts
from benchmarks import rivals
from benchmarks.data import add_noise
from benchmarks.measure import megabytes, once, python, seconds
from benchmarks.report import run_sections, table
from torchsure.support.precision import CPU_HALF_DTYPES

SIGMA = 25.0
COLOUR = add_noise(data.astronaut().transpose(2, 0, 1).copy(), SIGMA)
GRAY = add_noise(data.camera()[None], SIGMA)
CLEAN_BANDS = np.concatenate([data.astronaut(), data.immunohistochemistry()], -1).T.copy()
BANDS = add_noise(CLEAN_BANDS, SIGMA)
MODELS = {name: f"ts.make_denoiser({name!r})" for name in ts.methods()} | {
    "stein-block, dual tree": "ts.SteinBlock(transform=ts.transforms.DualTree())",
    "LearnedGate": "ts.LearnedGate(channels).requires_grad_(False)",
}


def photographs(count, channels, height, width):
    """Noisy, and not noise alone, since the default's time depends on what an image shows."""
    across = -(-512 // width)
    rows, columns = np.arange(count) // across * height, np.arange(count) * width
    bands = CLEAN_BANDS[np.arange(channels) % len(CLEAN_BANDS)]
    endless = np.pad(bands, ((0, 0), (0, height), (0, width)), "symmetric")
    starts = zip(rows % 512, columns % 512, strict=True)
    clean = np.stack([endless[:, y : y + height, x : x + width] for y, x in starts])
    return torch.from_numpy(add_noise(clean, SIGMA))


def peak_of(statement, batch):
    """In MB, of a `statement` about `batch`, with the batch itself."""
    with TemporaryDirectory() as folder:
        torch.save(batch, path := f"{folder}/batch.pt")
        return megabytes(f"batch = torch.load({path!r}); {statement}")


def default():
    """In turns with BM3D, since a shared machine's speed drifts from minute to minute."""

    def row(image):
        ours = partial(ts.denoise, image, SIGMA)
        calls = ours, torch.autocast("cpu", torch.bfloat16)(ours)
        before, rival, after = (
            seconds(*calls),
            once(partial(rivals.bm3d, image, SIGMA)),
            seconds(*calls),
        )
        plain, reduced = np.add(before, after) / 2
        shape = "×".join(map(str, image.shape))
        return [shape, round(1e3 * plain), round(1e3 * rival), rival / plain, rival / reduced]

    images = [COLOUR, GRAY, COLOUR[:, :256, 128:384].copy(), GRAY[:, :256, 128:384].copy(), BANDS]
    header = ["", "ms", "BM3D, ms", "times faster", "under autocast"]
    table(
        f"The default; this CPU has {CPU_HALF_DTYPES or 'no 16-bit type'}", header, map(row, images)
    )


def shapes():
    pairs = {
        "6×512×512, over context-let": ((BANDS, SIGMA), (BANDS, SIGMA, "context-let")),
        "64×3×64×64, over 3×512×512": ((photographs(64, 3, 64, 64), SIGMA), (COLOUR, SIGMA)),
    }
    times = (
        (name, *seconds(*(partial(ts.denoise, *x) for x in pair), repeats=25))
        for name, pair in pairs.items()
    )
    rows = (
        [name, round(1e3 * ours), round(1e3 * other), ours / other] for name, ours, other in times
    )
    table("The default on other shapes", ["", "ms", "the other, ms", "ratio"], rows)


def methods():
    images = (GRAY, COLOUR)
    bm3d = [once(partial(rivals.bm3d, image, SIGMA)) for image in images]

    def timed(functions):
        times = [seconds(function, repeats=3)[0] for function in functions]
        return [
            f"{1e3 * own:.0f} ({rival / own:.1f}×)" for own, rival in zip(times, bm3d, strict=True)
        ]

    def rows():
        yield ["BM3D", *(f"{1e3 * time:.0f}" for time in bm3d), "", ""]
        yield [
            "scikit-image",
            *timed(partial(rivals.scikit_image, x, SIGMA) for x in images),
            "",
            "",
        ]
        for name, source in MODELS.items():
            models = [eval(source, {"ts": ts, "channels": len(image)}) for image in images]
            calls = (
                partial(m, torch.from_numpy(x), SIGMA) for m, x in zip(models, images, strict=True)
            )
            peaks = (
                peak_of(f"channels = {len(x)}; {source}(batch, 25)", torch.from_numpy(x))
                for x in images
            )
            yield [name, *timed(calls), *map(round, peaks)]

    header = ["512×512", "gray, ms", "colour, ms", "gray, MB", "colour, MB"]
    table("Time (and times faster than BM3D), and peak memory above the imports", header, rows())


def transforms():
    batch = torch.randn(8, 3, 512, 512)

    def row(name, ours, others, signals=batch):
        mine, *times = seconds(lambda: ours.inverse(ours(signals)), *others.values())
        rest = ", ".join(
            f"{label} {1e3 * time:.0f}" for label, time in zip(others, times, strict=True)
        )
        return [name, round(1e3 * mine), rest, min(times) / mine]

    def wavelet_row(name):
        mode = "periodization"
        down, up = (
            pytorch_wavelets.DWTForward(4, name, mode),
            pytorch_wavelets.DWTInverse(name, mode),
        )
        others = {
            "PyWavelets": lambda: pywt.waverec2(
                pywt.wavedec2(batch.numpy(), name, mode, 4), name, mode
            ),
            "ptwt": lambda: ptwt.waverec2(ptwt.wavedec2(batch, name, mode="zero", level=4), name),
            "pytorch_wavelets": lambda: up(down(batch)),
        }
        return row(f"DWT {name}", ts.transforms.DWT(name, 4), others)

    def other_dims_row(case):
        shape, dims = case
        signals, mode, axes = torch.randn(shape), "periodization", range(-dims, 0)
        down, up = {1: (ptwt.wavedec, ptwt.waverec), 3: (ptwt.wavedec3, ptwt.waverec3)}[dims]
        others = {
            "PyWavelets": lambda: pywt.waverecn(
                pywt.wavedecn(signals.numpy(), "db4", mode, 3, axes), "db4", mode, axes
            ),
            "ptwt": lambda: up(down(signals, "db4", mode="zero", level=3), "db4"),
        }
        name = f"dims={dims}, {'×'.join(map(str, shape))}"
        return row(name, ts.transforms.DWT("db4", 3, dims=dims), others, signals)

    def rows():
        yield from map(wavelet_row, ("haar", "db4", "sym8"))
        down, up = pytorch_wavelets.DTCWTForward(J=4), pytorch_wavelets.DTCWTInverse()
        yield row("DTCWT", ts.transforms.DTCWT(4), {"pytorch_wavelets": lambda: up(down(batch))})

    header = ["", "ms", "rivals, ms", "times faster"]
    table("A round trip of 8×3×512×512, 4 levels", header, rows())
    cases = {(256, 16384): 1, (2**22,): 1, (8, 32, 128, 128): 3, (64, 256, 256): 3}
    table("A round trip of db4, 3 levels", header, map(other_dims_row, cases.items()))


def batches():
    model, small = ts.make_denoiser(), photographs(256, 3, 64, 64)
    eight = np.stack([GRAY] * 8)
    pairs = {
        "the default on 256×3×64×64, against a loop": (
            lambda: model(small, SIGMA),
            lambda: [model(image, SIGMA) for image in small],
        )
    }
    for name in ("BayesShrink", "VisuShrink"):
        pairs[f"{name.lower()} on 8×1×512×512, against scikit-image"] = (
            partial(ts.denoise, eight, SIGMA, name.lower()),
            lambda name=name: [rivals.scikit_image(image, SIGMA, name) for image in eight],
        )
    times = ((label, *seconds(*pair, repeats=3)) for label, pair in pairs.items())
    rows = (
        [label, round(1e3 * ours), round(1e3 * other), other / ours] for label, ours, other in times
    )
    table("Batches", ["", "ms", "the other, ms", "times faster"], rows)


def gradients():
    model, batch = ts.make_denoiser(), photographs(8, 3, 256, 256)
    forward, both = seconds(
        lambda: model(batch, SIGMA),
        lambda: model(batch.clone().requires_grad_(), SIGMA).sum().backward(),
        repeats=5,
    )
    peak = peak_of("ts.denoise(batch.requires_grad_(), 25).sum().backward()", batch)
    row = [round(1e3 * forward), round(1e3 * both), both / forward, round(peak)]
    table("The default on 8×3×256×256", ["forward, ms", "and backward, ms", "ratio", "MB"], [row])


def scaling():
    def row(shape):
        batch = photographs(*shape)
        (time,) = seconds(partial(ts.denoise, batch, SIGMA), repeats=3)
        extra = peak_of("ts.denoise(batch, 25)", batch) - 2 * batch.nbytes / 1e6
        return [
            "×".join(map(str, shape)),
            round(1e3 * time),
            round(1e9 * time / batch.numel()),
            round(extra),
        ]

    jobs = [(1, 3, side, side) for side in (256, 512, 1024, 1620)]
    jobs += [(1, channels, 512, 512) for channels in (1, 10, 30)]
    jobs += [(count, 3, 512, 512) for count in (10, 32)]
    header = ["shape", "ms", "ns a value", "MB beyond input and output"]
    table("The default as the job grows", header, map(row, jobs))


def workers():
    """The whole command, with the start of its workers, on files whose noise it estimates."""
    with TemporaryDirectory() as folder:
        for seed in range(40):
            noisy = COLOUR + np.random.default_rng(seed).normal(0, 5, COLOUR.shape)
            pixels = noisy.clip(0, 255).astype("uint8").transpose(1, 2, 0)
            Image.fromarray(pixels).save(f"{folder}/{seed}.png", compress_level=1)
        command = ("-m", "torchsure", "denoise", folder, "-o", f"{folder}/out", "--overwrite")
        ways = ("--threads 2", "--workers 2 --threads 1")
        one, two = seconds(*(partial(python, *command, *way.split()) for way in ways), repeats=3)
    header = ["one process of two threads, s", "two workers of one, s", "times faster"]
    table("The command on 40 PNG files of 3×512×512", header, [[one, two, one / two]])


def compiled():
    model, image = ts.make_denoiser(), torch.from_numpy(COLOUR)
    fused = torch.compile(model, fullgraph=True)
    wait = once(partial(fused, image, SIGMA))
    times = seconds(partial(model, image, SIGMA), partial(fused, image, SIGMA))
    row = [*(round(1e3 * time) for time in times), round(wait)]
    table("torch.compile on 3×512×512", ["eager, ms", "compiled, ms", "first call, s"], [row])


def imports():
    program = "import time, torch; t = time.time(); import torchsure; print(time.time() - t)"
    table("Importing", ["s after torch"], [[min(float(python("-c", program)) for _ in range(3))]])


if __name__ == "__main__":
    run_sections(
        __doc__,
        [
            default,
            shapes,
            methods,
            transforms,
            batches,
            gradients,
            scaling,
            workers,
            compiled,
            imports,
        ],
    )
