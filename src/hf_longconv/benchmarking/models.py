"""Times training steps beside their rivals': of a language model, of the LRA Text recipe, and of the Butterfly MLP."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import torch
import transformers
from torch import Tensor

from hf_longconv.benchmarking.convolutions import milliseconds, relative_error
from hf_longconv.benchmarking.report import Case, Figures, Table
from hf_longconv.integration import auto

LANGUAGE: dict[str, Any] = {"block_type": "gated", "hidden_size": 768, "num_hidden_layers": 4, "vocab_size": 256}
LANGUAGE_BATCHES = [(32, 1024), (8, 4096), (2, 16384)]  # with fewer tokens, an H100 only waits for the host
LRA_SIZES: dict[str, Any] = {"vocab_size": 257, "hidden_size": 256, "num_hidden_layers": 6}
LRA_BATCH = 16, 4096
MLP_INPUT = 16, 1024, 768

ForwardPass = Callable[[], Tensor]
Contest = Callable[[], tuple[ForwardPass, ForwardPass]]  # builds ours and the rival


def table(options: argparse.Namespace) -> Table:
    """Returns the table of models. A step is a forward pass, a backward pass and an update by AdamW."""

    def case(name: str, contest: Contest, must_agree: bool = False) -> Case:
        return Case(name, functools.partial(_measure, contest, must_agree, options), lambda: contest()[0]())

    size = "{} × {}".format
    cases = [
        case(f"Language model, {size(*batch)}, against torch.fft", functools.partial(_language, batch, options), True)
        for batch in LANGUAGE_BATCHES
    ]
    for rival in ("torch.fft", "an SDPA Transformer"):
        cases.append(case(f"LRA Text, {size(*LRA_BATCH)}, against {rival}", functools.partial(_text, rival, options)))
    for backend in dict.fromkeys(["auto", options.backend]):
        for title, backward in (("forward", False), ("with backward", True)):
            contest = functools.partial(_mlps, backend, backward, options)
            cases.append(case(f"Butterfly MLP on `{backend}`, {title}, against dense", contest))
    columns = {"Ours": "{ms:.3f} ms", "The rival": "{rival_ms:.3f} ms", "Gain": "{gain:.1f}×"}
    return Table("Training steps and layers", columns, cases)


def lra_recipe(kernels_per_feature: int = 2) -> Any:
    """Builds the model of the paper's recipe for LRA Text."""
    fields: dict[str, Any] = {"block_type": "s4", "norm_type": "batch", "kernel_dropout": 0.2, "squash": 0.003}
    fields |= {"kernels_per_feature": kernels_per_feature, "kernel_length": LRA_BATCH[1]}
    return auto.LongConvForSequenceClassification(auto.LongConvConfig(**LRA_SIZES, **fields))


def lra_transformer(attention: str = "sdpa") -> Any:
    """Builds a Transformer of the same width and depth. With dropout, SDPA on a CPU is as slow as eager attention."""
    fields: dict[str, Any] = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    fields |= {"num_attention_heads": 4, "intermediate_size": 1024, "max_position_embeddings": LRA_BATCH[1]}
    config = transformers.BertConfig(**LRA_SIZES, **fields)
    config._attn_implementation = attention
    return transformers.BertForSequenceClassification(config)


def _measure(contest: Contest, must_agree: bool, options: argparse.Namespace) -> Figures:
    ours, rival = contest()
    if must_agree and not (error := relative_error(ours(), rival())) < 5e-2:
        raise ArithmeticError(f"the logits differ from those on torch.fft by {error:.0e}")
    ms, rival_ms = milliseconds([ours, rival], options)
    return {"ms": ms, "rival_ms": rival_ms, "gain": rival_ms / ms}


def _language(batch: tuple[int, int], options: argparse.Namespace) -> tuple[ForwardPass, ForwardPass]:
    model = auto.LongConvForCausalLM(auto.LongConvConfig(kernel_length=batch[1], use_cache=False, **LANGUAGE))
    ids = torch.randint(LANGUAGE["vocab_size"], batch, device=options.device)
    return _stepper(model, ids, ids, options, options.backend), _stepper(model, ids, ids, options, "torch")


def _text(rival: str, options: argparse.Namespace) -> tuple[ForwardPass, ForwardPass]:
    model, ids = lra_recipe(), torch.randint(LRA_SIZES["vocab_size"], LRA_BATCH, device=options.device)
    theirs, labels = model if rival == "torch.fft" else lra_transformer(), ids[:, 0] % 2
    return _stepper(model, ids, labels, options, options.backend), _stepper(theirs, ids, labels, options, "torch")


def _stepper(model: Any, ids: Tensor, labels: Tensor, options: argparse.Namespace, backend: str) -> ForwardPass:
    """Returns a function that takes one step, with any long convolutions on `backend`, and returns the logits."""
    optimizer = torch.optim.AdamW(model.to(options.device).parameters(), lr=0, fused=True)  # the weights stay alike

    def step() -> Tensor:
        model.config.conv_backend = backend
        with _autocast(options):
            output = model(input_ids=ids, labels=labels)
        output.loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        return output.logits.detach()

    return step


def _mlps(backend: str, backward: bool, options: argparse.Namespace) -> tuple[ForwardPass, ForwardPass]:
    """Returns a pass through the Butterfly MLP, and one through GPT-2's with the same fused GELU."""
    fields: dict[str, Any] = {"n_embd": MLP_INPUT[2], "n_head": 1, "n_layer": 1, "resid_pdrop": 0.0}
    fields |= {"activation_function": "gelu_pytorch_tanh"}
    ours = auto.ButterflyGPT2Model(auto.ButterflyGPT2Config(**fields, butterfly_backend=backend))
    dense = transformers.GPT2Model(transformers.GPT2Config(**fields))
    x = torch.randn(MLP_INPUT, device=options.device, requires_grad=backward)
    grad = torch.randn_like(x, dtype=getattr(torch, options.dtype))

    def run(mlp: Any) -> Tensor:
        with torch.set_grad_enabled(backward), _autocast(options):
            y = mlp(x)
        return torch.autograd.grad(y, [x, *mlp.parameters()], grad)[0] if backward else y

    first, second = (
        functools.partial(run, model.get_submodule("h.0.mlp").to(options.device)) for model in (ours, dense)
    )
    return first, second


def _autocast(options: argparse.Namespace) -> torch.autocast:
    return torch.autocast(options.device, getattr(torch, options.dtype), enabled=options.dtype != "float32")
