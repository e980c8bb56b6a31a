"""Runs a chain of position-wise stages in the C++ core, as one step of autograd. `core/chain.h` has the method."""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from flashbutterfly import memory
from flashbutterfly.cpu import abi, libraries, threads
from flashbutterfly.transforms import has_tangent, is_eager

KINDS = ("linear", "layer_norm", "rms_norm", "gelu", "tanh_gelu", "glu", "dropout")  # in the order of `StageKind`
GROUP = 16  # every width is a multiple of this
MOST_STAGES = 8
_FEWEST_ELEMENTS = 2**15  # below this, setting a call up costs more than it saves
_PRODUCT_TILE, _TILE_ELEMENTS = 96, 2048


class FusedStep(NamedTuple):
    """One position-wise step of a chain. Its fields are those of `Stage` in `core/abi.h`."""

    kind: str
    weight: Tensor | None = None
    bias: Tensor | None = None
    number: float = 0.0
    seed: int = 0
    span: int = 1

    def outputs(self, inputs: int) -> int:
        """Returns the width of the result, given that of the input."""
        if self.kind == "linear" and self.weight is not None:
            return len(self.weight)
        return inputs // 2 if self.kind == "glu" else inputs


def can_take(x: Tensor, *others: Tensor | None, width: int = 0) -> bool:
    """Returns whether the core can, and should, work on `x` and some other tensors, at this `width` or that of `x`."""
    tensors, width = [tensor for tensor in (x, *others) if tensor is not None], width or x.shape[-1]
    return (
        is_eager(*tensors)
        and math.prod(x.shape[:-1]) * width >= _FEWEST_ELEMENTS
        and width % GROUP == 0
        and all(tensor.is_cpu and tensor.dtype == torch.float32 for tensor in tensors)
        and not (torch.is_autocast_enabled("cpu") or has_tangent(*tensors) or libraries.why_unavailable())
    )


def repays_product(positions: int, weights: int) -> bool:
    """Returns whether a linear layer is better off in a chain than in torch's BLAS, which wins on a large matrix."""
    has_wide_vectors = libraries.library().flashbutterfly_lanes() >= 8
    return positions >= 4 * _PRODUCT_TILE and weights <= (2**18 if has_wide_vectors else 2**12)


def run_chain(x: Tensor, stages: Sequence[FusedStep], residual: Tensor | None = None) -> Tensor:
    """Applies the stages in turn to the last axis of `x`, and adds `residual`, which has the result's shape."""
    parameters = [parameter for stage in stages for parameter in (stage.weight, stage.bias)]
    bare = [stage._replace(weight=None, bias=None) for stage in stages]
    return _Chain.apply(bare, torch.is_grad_enabled(), residual, x, *parameters)


def by_definition(x: Tensor, stages: Sequence[FusedStep]) -> Tensor:
    """Computes the stages in plain torch, with the masks that the core draws."""
    for stage in stages:
        kind, weight, bias, number, *_ = stage
        if kind == "linear":
            x = functional.linear(x, weight, bias)  # type: ignore[arg-type]
        elif kind == "layer_norm":
            x = functional.layer_norm(x, x.shape[-1:], weight, bias, number)
        elif kind == "rms_norm":
            x = functional.rms_norm(x, x.shape[-1:], weight, number)
        elif kind == "dropout":
            x = x * _forward(torch.ones(x.shape, dtype=torch.float32), [stage], None, False)[0]
        elif kind == "glu":
            x = functional.glu(x)
        else:
            x = functional.gelu(x, approximate="tanh" if kind == "tanh_gelu" else "none")
    return x


def is_first_derivative(*grads: Tensor) -> bool:
    """Returns whether a backward pass is an ordinary one: not differentiated itself, and not over a batch of them."""
    return is_eager(*grads) and not torch.is_grad_enabled()


def plain_gradients(plain: Callable[..., Any], grad_y: Any, inputs: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    """Returns the wanted gradients of `plain(*inputs)`, which computes a step's result again, in plain torch."""
    with torch.enable_grad():
        # Through views, or a weight that also helped to make another input would get that gradient twice.
        inputs = [x.view_as(x) if want else x for x, want in zip(inputs, wanted, strict=True)]
        y, chosen = plain(*inputs), list(itertools.compress(inputs, wanted))
    grads = iter(torch.autograd.grad(y, chosen, grad_y, create_graph=torch.is_grad_enabled()) if chosen else ())
    return [next(grads) if want else None for want in wanted]


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stages: list[FusedStep], keeps: bool, residual: Any, x: Tensor, *parameters: Any) -> Tensor:
        y, kept = _forward(x, _with(stages, parameters), residual, keeps and any(ctx.needs_input_grad))
        ctx.stages, ctx.shape = stages, x.shape
        only_drops = all(stage.kind == "dropout" for stage in stages)  # then no gradient depends on `x`
        ctx.save_for_backward(None if only_drops else x, *parameters, *kept)
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
        (x, *saved), count = ctx.saved_tensors, len(ctx.stages)
        parameters, kept, wanted = saved[: 2 * count], saved[2 * count :], ctx.needs_input_grad[3:]
        stages, grads = _with(ctx.stages, parameters), list[Tensor | None]()
        if is_first_derivative(grad_y):
            grads = _backward(grad_y if x is None else x, stages, kept, grad_y, wanted)
        elif x is None:
            grads = [by_definition(grad_y, stages), *[None] * len(parameters)]
        else:
            inputs = x, *parameters
            grads = plain_gradients(lambda x, *own: by_definition(x, _with(stages, own)), grad_y, inputs, wanted)
        return None, None, grad_y if ctx.needs_input_grad[2] else None, *grads


