import torch

from torchsure.risk.probes import fixed_signs


def test_the_fixed_signs_are_white_at_every_lag():
    signs = fixed_signs(torch.empty(1, 4, 256, 256)).flatten()
    correlations = torch.fft.irfft(torch.fft.rfft(signs).abs().square())[1:] / len(signs) ** 0.5
    assert signs.unique().tolist() == [-1, 1]
    # In standard errors. The largest of so many normal values is about 4.6.
    assert max(correlations.abs().max(), signs.sum().abs() / len(signs) ** 0.5) < 5.5
