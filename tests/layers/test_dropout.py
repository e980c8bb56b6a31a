import pytest
import torch

from hf_longconv.models.convolution_longconv import regularize
from support.models import tiny_config


def drop_taps(kernel, rate):
    return regularize(kernel, tiny_config(kernel_dropout=rate, squash=0), training=True)


@pytest.mark.parametrize("shape", [(63, 1001), (48, 6001)], ids=["by_torch", "by_the_core"])
@pytest.mark.parametrize("rate", [0, 0.3, 0.9])
def test_taps_are_dropped_independently_and_the_rest_scaled(shape, rate):
    kernel = torch.ones(shape, requires_grad=True)
    result = drop_taps(kernel, rate)
    dropped = (result == 0).flatten().double()
    torch.testing.assert_close(result[result != 0].unique(), torch.tensor([1 / (1 - rate)]), rtol=1e-4, atol=0)
    for offset in range(4):
        assert dropped[offset::4].mean() == pytest.approx(rate, abs=0.015)
    assert (dropped[1:] * dropped[:-1]).mean() == pytest.approx(rate**2, abs=0.01)
    assert torch.equal(*torch.autograd.grad(result.sum(), kernel), result)

    torch.manual_seed(0)
    assert torch.equal(drop_taps(kernel, rate), result)
    assert torch.equal(drop_taps(kernel, rate), result) == (rate == 0)
