"""Fits stable modes to a causal model's kernels, so that it runs as a recurrence.

The poles come from balanced truncation (Kung 1978). A kernel's Hankel matrix maps the past to the future, and its
leading eigenvectors span the states that matter most. Shifting them by a step gives the transition. That shift is a
contraction, so every pole is stable. The weights are a least-squares fit, to zeros too beyond the kernel's end.
Gradient descent on that fit's error then refines the poles.
"""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from tqdm.auto import tqdm

from flashbutterfly import long_conv
from hf_longconv.models.convolution_longconv import regularize
from hf_longconv.models.modeling_longconv import LongConvPreTrainedModel
from hf_longconv.models.modes_longconv import FIRST_TAPS, FREQUENCY_UNIT, ModalConv

_CHANNELS_AT_ONCE, _SPARE_VECTORS, _ITERATIONS = 16, 32, 3
_RATES = 1e-7, 16  # the least and the most that a mode decays in a step
_RIDGE, _STEPS, _STEP_SIZE = 1e-11, 60, 0.2


class Recurrence(NamedTuple):
    """A converted model, with each convolution's relative error by its name, and any loss before and after."""

    model: Any
    errors: dict[str, float]
    losses: tuple[float, float] | None


@torch.inference_mode(False)  # the fit takes gradients
@torch.no_grad()
def to_recurrence(model: Any, state_size: int, batch: Mapping[str, Tensor] | None = None) -> Recurrence:
    """Returns a float32 copy of a causal model, whose kernels are a few taps and then damped modes.

    Args:
        model: A long-convolution model that is not bidirectional. It is left as it is.
        state_size: The real numbers that each channel's modes remember, which is two for each mode.
        batch: Arguments of the model, with `labels`, on which to compare the two models' losses.

    Returns:
        A named tuple of the new `model`, the relative `errors` of its kernels by name, and any `losses` on `batch`.
    """
    if not isinstance(model, LongConvPreTrainedModel):
        raise ValueError(f"a {type(model).__name__} has no long kernels to fit")
    if not isinstance(state_size, int):
        raise TypeError(f"`state_size` must be a whole number, got {state_size!r}")
    config = copy.deepcopy(model.config)
    config.update({"state_size": state_size, "squash": 0, "smooth_width": 0, "kernel_dropout": 0})
    with torch.random.fork_rng([]):
        fitted = type(model)(config).to(model.device).eval()
    convs = {name: conv for name, conv in fitted.named_modules() if isinstance(conv, ModalConv)}
    fresh = {f"{name}.{part}" for name in convs for part in ("kernel", "modes")}
    weights = fitted.state_dict()
    fitted.load_state_dict(
        weights | {name: x for name, x in model.state_dict().items() if name in weights.keys() - fresh}
    )
    if model.can_generate():
        fitted.generation_config = copy.deepcopy(model.generation_config)
    errors = {}
    for name, conv in tqdm(convs.items(), "Fitting", unit=" kernels", disable=None):
        kernel = regularize(model.get_submodule(name).kernels()[0], model.config).float().cpu()  # type: ignore[operator]
        kernel = functional.pad(kernel, (0, max(0, FIRST_TAPS + state_size - kernel.shape[1])))
        conv.kernel.copy_(kernel[:, :FIRST_TAPS])
        conv.modes.copy_(torch.cat([_fit(x, state_size // 2) for x in kernel[:, FIRST_TAPS:].split(_CHANNELS_AT_ONCE)]))
        taps = conv.regularized(2 * kernel.shape[1])[0].cpu()
        difference = taps - functional.pad(kernel, (0, taps.shape[1] - kernel.shape[1]))
        errors[name] = float(difference.norm() / kernel.norm().clamp(min=1e-30))
    return Recurrence(fitted, errors, None if batch is None else (_loss(model, batch), _loss(fitted, batch)))


def _loss(model: Any, batch: Mapping[str, Tensor]) -> float:
    was_training, loss = model.training, model.eval()(**batch).loss
    model.train(was_training)
    if loss is None:
        raise ValueError("`batch` needs `labels`, for there to be a loss")
    return float(loss)


def _fit(taps: Tensor, count: int) -> Tensor:
    """Returns `count` modes for each channel of `taps`, as `ModalConv.modes` holds them."""
    poles = _poles(_leading_states(taps, 2 * count).double(), count)
    log_rates, angles = _refined(taps.double(), (-poles.abs().log()).clamp(*_RATES).log(), poles.angle())
    # The weights are fitted to the poles as float32 holds them, for large ones may nearly cancel.
    log_rates, frequencies = log_rates.float(), (angles * FREQUENCY_UNIT).float()
    weights, _ = _weights(taps.double(), log_rates.double(), frequencies.double() / FREQUENCY_UNIT)
    return torch.stack([log_rates, frequencies, *weights.float().chunk(2, 1)], 1)


@torch.enable_grad()
def _refined(taps: Tensor, log_rates: Tensor, angles: Tensor) -> Tensor:
    """Moves the poles down the gradient of the squared error, and returns each channel's best log rates and angles."""
    start, best, least = (x := torch.stack([log_rates, angles])), x, torch.full((len(taps),), torch.inf)
    # A pole's angle matters on the scale of its rate.
    units, moves = torch.stack([torch.ones_like(angles), log_rates.exp().clamp(max=1)]), torch.zeros_like(start)
    optimizer = torch.optim.Adam([moves.requires_grad_()], _STEP_SIZE, eps=1e-30)
    for step in range(_STEPS):
        errors = _weights(taps, *(poles := start + units * moves))[1]
        best, least = poles.detach().where((errors < least)[:, None], best), least.minimum(errors.detach())
        optimizer.zero_grad()
        errors.sum().backward()
        optimizer.param_groups[0]["lr"] = _STEP_SIZE * (1 - step / _STEPS)
        optimizer.step()
    return best


def _leading_states(taps: Tensor, count: int) -> Tensor:
    """Finds the leading eigenvectors of each channel's Hankel matrix, `(channels, taps, count)`, by iteration."""

    def hankel_times(vectors: Tensor) -> Tensor:
        return long_conv(vectors.permute(2, 0, 1), taps.flip(1)).flip(2).permute(1, 2, 0)

    size = min(taps.shape[1], count + _SPARE_VECTORS)
    basis = torch.randn(size, *taps.shape, generator=torch.Generator().manual_seed(0)).permute(1, 2, 0)
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(hankel_times(basis)).Q
    values, vectors = torch.linalg.eigh((basis.mT @ hankel_times(basis)).double())
    return basis @ vectors.take_along_dim(values.abs().argsort(1, descending=True)[:, None, :count], 2).float()


def _poles(states: Tensor, count: int) -> Tensor:
    """Returns `count` poles for each channel, one of each conjugate pair.

    A real pole takes a whole mode, and is only one state. So a channel drops its last states until its poles fit.
    """
    transitions = states[:, :-1].mT @ states[:, 1:]
    poles = torch.zeros(len(states), count, dtype=torch.complex128)
    for channel, transition in enumerate(transitions):
        order = 2 * count
        while len(found := (values := torch.linalg.eigvals(transition[:order, :order]))[values.imag >= 0]) > count:
            order -= 1
        poles[channel, : len(found)] = found
    return poles


def _weights(taps: Tensor, log_rates: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """Fits `Re sum w exp(a t)` to the taps, and to zeros after them.

    Returns `Re w` and then `Im w`, side by side, and each channel's squared error.
    """
    exponents = torch.complex(-log_rates.exp(), angles)
    side = int(taps.shape[1] ** 0.5) + 1
    lags, table = torch.arange(side), functional.pad(taps, (0, side**2 - taps.shape[1])).unflatten(1, (side, side))
    fine, coarse = ((exponents[..., None] * step * lags).exp() for step in (1, side))
    products = (fine @ table.mT.to(fine.dtype) * coarse).sum(2)
    # The products of two modes over all time are geometric series.
    alike, opposed = (-1 / (exponents[:, :, None] + x[:, None]).expm1() for x in (exponents, exponents.conj()))
    rows = [(alike + opposed).real, (opposed - alike).imag], [-(alike + opposed).imag, (opposed - alike).real]
    gram = torch.cat([torch.cat(row, 2) for row in rows], 1) / 2
    ridge = torch.diag_embed(_RIDGE * opposed.diagonal(0, 1, 2).real.repeat(1, 2))
    products = torch.cat([products.real, -products.imag], 1)
    weights = torch.linalg.solve(gram + ridge, products)
    return weights, taps.square().sum(1) - (weights * products).sum(1)
