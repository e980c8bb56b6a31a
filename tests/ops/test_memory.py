"""The pool of freed buffers."""

import collections
import copy
import io
import mmap
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from safetensors.torch import load, save
from torch.utils.data import DataLoader

from flashbutterfly import memory

pytestmark = pytest.mark.skipif(not hasattr(mmap, "MAP_PRIVATE"), reason="this system has no pool")
SHAPE = (4, 2**15)  # half a megabyte


@pytest.fixture(autouse=True)
def _empty_pool(monkeypatch):
    monkeypatch.setattr(memory, "_idle", collections.deque())


def pooled(value=0, shape=SHAPE):
    return memory.empty(torch.empty(0), shape).fill_(value)


def saved_for_backward(tensor):
    return (tensor * torch.ones((), requires_grad=True)).sum()


@pytest.mark.parametrize(
    "hold",
    [lambda x: x[1:, ::2], torch.Tensor.detach, torch.Tensor.numpy, torch.Tensor.untyped_storage, saved_for_backward],
)
def test_a_block_is_used_again_only_when_nothing_holds_it(hold):
    tensor = pooled()
    address, held = tensor.data_ptr(), hold(tensor)
    del tensor
    other = pooled()
    assert other.data_ptr() != address
    assert not memory._idle
    del held
    assert len(memory._idle) == 1
    assert pooled(shape=(4, 2**15 - 9)).data_ptr() == address
    assert pooled(shape=(5, 2**15)).data_ptr() != address


def test_threads_never_share_a_block():
    def is_undisturbed(value):
        first, second = pooled(value), pooled(-value)
        return bool((first == value).all() and (second == -value).all())

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(is_undisturbed, range(1, 200)))


def test_the_idle_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(memory, "MOST_IDLE_BYTES", 2 << 20)
    tensors = [pooled() for _ in range(9)]
    del tensors
    pooled(shape=(2**20,))  # too large to keep, so it pushes nothing out
    assert list(map(len, memory._idle)) == [1 << 19] * 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("strides", [(), (1, 4)])
def test_a_tensor_is_like_torchs_own(dtype, strides):
    values = torch.randn(SHAPE, dtype=dtype)
    tensor = memory.empty(values, SHAPE, strides).copy_(values)
    assert (tensor.stride(), tensor.data_ptr() % 64, tensor._base) == (strides or values.stride(), 0, None)
    torch.save(tensor, file := io.BytesIO())
    copies = [copy.deepcopy(tensor), torch.load(io.BytesIO(file.getvalue()), weights_only=True)]
    copies.append(load(save({"x": tensor.contiguous()}))["x"])
    scale = torch.tensor(2.0, requires_grad=True)
    tensor.mul_(scale).relu_().sum().backward()
    torch.testing.assert_close(scale.grad, values.relu().sum().float())
    assert all(torch.equal(each, values) for each in copies)


def doubled_in_a_worker(tensor):
    return memory.empty(tensor, tensor.shape).copy_(tensor.mul_(2))


def test_tensors_go_to_a_dataloaders_worker_and_come_back():
    tensors = [pooled(1), pooled(2).share_memory_()]
    pooled(7)  # an idle block, which the fork inherits
    options = {"num_workers": 1, "multiprocessing_context": "fork", "collate_fn": doubled_in_a_worker}
    results = list(DataLoader(tensors, batch_size=None, **options))
    pooled(9)
    assert [x.unique().tolist() for x in (*results, *tensors)] == [[2], [4], [1], [4]]


def test_too_large_a_tensor_is_torchs_error():
    with pytest.raises(torch.OutOfMemoryError, match="out of memory"):
        pooled(shape=(2**58,))
