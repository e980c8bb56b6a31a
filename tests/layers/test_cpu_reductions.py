"""BatchNorm and pooling in the C++ core, against torch in float64 on the real tokens alone."""

import copy

import pytest
import torch
from torch import nn

from hf_longconv.models import modeling_longconv
from hf_longconv.models.layers_longconv import MaskedBatchNorm
from support.fusion import assert_all_close, in_float64, steps_behind, with_gradients, with_higher_derivatives

pytestmark = pytest.mark.usefixtures("fuses", "each_instruction_set")
POOLS = {
    "mean": lambda row: row.mean(0),
    "max": lambda row: row.amax(0),
    "mean_max": lambda row: torch.cat([row.mean(0), row.amax(0)]),
    "last": lambda row: row[-1],
}


def batch(padded=True):
    """A strided signal, far from zero, and its mask."""
    real = 0.3 * padded < torch.rand(151, 3).T
    real[0, :70] = real[1, 60:] = not padded
    return (torch.randn(3, 48, 151).mT - 5).requires_grad_(), real


def batch_norm():
    norm = MaskedBatchNorm(48, eps=0.01, momentum=0.3)
    for parameter in norm.parameters():
        nn.init.normal_(parameter)
    return norm


def torchs_own(norm):
    exact = nn.BatchNorm1d(48, norm.eps, norm.momentum, norm.affine).double()
    exact.load_state_dict(norm.state_dict())
    return exact


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("padded", [False, True])
def test_batch_norm_and_its_running_statistics_are_torchs(padded, threads, set_threads):
    set_threads(threads)
    exact = torchs_own(norm := batch_norm())
    for _ in range(2):
        x, real = batch(padded)
        y, exact_x, grad_y = norm(x, real if padded else None), in_float64(x), torch.randn(int(real.sum()), 48)
        assert steps_behind(y) == ["_BatchNorm"]
        expected = with_gradients(exact(exact_x[real]), [exact_x, *exact.parameters()], grad_y)
        assert_all_close(with_gradients(y[real], [x, *norm.parameters()], grad_y), expected)
    assert_all_close([norm.running_mean, norm.running_var], [exact.running_mean, exact.running_var])
    assert padded or norm.num_batches_tracked == 2
    assert_all_close([norm.eval()(x, real)[real]], [exact.eval()(exact_x[real])])


@pytest.mark.parametrize(("derive", "shape"), [(with_gradients, ()), (with_higher_derivatives, (2,))])
def test_batch_norm_is_its_plain_twin_at_the_padding_too(derive, shape):
    (x, real), norm = batch(), batch_norm()
    exact_x, twin, grads = in_float64(x), copy.deepcopy(norm).double(), torch.randn(*shape, *x.shape)
    expected = derive(twin(exact_x, real), [exact_x, *twin.parameters()], grads)
    assert_all_close(derive(norm(x, real), [x, *norm.parameters()], grads), expected, 1e-4)


def test_nan_in_padding_stays_out_of_batch_norms_statistics():
    (x, real), norm = batch(), batch_norm()
    exact, y = torchs_own(norm), norm(x.masked_fill(~real[..., None], torch.nan), real)
    assert_all_close([y[real], norm.running_var], [exact(x[real].double()), exact.running_var])


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_tokens_leave_the_running_statistics_alone(count):
    (x, _), norm = batch(), batch_norm()
    assert norm(x, torch.arange(3 * 151).view(3, 151) < count).isfinite().all()
    assert not norm.running_mean.any()
    assert (norm.running_var == 1).all()


@pytest.mark.parametrize("options", [{"affine": False}, {"momentum": None}])
def test_batch_norm_with_other_options_is_left_to_torch(options):
    (x, _), norm = batch(), MaskedBatchNorm(48, **options)
    exact = torchs_own(norm)
    assert_all_close([norm(x).flatten(0, 1), norm.running_var], [exact(x.flatten(0, 1).double()), exact.running_var])


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("pooling", POOLS)
def test_pooling_reads_only_the_real_tokens(pooling, padded, set_threads):
    x, real = batch(padded)
    x = x.detach().masked_fill(~real[..., None], torch.nan).requires_grad_()
    for threads, derive, shape in [
        (1, with_gradients, ()),
        (3, with_gradients, ()),
        (1, with_higher_derivatives, (2,)),
    ]:
        set_threads(threads)
        exact_x = in_float64(x)
        y, twin = (modeling_longconv.pool(tensor, real if padded else None, pooling) for tensor in (x, exact_x))
        assert ("_Pool" in steps_behind(y)) == (padded or pooling != "last")
        alone = torch.stack([POOLS[pooling](row[kept]) for row, kept in zip(exact_x, real, strict=True)])
        expected = derive(alone, [exact_x], grads := torch.randn(*shape, *y.shape))
        assert_all_close(derive(y, [x], grads), expected)
        assert_all_close(derive(twin, [exact_x], grads), expected)


@pytest.mark.parametrize("pooling", POOLS)
def test_a_row_of_padding_pools_to_zeros(pooling):
    x, real = batch()
    real[1] = False
    y, grad_x = with_gradients(y := modeling_longconv.pool(x, real, pooling), [x], torch.ones_like(y))
    assert y.any(1).tolist() == grad_x.flatten(1).any(1).tolist() == [True, False, True]


def test_pooling_keeps_a_real_nan_and_gives_a_tie_to_the_first():
    x = torch.zeros(2, 151, 16)
    x[0, 3, 5], x[1, [70, 71, 140]] = torch.nan, 1
    y = modeling_longconv.pool(x.requires_grad_(), None, "mean_max")
    assert y.isnan().nonzero().tolist() == [[0, 5], [0, 21]]
    y[1, 16:].sum().backward()
    assert x.grad.sum(2).nonzero().tolist() == [[1, 70]]
