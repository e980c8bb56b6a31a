"""Gives a custom operator its gradient, for autograd and for `torch.func` alike, and its rule for `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

# That of the custom operators. A copy from the Kernel Hub has another name, and so can run beside an installed one.
NAMESPACE = __name__.rpartition(".")[0].replace(".", "_")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Returns whether the caller runs inside a transform of `torch.func`, such as `vmap` or `grad`."""
    return torch._C._are_functorch_transforms_active()


def is_exporting() -> bool:
    """Returns whether `torch.export` is recording. Torch 2.11's own function says so under `torch.compile` too."""
    return torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)


def is_exporting_to_onnx() -> bool:
    """Returns whether `torch.onnx.export` is recording."""
    return is_exporting() and torch.onnx.is_in_onnx_export()


def is_eager(*tensors: Tensor | None) -> bool:
    """Returns whether the tensors are ordinary, and nothing but autograd records or changes what is done to them."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._is_torch_function_mode_enabled():
        return False
    for x in tensors:
        if x is not None and (type(x) not in _PLAIN_TYPES or not torch._C._has_storage(x) or x.is_meta or x.is_neg()):
            return False
    return True


def has_tangent(*tensors: Tensor | None) -> bool:
    """Returns whether any of the tensors has a forward-mode tangent."""
    if forward_ad._current_level < 0:  # outside any `dual_level`
        return False
    return any(tensor is not None and forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def differentiable(operator: Any, setup_context: Callable[..., None], backward: Callable[..., Any]) -> Any:
    """Registers an operator's gradient, and returns the function to call in the operator's place.

    `torch.func` refuses the `autograd.Function` that `register_autograd` makes, so it gets a separate one.
    """
    operator.register_autograd(backward, setup_context=setup_context)
    methods = {"forward": lambda *inputs: operator(*inputs), "setup_context": setup_context, "backward": backward}
    members = {name: staticmethod(method) for name, method in methods.items()}
    function: Any = type("Transformable", (torch.autograd.Function,), members | {"generate_vmap_rule": True})

    def call(*inputs: Any) -> Any:
        """Runs the operator, through the separate `autograd.Function` when inside `torch.func`."""
        return function.apply(*inputs) if is_transformed() else operator(*inputs)

    return call


def vmap_as_groups(operator: Any, input_axes: Sequence[int | None], output_axes: Sequence[int]) -> None:
    """Registers a `vmap` rule for an operator whose groups, such as channels, are independent of each other.

    The rule treats each mapped case as further groups of a single call. `input_axes` and `output_axes` give the group
    axis of each input and output, with `None` for an input that is not a tensor.
    """

    def rule(info: Any, mapped_axes: tuple[Any, ...], *inputs: Any) -> tuple[Any, Any]:
        """Runs all mapped cases in one call, and returns the results with their mapped axes."""

        def fold(tensor: Any, mapped: int | None, axis: int | None) -> Any:
            """Merges the mapped axis into the group axis. An input that is not mapped is repeated for each case."""
            if tensor is None or axis is None:
                return tensor
            cases = tensor.expand(info.batch_size, *tensor.shape) if mapped is None else tensor.movedim(mapped, 0)
            return cases.movedim(0, axis).flatten(axis, axis + 1)

        def unfold(tensor: Tensor, axis: int) -> Tensor:
            """Splits the cases out of the group axis, and moves them to the front."""
            axis = min(axis, tensor.ndim - 1)  # an empty one stands for a result that is not wanted
            return tensor.unflatten(axis, (info.batch_size, tensor.shape[axis] // info.batch_size)).movedim(axis, 0)

        result = operator(*map(fold, inputs, mapped_axes, input_axes))
        if isinstance(result, Tensor):
            return unfold(result, *output_axes), 0
        return tuple(map(unfold, result, output_axes)), (0,) * len(result)

    operator.register_vmap(rule)
