"""Helpers for the tests of the steps that the C++ core fuses."""

import torch

from support.numerics import relative_error


def steps_behind(tensor):
    """The names of the autograd steps that made a tensor, in alphabetical order."""
    seen, waiting = set(), [tensor.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return sorted(node.name().partition("Backward")[0] for node in seen if not hasattr(node, "variable"))


def with_gradients(y, inputs, grad_y):
    return [y, *torch.autograd.grad(y, [x for x in inputs if x.requires_grad], grad_y.to(y.dtype))]


def with_higher_derivatives(y, inputs, grads_y):
    """A batch of gradients, and the gradients of the first gradients' squares."""
    grads_y = grads_y.to(y.dtype)
    batched = torch.autograd.grad(y, inputs, grads_y, retain_graph=True, is_grads_batched=True)
    first = torch.autograd.grad((y.square() * grads_y[0]).sum(), inputs, create_graph=True)
    return [*batched, *first, *torch.autograd.grad(sum(grad.square().sum() for grad in first), inputs)]


def in_float64(x):
    return x.detach().double().requires_grad_(x.requires_grad)


def assert_all_close(actual, expected, tolerance=1e-5):
    errors = [relative_error(*pair) for pair in zip(actual, expected, strict=True)]
    assert all(error < tolerance for error in errors), errors
