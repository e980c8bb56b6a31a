"""A device that computes on the CPU, and notes each operation for which a GPU would make the host wait.

Importing this registers it as `standin`, for the life of the process. Like a GPU, it refuses to mix its tensors with
the host's.
"""

import traceback

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
waits = []  # each with the package's line that caused it
_READS = {aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.equal, aten.nonzero, aten.masked_select}
_READS |= {aten._unique2, aten.unique_dim, aten.unique_consecutive, aten.bincount}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class _Module(_DummyBackendModule):
    get_rng_state = staticmethod(lambda *_: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, *_: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16])


_setup_privateuseone_for_python_backend("standin", _Module())
DEVICE = torch.device("standin", 0)


def _wait(operation):
    ours = [frame for frame in traceback.extract_stack() if "hf_longconv" in frame.filename]
    waits.append(f"{operation} in {ours[-1].name}: {ours[-1].line}" if ours else str(operation))


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, **layout, dtype=held.dtype, device=DEVICE)
        tensor.held = held
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _run(operation, *arguments, **options or {})


def _run(operation, *arguments, **options):
    tensors = [x for x in pytree.tree_leaves((arguments, options)) if isinstance(x, torch.Tensor)]
    kind, on_host = operation.overloadpacket, [x for x in tensors if not isinstance(x, OnDevice)]
    target = options.get("device") or DEVICE
    if kind in (aten._to_copy, aten.to, aten.copy_):
        is_blocking = not (options.get("non_blocking") or (kind is aten.copy_ and any(arguments[2:])))
        if (on_host and is_blocking) or target != DEVICE:
            _wait(operation)
    elif kind in _READS or (kind in _INDEXING and (on_host or any(x.dtype == torch.bool for x in tensors[1:]))):
        _wait(operation)
    elif any(x.ndim for x in on_host):
        raise RuntimeError(f"{operation} got tensors on two devices")
    if torch.Tag.inplace_view in operation.tags:  # the wrapper's own shape changes too
        operation(arguments[0].held, *arguments[1:], **options)
        return return_and_correct_aliasing(operation, arguments, options, arguments[0])
    wrappers = {id(x.held): x for x in tensors if isinstance(x, OnDevice)} | {id(x): x for x in on_host}
    arguments, options = pytree.tree_map_only(OnDevice, lambda x: x.held, (arguments, options))
    result = operation(*arguments, **options | ({"device": "cpu"} if "device" in options else {}))
    if target.type == "cpu":
        return result
    is_in_place = operation._schema.is_mutable
    return pytree.tree_map_only(
        torch.Tensor, lambda x: wrappers[id(x)] if is_in_place and id(x) in wrappers else OnDevice(x), result
    )


_library = torch.library.Library("_", "IMPL")
_library.fallback(_run, "PrivateUse1")  # for tensors made from nothing
