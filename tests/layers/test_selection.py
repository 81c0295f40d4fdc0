"""`train` hands back no worse a model than it got, and says what it kept."""

import copy
import io

import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch import nn

import torchsure as ts
from benchmarks.data import load
from tests.helpers import assert_mean_is_zero, needs_data, normal, photo, rms, seeded, with_noise
from torchsure.layers.crops import Crops
from torchsure.layers.judge import Judge
from torchsure.layers.misfit import fits_noise_model

SIGMA = 20.0
CLEAN = photo(1, 128, 128)
NOISY = with_noise(CLEAN, SIGMA)
CORRELATED = CLEAN + torch.tensor(gaussian_filter(40 * normal(1, 128, 128).float(), (0, 0.7, 0.7)))
PHOTONS = 4 * torch.poisson(CLEAN / 4, seeded())


class Filter(nn.Module):
    """Linear, and at first the identity."""

    def __init__(self, *parts):
        super().__init__()
        self.detail = nn.Sequential(*parts, nn.Conv2d(1, 1, 3, 1, 1, padding_mode="replicate"))
        for parameter in self.detail[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, image):
        return image - self.detail(image - image.mean((-2, -1), True))


def train(model, noisy=NOISY, sigma=SIGMA, **options):
    defaults = {"steps": 60, "crop": 32, "learning_rate": 0.03, "progress": False}
    return ts.train(model, [noisy], sigma, **defaults | options)


def gain(model, noisy):
    return 20 * torch.tensor(rms(noisy - CLEAN) / rms(model(noisy) - CLEAN)).log10().item()


def crops_of(noisy, sigma):
    return Crops([noisy], sigma, 32, noisy, seeded())


def test_it_says_what_it_kept_and_the_gain_is_as_expected(capsys):
    model = Filter()
    history = train(model, progress=True)
    assert history.noise_fits
    # On 3072 pixels, SURE's standard error is a tenth of the error that remains, or 0.45 dB.
    assert history.expected_gain == pytest.approx(gain(model, NOISY), abs=3 * 0.45)
    assert history.expected_gain > 4
    assert f"after step {history.kept_step} of 60" in capsys.readouterr().err
    stored = io.BytesIO()
    torch.save(history, stored)
    assert torch.load(io.BytesIO(stored.getvalue()), weights_only=True) == history


@pytest.mark.parametrize("steps", [None, 30])
def test_a_harmful_training_is_undone_and_stops_unless_its_length_is_given(steps):
    model = Filter(nn.BatchNorm2d(1))
    model.detail[-1].weight.register_hook(torch.neg)  # It climbs the loss.
    model.training_steps, before = 80, copy.deepcopy(model.state_dict())
    with pytest.warns(UserWarning, match="left the model as it was"):
        history = train(model, steps=steps)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert (len(history), history.kept_step, history.expected_gain) == (steps or 20, 0, 0)


def test_an_interruption_leaves_the_best_state():
    def interrupt(module, _):
        calls.extend([None] * module.training)
        if len(calls) == 70:
            nn.init.constant_(module.detail[-1].weight, 9)
            raise KeyboardInterrupt

    model, calls = Filter(), []
    hook = model.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        train(model)
    hook.remove()
    assert gain(model, NOISY) > 3


def test_no_loss_counts_a_held_out_pixel():
    batch = crops_of(NOISY, SIGMA).judged(16)[0]
    gains = torch.full_like(batch.noisy, 0.5, requires_grad=True)
    loss = ts.SURELoss().at_pixels(lambda x: gains * x, batch.noisy, SIGMA, ~batch.held_out)
    loss.backward()
    assert torch.equal(gains.grad == 0, batch.held_out)
    torch.testing.assert_close(loss, batch.noisy[~batch.held_out].square().mean() / 4)


def test_the_judge_is_unbiased_and_its_least_gain_is_rarely_too_high():
    misses, too_high = [], 0
    for seed in range(40):
        model, crops = Filter(), crops_of(with_noise(CLEAN, SIGMA, seed), SIGMA)
        (batch,), (clean,) = crops.judged(16), crops_of(CLEAN, SIGMA).judged(16)
        judge = Judge(model, [batch], ts.SURELoss(generator=seeded(100 + seed)).probing)
        model.detail[-1].weight.data = (torch.eye(9)[4] - 1 / 9).view(1, 1, 3, 3)
        errors = [(x - clean.noisy)[batch.held_out] for x in (batch.noisy, model(batch.noisy))]
        true, verdict = rms(errors[0]) ** 2 - rms(errors[1]) ** 2, judge.verdict()
        misses.append(verdict.gain - true)
        too_high += verdict.least_gain > true
    assert_mean_is_zero(torch.tensor(misses))
    assert too_high <= 2


