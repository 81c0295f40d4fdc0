"""Trainable denoisers. Each is called as `layer(noisy, sigma)`, and starts as a working one."""

from torchsure.layers.learned_gate import LearnedGate
from torchsure.layers.learned_shrinkage import LearnedShrinkage
from torchsure.layers.let import InterscaleShrinkage, LETShrinkage
from torchsure.layers.rules import BernoulliGaussianShrinkage, SteinBlockShrinkage, Threshold

__all__ = [
    "BernoulliGaussianShrinkage",
    "InterscaleShrinkage",
    "LETShrinkage",
    "LearnedGate",
    "LearnedShrinkage",
    "SteinBlockShrinkage",
    "Threshold",
]
