"""The network of the default method, as a layer."""

from torchsure.denoisers.whitened import WhitenedDenoiser
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.prior.components import network_noise
from torchsure.prior.network import ShrinkageNetwork
from torchsure.support.networks import with_scales


class LearnedShrinkage(WhitenedDenoiser):
    """Learned filter banks on three levels, whose gains come from a small U-Net.

    It takes any number of channels, and works in units of σ. `train` adapts it to noisy images, and
    `LearnedLET(prior=layer)` then checks it by SURE. Alone it has no such check, but its weights do
    not depend on the image, which is what a plug-and-play loop needs.

    Each pretrained filter is stored in units of its own size, so the usual learning rates suit it.

    Args:
        pretrained: start from the shipped weights, and not from a shrinkage of DCT coefficients.
    """

    mixing = "principal"

    def __init__(self, *, pretrained: bool = True) -> None:
        super().__init__()
        if not isinstance(pretrained, bool):
            raise TypeError(f"pretrained must be True or False; got {pretrained!r}")
        start = (
            ShrinkageNetwork.shipped(trainable=True) if pretrained else ShrinkageNetwork.initial()
        )
        self.network, self.pretrained = with_scales(start, equalise=pretrained), pretrained
        # What `train` takes by default.
        self.learning_rate, self.training_steps = (2e-2, 240) if pretrained else (1e-3, 2000)

    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        return RemovedNoise(network_noise(self.network, white.pixels, white.active), None, {})
