"""Add noise to a photograph, and remove it without being told how much there is."""

from pathlib import Path

import torch
from skimage import data

import torchsure as ts
from torchsure import plot

SIGMA = 25.0
PICTURE = Path("out/demo.png")


def psnr(mse: torch.Tensor) -> str:
    """The peak signal-to-noise ratio of an 8-bit image, as text."""
    return f"{10 * torch.log10(255**2 / mse):.2f} dB"


def main() -> None:
    """Print the estimates beside the truth, and save the picture."""
    # Eileen Collins, by NASA; in the public domain.
    clean = torch.from_numpy(data.astronaut()).movedim(-1, 0).float()
    noisy = clean + SIGMA * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))

    result = ts.make_denoiser().solve(noisy)
    assert result.mse is not None

    levels = ", ".join(f"{level:.1f}" for level in result.noise.std)
    print(f"noise added      {SIGMA:.1f}")
    print(f"noise estimated  {levels}")
    print(f"PSNR before      {psnr((noisy - clean).square().mean())}")
    print(f"PSNR estimated   {psnr(result.mse)}  (from the noisy image alone)")
    print(f"PSNR true        {psnr((result.image - clean).square().mean())}")
    PICTURE.parent.mkdir(exist_ok=True)
    plot.comparison(noisy, result.image).savefig(PICTURE, dpi=130)
    print(f"picture          {PICTURE}")


if __name__ == "__main__":
    main()
