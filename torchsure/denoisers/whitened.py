"""Methods that see every image as components with white noise of variance 1."""

from abc import abstractmethod

from torch import Tensor

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.expected_error import closed_form_risk, probed_risk
from torchsure.denoisers.noisy_window import NoisyWindow
from torchsure.denoisers.prepared_noise import PreparedNoise
from torchsure.denoisers.results import BatchResult
from torchsure.denoisers.whitened_images import RemovedNoise, WhitenedImages
from torchsure.noise.survey import Survey
from torchsure.noise.whitening import Components, Mixing, find_components


class WhitenedDenoiser(Denoiser):
    """Needs only `estimate`: this class deals with units, masks and the kinds of noise."""

    mixing: Mixing = "separate"

    @abstractmethod
    def estimate(self, white: WhitenedImages, *, with_divergence: bool) -> RemovedNoise:
        """The method itself. Without a divergence, the whole method is probed."""

    def components(self, survey: Survey, window: NoisyWindow) -> Components:
        """The basis of the channels in which `estimate` sees the surveyed images."""
        return find_components(survey, window.prepared.stabilised, self.mixing)

    def solve_whole(
        self, prepared: PreparedNoise, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> BatchResult:
        window = NoisyWindow(prepared, noisy, mask)
        survey = window.survey()
        components = self.components(survey, window)
        estimate = self.estimate(
            window.whiten(components), with_divergence=with_mse and prepared.is_white
        )
        image, removed, rare = window.restore(components, estimate.removed)
        if not (with_mse and self.has_mse):
            risk = None
        elif estimate.divergence is not None and prepared.is_white:
            energy = window.total(removed.square())
            risk = closed_form_risk(energy, estimate.divergence, components, survey.count, rare)
        else:
            risk = probed_risk(
                window,
                removed,
                lambda moved: self.solve_whole(prepared, moved, window.mask, with_mse=False).image,
            )
        return BatchResult(image, risk, estimate.parameters)
