"""Which state of a model `train` hands back, and what it says of it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, distributed, nn

from torchsure.layers.judge import Judge, Verdict

_AVERAGED_SHARE = 1 / 6
"""The running mean of the weights is over about this last share of the steps so far."""
_LEAST_PROGRESS = 0.02
"""In dB. A smaller gain is not worth a changed model, or more than `_PATIENCE` verdicts."""
_PATIENCE = 2


class History(list[float]):
    """The loss at each step of `train`, and what came of it.

    Attributes:
        kept_step: the model is as it was after so many steps; 0 if it is unchanged.
        expected_gain: in dB of PSNR over the model as it came, by the held-out pixels.
        noise_fits: False if the images contradict their noise model. The model then learnt from
            the default method's results, and the losses are its distances from them.
    """

    kept_step = 0
    expected_gain = 0.0
    noise_fits = True

    @property
    def summary(self) -> str:
        """The attributes, in words."""
        if self.kept_step:
            outcome = (
                f"train kept the state after step {self.kept_step} of {len(self)}, and expects a "
                f"gain of about {self.expected_gain:.2f} dB on such images"
            )
        else:
            outcome = "train left the model as it was: the held-out pixels show no sure gain"
        if self.noise_fits:
            return outcome
        return (
            f"{outcome}. The noise model does not fit the images closely enough for SURE, so the "
            "model could only learn from the default method's results. To do better than those, "
            "give a measured Noise as sigma"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """In a form that `torch.load` opens with `weights_only`, as it does a plain list."""
        return History, (list(self),), vars(self)


torch.serialization.add_safe_globals([History])


class Selection:
    """Keeps the best state that the judge is sure of, which may be the first.

    What is judged is a running mean of the weights. The noise of the single steps would hide a
    small gain until the learning rate has fallen.
    """

    def __init__(self, model: nn.Module, trained: Sequence[Tensor], judge: Judge) -> None:
        self.model, self.trained, self.judge = model, trained, judge
        self.means = [parameter.detach().clone() for parameter in trained]
        self.best, self.best_gain = self._state(), 0.0
        self.history, self.highest = History(), [0.0]

    @torch.no_grad()
    def record(self, loss: float) -> None:
        """After each step."""
        share = 1 / (1 + _AVERAGED_SHARE * len(self.history))
        for mean, parameter in zip(self.means, self.trained, strict=True):
            mean.lerp_(parameter, share)
        self.history.append(loss)

    def review(self) -> None:
        """Judge the running mean, and keep it if it is the best."""
        with self._averaged():
            verdict = Verdict(*mean_over_ranks(self.model, self.judge.verdict()))
            helps = verdict.least_gain > 0 and verdict.decibels >= _LEAST_PROGRESS
            if helps and verdict.gain > self.best_gain:
                self.best, self.best_gain = self._state(), verdict.gain
                self.history.kept_step = len(self.history)
                self.history.expected_gain = verdict.decibels
        self.highest.append(max(self.highest[-1], verdict.decibels))

    @property
    def has_stalled(self) -> bool:
        highest = self.highest
        return len(highest) > _PATIENCE and highest[-1] < highest[-1 - _PATIENCE] + _LEAST_PROGRESS

    @torch.no_grad()
    def restore(self) -> None:
        """Give the model its best state."""
        for tensor, best in zip(self._tensors(), self.best, strict=True):
            tensor.copy_(best)

    def _tensors(self) -> list[Tensor]:
        return [*self.trained, *self.model.buffers()]

    def _state(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self._tensors()]

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        self._swap()
        try:
            yield
        finally:
            self._swap()

    @torch.no_grad()
    def _swap(self) -> None:
        for index, parameter in enumerate(self.trained):
            mean, self.means[index] = self.means[index], parameter.clone()
            parameter.copy_(mean)


def mean_over_ranks(model: nn.Module, values: Sequence[float]) -> list[float]:
    """The processes of a `DistributedDataParallel` must all decide alike."""
    model = getattr(model, "_orig_mod", model)
    if not isinstance(model, nn.parallel.DistributedDataParallel):
        return list(values)
    total = torch.tensor(values, device=next(model.parameters()).device)
    distributed.all_reduce(total, group=model.process_group)
    return (total / distributed.get_world_size(model.process_group)).tolist()
