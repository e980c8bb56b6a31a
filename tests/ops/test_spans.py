"""With `spans`, each batch entry gives what its real steps give alone."""

import functools

import pytest
import torch
from torch.nn import functional

from flashbutterfly import long_conv
from flashbutterfly.cpu import planner
from support.numerics import random_operands, relative_error, values_and_gradients

SIGNALS = ("u", "in_gate", "out_gate")
# The channels, the length, and the past and future taps.
METHODS = {
    "few_taps": (19, 300, 3, 2),
    "whole": (19, 70, 70, 50),
    "whole_with_an_outer_level": (19, 1100, 1100, 300),
    "windows": (17, 2100, 20, 33),
    "staged": (33, 400, 400, 90),
}


def each_alone(spans, **operands):
    rows, length = [], operands["u"].shape[2]
    for entry, span in enumerate(spans.tolist()):
        steps = [time for time in range(length) if span[0] <= time < span[1]]
        start, stop = (steps[0], steps[-1] + 1) if steps else (0, 0)
        own = {name: x[entry, None, :, start:stop] if name in SIGNALS else x for name, x in operands.items()}
        rows.append(functional.pad(long_conv(**own, backend="torch") if steps else own["u"], (start, length - stop)))
    return torch.cat(rows)


def spans_of(length):
    """Whole and beyond both ends, padded on the right, on the left and on both sides, one step, and none."""
    third = length // 3
    return torch.tensor([[-3, length + 9], [0, third], [third, length], [1, length - 2], [5, 6], [third, 2]])


def make_case(operands, spans):
    """The operands and the result's gradient with NaN in their padding, the padding, and the exact results."""
    times, grad_y = torch.arange(operands["u"].shape[2]), torch.randn_like(operands["u"])
    padding = ((times < spans[:, :1]) | (times >= spans[:, 1:]))[:, None]
    exact = {name: x.double() for name, x in operands.items()}
    expected = values_and_gradients(functools.partial(each_alone, spans), exact, grad_y.double())
    operands = {
        name: x.clone().masked_fill_(padding, torch.nan) if name in SIGNALS else x for name, x in operands.items()
    }
    return operands, spans, grad_y.masked_fill_(padding, torch.nan), padding, expected


@functools.cache
def cases_of(method):
    """Channels-last with every operand and with the fewest, and dense rows in a half type."""
    operands, spans = random_operands(6, *METHODS[method]), spans_of(METHODS[method][1])
    dtype = torch.float16 if "whole" in method else torch.bfloat16
    dense = {name: x.contiguous().to(dtype) for name, x in operands.items()}
    return [make_case(each, spans) for each in (operands, {name: operands[name] for name in ("u", "k")}, dense)]


def assert_each_is_as_alone(conv, operands, spans, grad_y, padding, expected):
    for name, actual in values_and_gradients(functools.partial(conv, spans=spans), operands, grad_y).items():
        assert relative_error(actual, expected[name]) < conv.tolerance(grad_y.dtype), name
        assert name not in ("y", *SIGNALS) or not (actual * padding).any(), name


@pytest.mark.parametrize("method", METHODS)
def test_each_method_of_the_core(cpu_conv, method, monkeypatch, set_threads):
    set_threads(2)
    monkeypatch.setattr(planner, "_SHORTEST_STAGED_ROW", 400 if method == "staged" else 2**15)
    channels, length, *taps = METHODS[method]
    plan = planner.make_plan(planner.Problem(6, channels, length, *taps, False, True), 8, 2)
    assert [not plan.factors.size, plan.hop > 0, plan.staged] == [
        method == x for x in ("few_taps", "windows", "staged")
    ]
    for case in cases_of(method):
        assert_each_is_as_alone(cpu_conv, *case)


def test_every_backend(conv):
    operands, spans = random_operands(3, 2, 12), torch.tensor([[-1, 7], [4, 99], [30, 40]], dtype=torch.int32)
    assert_each_is_as_alone(conv, *make_case(operands, spans))


@pytest.mark.parametrize(("channels", "length"), [(1, 9), (5, 1), (1, 1)])
def test_one_channel_or_one_step(cpu_conv, channels, length):
    spans = torch.tensor([[0, 2, 0], [1, 5, 0]]).T
    assert_each_is_as_alone(cpu_conv, *make_case(random_operands(3, channels, length), spans))


@pytest.mark.costly
def test_compiling():
    operands, spans = random_operands(6, 4, 20), spans_of(20)
    compiled = torch.compile(long_conv, fullgraph=True, backend="aot_eager")
    assert relative_error(compiled(**operands, spans=spans), each_alone(spans, **operands)) < 1e-5


def test_vmap_and_batches_of_gradients():
    operands, spans = random_operands(6, 4, 20), spans_of(20)
    u, k, grads_y = operands["u"].requires_grad_(), operands["k"], torch.randn(2, 6, 4, 20)
    conv, expected = functools.partial(long_conv, k=k, spans=spans), each_alone(spans, u=u, k=k)
    assert relative_error(torch.vmap(conv)(torch.stack([u, -u]))[1], -expected) < 1e-5
    actual, expected = (torch.autograd.grad(y, u, grads_y, is_grads_batched=True)[0] for y in (conv(u), expected))
    assert relative_error(actual, expected) < 1e-5


@pytest.mark.parametrize(
    ("spans", "error", "message"),
    [
        ([[0, 1], [0, 1]], TypeError, "must be a tensor"),
        (torch.zeros(2, 2), TypeError, "got torch.float32"),
        (torch.zeros(3, 2, dtype=torch.int64), ValueError, r"shape \(batch=2, 2\)"),
        (torch.zeros(2, 2, dtype=torch.int64, device="meta"), ValueError, "on device meta"),
    ],
)
def test_bad_spans_are_refused(spans, error, message):
    with pytest.raises(error, match=message):
        long_conv(**random_operands(2, 3, 4), spans=spans)
