"""What a release made public, or let users store, goes on working."""

from pathlib import Path

import pytest
import torch

import torchsure as ts
from torchsure.denoisers.banded import BandDenoiser
from torchsure.shrinkage.rule import Rule

STORED = sorted(Path(__file__).parent.glob("stored/layers-*.pt"))
CASES = [case for path in STORED for case in torch.load(path, weights_only=True)]

# Names may be added here, and never taken away.
PUBLIC = {
    ts: """BGMAP BLSGSM ESURE UWTLET BayesShrink Bivariate Blend ContextLET Denoiser InterscaleLET
        Despike Destripe NoiseWarning
        LearnedGate LearnedLET NeighBlock NeighCoeff Neighbourhood Noise NonlocalLET ProbShrink
        Result SURELoss SteinBlock SureShrink VectorSoft VisuShrink Wiener denoise estimate_noise
        layers make_denoiser methods train transforms""",
    ts.transforms: """DTCWT DWT UWT BandNoise BlockDCT Coefficients Curvelet DualTree
        SteerablePyramid Transform""",
    ts.layers: """BernoulliGaussianShrinkage InterscaleShrinkage LETShrinkage LearnedGate
        LearnedShrinkage SteinBlockShrinkage Threshold""",
}


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_the_public_names(module):
    assert sorted(module.__all__) == sorted(PUBLIC[module].split())


def test_the_extension_points_stay_where_the_manual_shows_them():
    assert issubclass(BandDenoiser, ts.Denoiser)
    assert Rule.__abstractmethods__ == {"fit", "shrink"}


def test_every_layer_has_a_stored_state():
    assert {case["layer"] for case in CASES} == set(ts.layers.__all__)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["layer"])
def test_a_stored_state_loads_whole_and_gives_what_it_gave(case):
    layer = getattr(ts.layers, case["layer"])(**case["options"])
    layer.load_state_dict(case["state"])
    torch.testing.assert_close(layer(case["noisy"], 20.0), case["denoised"], atol=0.01, rtol=0)