def _with(stages: Sequence[FusedStep], parameters: Sequence[Any]) -> list[FusedStep]:
    pairs = zip(stages, parameters[::2], parameters[1::2], strict=True)
    return [stage._replace(weight=weight, bias=bias) for stage, weight, bias in pairs]


def _forward(x: Tensor, stages: Sequence[FusedStep], residual: Tensor | None, keeps: bool) -> tuple[Tensor, list[Any]]:
    """Returns the result, and for each stage the product that the backward pass needs, if `keeps`, or None."""
    call = _Call(x, stages, backward=False)
    y, kept = memory.empty(x, (*x.shape[:-1], call.widths[-1])), list[Any]()
    for index, (stage, fields) in enumerate(zip(stages, call.stages, strict=True)):
        is_needed = keeps and stage.kind == "linear" and any(later.kind != "dropout" for later in stages[index + 1 :])
        kept.append(memory.empty(x, (call.positions, fields.outputs)) if is_needed else None)
        fields.kept = call.address(kept[-1])
    call.run("forward", residual, y)
    return y, kept


def _backward(x: Tensor, stages: Sequence[FusedStep], kept: Sequence[Any], grad_y: Tensor, wanted: Any) -> list[Any]:
    """Returns the gradients of `x`, and of each stage's weight and bias."""
    call, shares = _Call(x, stages, backward=True), list[Any]()
    for stage, fields, product in zip(stages, call.stages, kept, strict=True):
        for parameter in (stage.weight, stage.bias):  # each worker has its own sums, and a matrix's are transposed
            shape = parameter.shape[::-1] if parameter is not None and wanted[1 + len(shares)] else None
            shares.append(shape and x.new_zeros(call.schedule.workers, *shape))
        fields.kept, fields.grad_weights, fields.grad_biases = map(call.address, (product, *shares[-2:]))
    grad_x = memory.empty(x, x.shape) if wanted[0] else None
    call.run("backward", grad_y, grad_x)
    return [grad_x, *(None if share is None else share.sum(0).t().contiguous() for share in shares)]


class _Call(abi.Addresses):
    """The arguments of one call of the core."""

    def __init__(self, x: Tensor, stages: Sequence[FusedStep], backward: bool) -> None:
        super().__init__()
        self.widths = list(itertools.accumulate(stages, lambda width, stage: stage.outputs(width), initial=x.shape[-1]))
        self.positions, self.stages = x.numel() // x.shape[-1], (abi.CoreStep * len(stages))()
        for index, (kind, weight, bias, *numbers) in enumerate(stages):
            if kind == "linear" and weight is not None:  # in the layout that `Linear` in `core/stages.h` reads
                matrix = weight if backward else weight.T
                weight = None if matrix.shape[1] % GROUP else matrix.unflatten(1, (-1, GROUP)).transpose(0, 1)
            addresses = self.address(weight), self.address(bias)
            self.stages[index] = abi.CoreStep(KINDS.index(kind), *self.widths[index : index + 2], *addresses, *numbers)
        has_product = any(stage.kind == "linear" for stage in stages)
        tile = _PRODUCT_TILE if has_product else max(8, _TILE_ELEMENTS // max(self.widths))
        self._x, self._chain = x, abi.Chain(self.address(x), self.positions, tile, len(stages), self.stages)
        self.schedule = threads.schedule_for(self.positions * sum(self.widths))

    def run(self, direction: str, source: Tensor | None, target: Tensor | None) -> None:
        library, arguments = libraries.library(), (ctypes.byref(self._chain), self.schedule)
        workspace = memory.empty(self._x, (library.flashbutterfly_chain_workspace_bytes(*arguments) // 4,))
        self.schedule.workspace = workspace.data_ptr()
        run = getattr(library, f"flashbutterfly_chain_{direction}")
        threads.check(run(*arguments, self.address(source), self.address(target)))


class PreparedChain(_Call):
    """A forward pass on one thread that is set up once, for buffers of `(positions, width)`, and is run many times."""

    def __init__(self, x: Tensor, stages: Sequence[FusedStep], residual: Tensor | None, y: Tensor) -> None:
        super().__init__(x, stages, backward=False)
        library, self.schedule.workers = libraries.library(), 1
        size = library.flashbutterfly_chain_workspace_bytes(self._chain, self.schedule)
        self.schedule.workspace = self.address(x.new_empty(size // 4))
        arguments = ctypes.byref(self._chain), ctypes.byref(self.schedule), self.address(residual), self.address(y)
        self._forward = functools.partial(library.flashbutterfly_chain_forward, *arguments)

    def run_on(self, positions: int) -> None:
        """Runs the stages on the buffers' first so many positions."""
        self._chain.positions = positions
        self._forward()