@pytest.mark.parametrize(
    ("noisy", "sigma", "fits"),
    [
        (NOISY, SIGMA, True),
        (NOISY, None, True),
        (PHOTONS, ts.Noise.poisson_gaussian(4.0), True),
        (PHOTONS, "poisson-gaussian", True),
        (NOISY, 1.3 * SIGMA, False),
        (CORRELATED, SIGMA, False),
        (CORRELATED, "white", False),
        (CORRELATED, None, False),
    ],
)
def test_a_noise_model_is_checked_against_the_images(noisy, sigma, fits):
    assert fits_noise_model(crops_of(noisy, sigma).judged(16), seeded(1)) == fits


def test_adapting_trusts_no_estimate_but_a_white_one():
    def fits(noisy, sigma):
        return fits_noise_model(crops_of(noisy, sigma).judged(16), seeded(1), adapting=True)

    assert fits(NOISY, "white")
    assert fits(PHOTONS, ts.Noise.poisson_gaussian(4.0))
    assert not fits(PHOTONS, "poisson-gaussian")


def test_under_a_wrong_model_a_network_learns_from_the_default_and_not_by_sure():
    model = Filter()
    history = train(model, CORRELATED, SIGMA)
    assert not history.noise_fits
    assert "does not fit" in history.summary
    assert gain(model, CORRELATED) > 1.5


def test_a_gain_that_only_sure_sees_is_no_gain():
    """Told of twice the noise, SURE prefers a negative share of the detail to none of it."""
    flat = 100 + NOISY - CLEAN
    crops, model, verdicts = crops_of(flat, 2 * SIGMA), Filter(), []
    for teacher in (None, lambda image: torch.full_like(image, 100)):
        if teacher:
            crops.teach(teacher)
        model.detail[-1].weight.data[0, 0, 1, 1] = 1
        judge = Judge(model, crops.judged(16), ts.SURELoss(generator=seeded(1)).probing)
        model.detail[-1].weight.data[0, 0, 1, 1] = 2
        verdicts.append(judge.verdict().least_gain)
    assert verdicts[0] > 0 > verdicts[1]


@needs_data
@pytest.mark.parametrize("name", ["fmd_confocal_fish", "cc15_5dmark3_iso3200_1"])
def test_adapting_blind_to_a_real_frame_says_that_it_cannot_help(name):
    noisy = torch.from_numpy(load(f"realnoise/{name}_noisy.png")[:, 128:256, 128:256]).float()
    layer = ts.layers.LearnedShrinkage()
    with pytest.warns(UserWarning, match="as it was.*does not fit"):
        ts.train(layer, [noisy], progress=False)
    assert torch.equal(ts.denoise(noisy, prior=layer), ts.denoise(noisy))


@pytest.mark.parametrize(
    "as_level",
    [
        lambda image, sigma: sigma.std[..., None, None],
        lambda image, sigma: sigma.view(-1, 1, 1, 1),
        lambda image, sigma: torch.full_like(image, sigma),
    ],
    ids=["Noise", "tensor", "float"],
)
def test_blind_a_model_gets_sigma_in_the_form_that_it_takes(as_level):
    class Network(Filter):
        def forward(self, image, sigma):
            level = as_level(image, sigma)
            seen.extend(level.mean((1, 2, 3)).tolist())
            return level * super().forward(image / level)

    seen, images = [], [NOISY, with_noise(CLEAN, SIGMA / 2, seed=1)]
    history = ts.train(Network(), images, "white", steps=10, crop=32, progress=False)
    assert history.kept_step
    expected = [float(ts.estimate_noise(image).std) for image in images]
    assert {round(level, 2) for level in seen} == {round(level, 2) for level in expected}


def test_a_model_that_takes_no_form_of_sigma_is_told_what_to_do():
    with pytest.raises(AttributeError, match="give `sigma`"):
        ts.SURELoss()(lambda image, sigma: image * sigma.level, NOISY, "white")


@pytest.mark.parametrize(("chance", "changed"), [(0, 0), (0.8, 0.7), (1, 7 / 8)])
def test_a_crop_is_turned_by_chance_and_together_with_its_held_out_pixels(chance, changed):
    crops = crops_of(NOISY, SIGMA)
    batch = crops.judged(1)[0]
    draws = [crops.turned(batch, chance) for _ in range(200)]
    share = sum(not torch.equal(draw.noisy, batch.noisy) for draw in draws) / len(draws)
    assert share == pytest.approx(changed, abs=3 * (changed * (1 - changed) / len(draws)) ** 0.5)
    held_out = {tuple(x.noisy[x.held_out].sort().values.tolist()) for x in (batch, *draws)}
    assert len(held_out) == 1
