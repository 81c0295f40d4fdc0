"""Methods that see every image as components with white noise of variance 1."""

from abc import abstractmethod

from torch import Tensor

from torchsure.denoisers.base import Denoiser
from torchsure.denoisers.pipeline import Estimate, Outcome, Plan, Stage, White, mean_squared_error
from torchsure.noise.whitening import Mixing, find_components


class WhitenedDenoiser(Denoiser):
    """Needs only `estimate`: this class deals with units, masks and the kinds of noise."""

    mixing: Mixing = "separate"

    @abstractmethod
    def estimate(self, white: White, *, with_divergence: bool) -> Estimate:
        """The method itself. Without a divergence, the whole method is probed."""

    def solve_whole(
        self, plan: Plan, noisy: Tensor, mask: Tensor | None, *, with_mse: bool
    ) -> Outcome:
        stage = Stage(plan, noisy, mask)
        survey = stage.survey()
        components = find_components(survey, plan.noise, self.mixing)
        estimate = self.estimate(stage.whiten(components), with_divergence=with_mse and plan.white)
        image, removed = stage.restore(components, estimate.removed)
        if not (with_mse and self.has_mse):
            mse = None
        elif estimate.divergence is not None and plan.white:
            energy = stage.energy(removed)
            mse = mean_squared_error(energy, estimate.divergence, components, survey.count)
        else:
            mse = stage.probed_mse(
                removed, lambda moved: self.solve_whole(plan, moved, mask, with_mse=False).image
            )
        return Outcome(image, mse, estimate.parameters)
