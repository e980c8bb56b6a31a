import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flashbutterfly import BackendUnavailableError, backends, fallback
from flashbutterfly.butterfly import block_product
from hf_longconv.models.operators_longconv import _Transform, learned_conv
from support.numerics import relative_error
from support.triton import DEVICE, forget_trials, needs_triton

BACKENDS = ["torch", "cpu", pytest.param("triton", marks=needs_triton)]
TOLERANCES = {torch.float32: 1e-5, torch.float16: 2e-3, torch.bfloat16: 2e-2}


@pytest.fixture(autouse=True)
def _first_use(monkeypatch):
    forget_trials(monkeypatch)
    fallback._warn_once.cache_clear()


def random(shape, backend, order=range(5), dtype=torch.float32):
    device = DEVICE if backend == "triton" else "cpu"
    return torch.empty_permuted(shape, list(order), dtype=dtype, device=device).normal_().requires_grad_()


def by_dense_matrix(blocks, x):
    matrix = torch.block_diag(*blocks.flatten(3).flatten(1, 2))
    return (matrix @ x.flatten(1, 3)).unflatten(1, blocks.shape[:3])


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=20)
@given(
    sizes=st.tuples(*[st.sampled_from([1, 2, 3])] * 3, *[st.sampled_from([1, 5, 37])] * 4),
    orders=st.tuples(*[st.permutations(range(5))] * 3),
    dtype=st.sampled_from(list(TOLERANCES)),
)
def test_equals_the_dense_matrix_with_its_gradients(backend, sizes, orders, dtype):
    torch.manual_seed(0)
    groups, o, i, batch, p, j, columns = sizes
    shapes = (groups, o, p, i, j), (batch, groups, i, j, columns), (batch, groups, o, p, columns)
    blocks, x, grad = (random(shape, backend, order, dtype) for shape, order in zip(shapes, orders, strict=True))
    y, exact = block_product(blocks, x, backend=backend), by_dense_matrix(blocks.double(), x.double())
    assert y.is_contiguous()
    assert y.dtype == dtype
    ours, theirs = ((result, *torch.autograd.grad(result, (blocks, x), grad.to(result))) for result in (y, exact))
    for actual, expected in zip(ours, theirs, strict=True):
        assert (actual.double() - expected).norm() <= TOLERANCES[dtype] * expected.double().norm().clamp(min=1)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_nan_stays_in_its_token_and_an_empty_batch_has_zero_gradients(backend):
    blocks, x = random((2, 1, 3, 1, 4), backend), random((5, 2, 1, 4, 1), backend).detach()
    x[3, 1] = torch.nan
    assert block_product(blocks, x, backend=backend).isnan().flatten(2).any(2).nonzero().tolist() == [[3, 1]]
    block_product(blocks, x[:0], backend=backend).sum().backward()
    assert not blocks.grad.any()


def test_opcheck_second_derivatives_and_autocast():
    blocks, x = random((2, 2, 3, 2, 4), "cpu"), random((3, 2, 2, 4, 1), "cpu", (0, 2, 1, 3, 4))
    torch.library.opcheck(torch.ops.flashbutterfly.block_product, (blocks, x, "auto"))
    assert torch.autograd.gradgradcheck(block_product, (blocks.double(), x.double()), fast_mode=True)
    with torch.autocast("cpu", torch.bfloat16):
        assert block_product(blocks, x).dtype == torch.bfloat16


@needs_triton
@pytest.mark.parametrize(("radix", "taps"), [(4, 9), (3, 5), (37, 20)])
def test_learned_convolution_runs_on_triton_with_two_derivatives(radix, taps):
    shapes = (2, 3, taps), (3, taps), (3,), (3, radix, radix, 2)
    operands = [torch.randn(shape, device=DEVICE, requires_grad=True) for shape in shapes]

    def derivatives(backend, dtype):
        y = learned_conv(*(x.to(dtype) for x in operands), backend=backend)
        first = torch.autograd.grad(y.square().sum(), operands, create_graph=True)
        return y, *first, *torch.autograd.grad(first[3].sum(), operands)

    for ours, exact in zip(derivatives("triton", torch.float32), derivatives("torch", torch.float64), strict=True):
        assert relative_error(ours, exact) < 1e-5


@needs_triton
def test_a_learned_stage_is_one_launch_with_nothing_after_it(monkeypatch):
    from flashbutterfly.triton import guard

    works = []
    operands = [torch.randn(shape, device=DEVICE) for shape in [(2, 3, 32), (3, 32), (3,), (3, 4, 4, 2)]]
    transform = _Transform(64, operands[3], "triton")
    monkeypatch.setattr("hf_longconv.models.operators_longconv._multiply", None)
    monkeypatch.setattr("hf_longconv.fast.overlay.can_fuse_stage", lambda *_: True)  # a default device is a mode
    with guard.diverted_to(works.append):
        spectrum = transform.forward(operands[0])
        assert spectrum.data_ptr() == works[-1].like.data_ptr()  # the permutation took no copy
        transform.inverse(spectrum)
    assert len(works) == 6


@needs_triton
def test_a_wrong_kernel_is_caught_on_first_use(monkeypatch):
    from flashbutterfly.triton.matmul import grouped_matmul

    run = grouped_matmul.run
    monkeypatch.setattr(
        grouped_matmul, "run", lambda *args, **options: (run(*args, **options), options["out"].data.mul_(1.01))[0]
    )
    monkeypatch.setitem(backends._FASTEST, DEVICE, "triton")
    blocks, x = random((2, 1, 3, 1, 4), "triton"), random((5, 2, 1, 4, 1), "triton")
    state = torch.get_rng_state()
    with pytest.warns(RuntimeWarning, match="Butterfly product.*differs"):
        assert relative_error(block_product(blocks, x), by_dense_matrix(blocks, x)) < 1e-6
    with pytest.raises(BackendUnavailableError, match="differs"):
        block_product(blocks, x, backend="triton")
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (torch.ones(5, 2, 1, 3, 1), ValueError, "shapes"),
        (torch.ones(5, 2, 4), ValueError, "shapes"),
        (torch.ones(5, 2, 1, 4, 1).half(), TypeError, "dtype"),
        (torch.ones(5, 2, 1, 4, 1, device="meta"), ValueError, "device"),
    ],
)
def test_bad_operands_are_named(x, error, message):
    with pytest.raises(error, match=f"`blocks`.*{message}"):
        block_product(torch.ones(2, 1, 3, 1, 4), x)


def test_complex_numbers_and_forward_mode_are_refused_where_they_would_be_wrong():
    blocks, x = torch.randn(2, 1, 3, 1, 4), torch.randn(5, 2, 1, 4, 1)
    with pytest.raises(TypeError, match="complex64"):
        block_product(blocks.cfloat(), x.cfloat())
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(x, x)
        with pytest.raises(RuntimeError, match="forward-mode"):
            block_product(blocks, dual)
        torch.testing.assert_close(
            *torch.autograd.forward_ad.unpack_dual(block_product(blocks, dual, backend="direct"))
        )
