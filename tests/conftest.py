import gc
import os

import pytest
import torch

from tests.helpers import DEVICES, TRANSFORMS

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # Each collection would otherwise walk through all that was imported.


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=TRANSFORMS)
def make_transform(request):
    return TRANSFORMS[request.param]
