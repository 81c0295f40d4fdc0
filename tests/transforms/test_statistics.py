"""Closed-form statistics beside the transforms' matrices, and beside measured atoms."""

import itertools

import pytest
import torch

from tests.helpers import normal
from torchsure.transforms import DTCWT, DWT, UWT, Coefficients, Curvelet, Transform

LIKE = torch.empty(0, dtype=torch.float64)


def rows_of(transform, size):
    """For each level, the rows of the analysis matrix: (bands, *grid, pixels)."""
    pixels = torch.eye(torch.Size(size).numel(), dtype=torch.float64).view(-1, *size)
    return [level.movedim(0, -1) for level in transform(pixels).details]


def around(rows, place):
    """The 3 × 3 × ... rows around `place`, with periodic borders."""
    for axis, at in enumerate(place, 1):
        rows = rows.index_select(axis, torch.arange(at - 1, at + 2) % rows.shape[axis])
    return rows


def products(rows, atoms):
    return torch.einsum("b...p,bp->b...", rows, atoms)


@pytest.mark.filterwarnings("ignore:shape")
@pytest.mark.parametrize(
    ("transform", "size"),
    [
        (DWT("bior2.2", 3, dims=1), (128,)),
        (DWT("rbio3.1", 2, border="symmetric"), (24, 24)),
        (DWT("bior2.2", 2), (2, 64)),
        (UWT("bior3.3", 2, dims=1), (64,)),
        (UWT("bior2.2", 2, border="periodic"), (24, 24)),
        (UWT("db2", 2), (48, 1)),
        (Curvelet(16, 3), (16, 32)),
    ],
    ids=["dwt-1d", "dwt", "dwt-strip", "uwt-1d", "uwt", "uwt-column", "curvelet"],
)
def test_covariances_are_those_of_the_matrix(transform, size):
    levels, statistics = rows_of(transform, size), transform.noise_statistics(size)
    for level, (rows, noise) in enumerate(zip(levels, statistics, strict=True)):
        centre = [side // 2 for side in rows.shape[1:-1]]
        near, atoms = around(rows, centre), rows[:, *centre]
        torch.testing.assert_close(noise.neighbours, products(near, atoms))
        if transform.trees == 2:
            torch.testing.assert_close(noise.partner, products(near.roll(len(near) // 2, 0), atoms))
        if level + 1 < len(levels):
            coarser = levels[level + 1][transform.stand_ins(size, level + 1)]
            coarser = coarser[transform.bands_at(size, level)].movedim(-1, 0)
            parents = transform.parents(coarser, size, level, rows.shape[1:-1]).movedim(0, -1)
            children = itertools.product(*({at, at + (at > 0)} for at in centre))
            found = [products(around(rows, at), parents[:, *at]) for at in children]
            torch.testing.assert_close(noise.parent, torch.stack(found).mean(0))


def test_a_volume_has_the_products_of_its_axes_statistics():
    line = UWT("bior2.2", 2, dims=1).noise_statistics((64,))[1].neighbours[0]
    volume = UWT("bior2.2", 2, dims=3).noise_statistics((64, 64, 64))[1].neighbours[-1]
    torch.testing.assert_close(volume, torch.einsum("i,j,k->ijk", line, line, line))


@pytest.mark.parametrize("size", [(1, 5), (37, 54), (48, 48)])
def test_the_complex_wavelets_statistics_are_those_of_their_atoms(size):
    transform = DTCWT(biort="near_sym_b", qshift="qshift_b").deepened(3)
    arguments = size, transform.depth(size), 2, LIKE
    measured = Transform.level_statistics(transform, *arguments)
    torch.testing.assert_close(transform.level_statistics(*arguments), measured)


class Difference(Transform):
    """A user's transform, which has no adjoint of its own."""

    bands = 1

    def analyse(self, image, levels):
        details = image - image.roll(1, -1)
        return Coefficients(image - details, (details.unsqueeze(-3),), image.shape[-2:])

    def synthesise(self, coefficients):
        return coefficients.lowpass + coefficients.details[0].squeeze(-3)

    def support(self, level):
        return 2


def test_another_transform_gets_its_adjoint_from_autograd_in_any_mode():
    transform, bands = Difference(1, "periodic"), normal(1, 6, 7)
    with torch.inference_mode():
        image = transform.adjoint(Coefficients(0 * bands[0], (1 * bands,), (6, 7)))
        variance = transform.noise_statistics((6, 7))[0].variance
    torch.testing.assert_close(image, (bands - bands.roll(-1, -1))[0])
    assert variance == 2
