import functools

import onnxruntime
import pytest
import torch

from flashbutterfly import long_conv
from flashbutterfly.operands import Operands
from support.numerics import random_operands, relative_error, values_and_gradients


class Convolve(torch.nn.Module):
    def __init__(self, backend):
        super().__init__()
        self.backend = backend
        self.k, self.k_future = torch.nn.Parameter(torch.randn(3, 300)), torch.nn.Parameter(torch.randn(3, 20))

    def forward(self, u):
        return long_conv(u, self.k, self.k[:, 0], k_future=self.k_future, out_gate=u, backend=self.backend)


@pytest.mark.parametrize("all_operands", [False, True])
def test_opcheck(fft_conv, all_operands):
    operands = {name: tensor.requires_grad_() for name, tensor in random_operands(2, 5, 12, 20).items()}
    if not all_operands:
        operands = {"u": operands["u"].detach().contiguous(), "k": operands["k"]}
    arguments = (*map(operands.get, Operands._fields), fft_conv.backend)
    assert set(torch.library.opcheck(torch.ops.flashbutterfly.long_conv, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("backend", "compiler"), [("auto", "inductor"), ("torch", "aot_eager"), ("direct", "aot_eager")]
)
def test_compiled_equals_eager_at_two_lengths(backend, compiler):
    torch.compiler.reset()
    eager = functools.partial(long_conv, backend=backend)
    compiled = torch.compile(eager, fullgraph=True, backend=compiler)
    for length in (24, 57):
        operands = random_operands(2, 3, length, taps=40)
        grad_y = torch.randn_like(operands["u"])
        actual = values_and_gradients(compiled, operands, grad_y)
        for name, expected in values_and_gradients(eager, operands, grad_y).items():
            assert relative_error(actual[name], expected) < 1e-6, name


@pytest.mark.parametrize("backend", ["auto", "direct"])
def test_exported_program_takes_other_lengths(backend):
    module = Convolve(backend)
    shapes = {"u": {2: torch.export.Dim.DYNAMIC}}
    program = torch.export.export(module, (torch.randn(2, 3, 16),), dynamic_shapes=shapes).module()
    u = torch.randn(2, 3, 400)
    assert relative_error(program(u), module(u)) < 1e-6


@pytest.mark.parametrize("backend", ["auto", "direct"])
def test_onnx_runtime_equals_eager_at_any_size(backend, tmp_path):
    module, path, shapes = Convolve(backend).eval(), tmp_path / "conv.onnx", {"u": {0: "batch", 2: "length"}}
    torch.onnx.export(module, (torch.randn(2, 3, 16),), path, dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(path)
    for u in (torch.randn(1, 3, 1), torch.randn(2, 3, 492), torch.randn(3, 3, 1500)):
        (y,) = session.run(None, {"u": u.numpy()})
        assert relative_error(torch.from_numpy(y), module(u)) < 2e-6
