"""A small U-Net for gray images from 0 to 255, and the two usual ways to train it."""

import torch
from torch import nn

STEPS, RATE = 600, 4e-3
BATCH, CROP = 4, 64
BLIND_SHARE = 1 / 16


def block(inputs, outputs):
    first, second = nn.Conv2d(inputs, outputs, 3, padding=1), nn.Conv2d(outputs, outputs, 3, 1, 1)
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU())


class UNet(nn.Module):
    """At a half and a quarter of the resolution. It estimates the noise."""

    def __init__(self, width=20):
        super().__init__()
        self.encoder = nn.Sequential(nn.PixelUnshuffle(2), block(4, width))
        self.coarse = nn.Sequential(nn.AvgPool2d(2), block(width, width), nn.Upsample(None, 2))
        self.decoder = nn.Sequential(
            block(width, width), nn.Conv2d(width, 4, 1), nn.PixelShuffle(2)
        )
        self.linear = nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate")

    def forward(self, noisy):
        scaled = (noisy - 128) / 32
        features = self.encoder(scaled)
        return noisy - 32 * (self.decoder(features + self.coarse(features)) + self.linear(scaled))


def seeded():
    torch.manual_seed(0)
    return UNet()


def on_clean_targets(noisy, clean):
    def loss(model, crops):
        return (model(crops[:, :1]) - crops[:, 1:]).square().mean()

    return trained(loss, torch.cat([noisy, clean], 1), STEPS)


def with_blind_spots(noisy):
    """As in Noise2Void: some pixels get a neighbour's value, and must be predicted.

    It gets twice the steps, since SURE calls the network twice in each.
    """

    def loss(model, crops):
        shifts = [(down, right) for down in range(-2, 3) for right in range(-2, 3) if down or right]
        shifted = torch.stack([crops.roll(shift, (2, 3)) for shift in shifts])
        neighbours = shifted.gather(0, torch.randint(len(shifts), (1, *crops.shape)))[0]
        blind = torch.rand(crops.shape) < BLIND_SHARE
        return (model(torch.where(blind, neighbours, crops)) - crops)[blind].square().mean()

    return trained(loss, noisy, 2 * STEPS)


def trained(loss, images, steps):
    """With the optimiser, the schedule, the crops and the turns of `train`."""
    model = seeded()
    optimiser = torch.optim.AdamW(model.parameters(), RATE, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min((step + 1) / (0.03 * steps), 1 - step / steps)
    )
    count, _, height, width = images.shape
    for _ in range(steps):
        limits = count, height - CROP + 1, width - CROP + 1
        places = zip(*(torch.randint(limit, (BATCH,)).tolist() for limit in limits), strict=True)
        crops = torch.stack([images[i, :, y : y + CROP, x : x + CROP] for i, y, x in places])
        crops = crops.flip([axis for axis in (2, 3) if torch.rand(()) < 0.5])
        optimiser.zero_grad()
        (loss(model, crops.mT if torch.rand(()) < 0.5 else crops) / 25**2).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model
