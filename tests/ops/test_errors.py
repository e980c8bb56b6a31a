import pytest
import torch

from flashbutterfly import MAX_LENGTH, BackendUnavailableError, long_conv
from support.numerics import random_operands


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("u", torch.zeros(3, 8), ValueError),
        ("u", torch.zeros(2, 3, 0), ValueError),
        ("u", torch.zeros(2, 3, 8, dtype=torch.int64), TypeError),
        ("u", torch.zeros(2, 3, 8, dtype=torch.complex64), TypeError),
        ("u", [[[1.0]]], TypeError),
        ("k", None, TypeError),
        ("k", torch.zeros(4, 8), ValueError),
        ("k", torch.zeros(3, 0), ValueError),
        ("k", torch.zeros(1, 3, 8), ValueError),
        ("k", torch.zeros(3, 8).double(), TypeError),
        ("k", torch.zeros(3, 8).to_sparse(), TypeError),
        ("k", torch.zeros(3, 8, device="meta"), ValueError),
        ("k_future", torch.zeros(2, 8), ValueError),
        ("k_future", torch.zeros(3, 8).half(), TypeError),
        ("skip", torch.zeros(3, 1), ValueError),
        ("skip", 1.0, TypeError),
        ("in_gate", torch.zeros(1, 3, 8), ValueError),
        ("in_gate", torch.zeros(2, 3, 8).bfloat16(), TypeError),
        ("out_gate", torch.zeros(2, 3, 7), ValueError),
        ("out_gate", torch.zeros(2, 3, 8, device="meta"), ValueError),
        ("backend", "cuda", ValueError),
    ],
)
def test_error_names_the_argument(name, value, error):
    with pytest.raises(error, match=f"^`{name}` "):
        long_conv(**random_operands(2, 3, 8) | {name: value})


def test_too_long_an_input_is_refused_before_any_work():
    u = torch.zeros(1, 1, 1).expand(2**20, 1, MAX_LENGTH + 1)
    with pytest.raises(ValueError, match=f"maximum length of {MAX_LENGTH}"):
        long_conv(u, torch.zeros(1, 4))


def test_named_backend_that_cannot_run_raises():
    with pytest.raises(BackendUnavailableError, match="'cpu'"):
        long_conv(**random_operands(1, 2, 4, dtype=torch.float64), backend="cpu")
    with pytest.raises(BackendUnavailableError, match="'triton'"):
        long_conv(**random_operands(1, 2, 4, dtype=torch.float64), backend="triton")


def test_second_derivative_is_refused_and_direct_has_one():
    u, k = torch.randn(1, 2, 6).double().requires_grad_(), torch.randn(2, 6).double().requires_grad_()
    (grad,) = torch.autograd.grad(long_conv(u, k).square().sum(), u, create_graph=True)
    with pytest.raises(RuntimeError, match="backend='direct'"):
        grad.sum().backward()
    assert torch.autograd.gradgradcheck(lambda u, k: long_conv(u, k, backend="direct"), (u, k))


def test_forward_mode_is_refused_and_direct_has_it():
    u, k, tangent = torch.randn(1, 2, 6), torch.randn(2, 6), torch.randn(1, 2, 6)
    with pytest.raises(RuntimeError, match="backend='direct'"):
        torch.func.jvp(lambda u: long_conv(u, k), (u,), (tangent,))
    _, derivative = torch.func.jvp(lambda u: long_conv(u, k, backend="direct"), (u,), (tangent,))
    torch.testing.assert_close(derivative, long_conv(tangent, k))
