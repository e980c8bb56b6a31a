"""Converts the authors' H3 language models, with long convolutions or state-space models, to `LongConvForCausalLM`."""

import os
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from hf_longconv.common.wording import some_of
from hf_longconv.convert.checkpoint_file import read_tensors
from hf_longconv.convert.old_names import count_layers, modernize
from hf_longconv.convert.state_space import diagonal_kernel, shift_kernel
from hf_longconv.integration.vocabulary import suppress_padding_rows
from hf_longconv.models.configuration_longconv import LongConvConfig
from hf_longconv.models.modeling_longconv import LongConvForCausalLM

GPT2_VOCABULARY_SIZES = range(50257, 50305)  # the authors pad it to a multiple of 8, others to one of 64
_GPT2_END_OF_TEXT = 50256
_EMBEDDINGS = "backbone.embeddings.word_embeddings.weight"


def from_reference(
    path: str | os.PathLike[str],
    *,
    num_attention_heads: int | None = None,
    kernel_length: int | None = None,
    squash: float = 0.0,
) -> LongConvForCausalLM:
    """Converts a checkpoint of the paper's code into a `LongConvForCausalLM`.

    The options supply what the shapes of its tensors do not tell.

    Args:
        path: A safetensors file, a state dict or a Lightning checkpoint.
        num_attention_heads: The number of heads. It is needed if the model has attention.
        kernel_length: The taps to write out for a state-space model, which needs it. The result equals that model on
            inputs up to this length.
        squash: The λ that a long-convolution model was trained with. Its kernels are stored before Squash.
    """
    weights = modernize(read_tensors(Path(path)))
    if rotary := [name for name in weights if "rotary" in name]:
        raise ValueError(f"rotary attention is not supported, and the checkpoint has `{rotary[0]}`")
    source = _Source(weights)
    config = _infer_config(source, num_attention_heads, kernel_length, squash)
    converted = dict(_translate(source, config))
    source.require_all_used()
    with torch.device("meta"):
        model = LongConvForCausalLM(config)
    model.load_state_dict(converted, assign=True)
    model.tie_weights()
    if config.vocab_size in GPT2_VOCABULARY_SIZES:
        suppress_padding_rows(model, GPT2_VOCABULARY_SIZES.start)
    return model.eval()


class _Source:
    """Hands out the checkpoint's tensors, and remembers which were asked for."""

    def __init__(self, weights: dict[str, Tensor]) -> None:
        self.weights = weights
        self._unused = dict.fromkeys(weights)
        self._owners: dict[int, str] = {}

    def take(self, name: str, *shape: int | None) -> Tensor:
        """Returns the tensor `name` in float32, after checking its shape. A size of None matches any."""
        if name not in self.weights:
            raise ValueError(f"the checkpoint lacks `{name}`")
        tensor = self.weights[name]
        fits = (size in (None, actual) for size, actual in zip(shape, tensor.shape, strict=True))
        if tensor.ndim != len(shape) or not all(fits):
            expected = ", ".join("any" if size is None else str(size) for size in shape)
            raise ValueError(f"`{name}` has shape {tuple(tensor.shape)}, where the model needs ({expected})")
        self._unused.pop(name, None)
        tensor = tensor.detach().float().contiguous()
        owner = self._owners.setdefault(self.weights[name].untyped_storage().data_ptr(), name)
        return tensor if owner == name else tensor.clone()  # safetensors refuses shared memory

    def has(self, prefix: str) -> bool:
        """Returns whether any tensor's name starts with `prefix`."""
        return any(name.startswith(prefix) for name in self.weights)

    def require_all_used(self) -> None:
        """Raises if any tensor was never taken."""
        if names := [f"`{name}`" for name in self._unused]:
            raise ValueError(f"the checkpoint has unknown keys: {some_of(names, 5)}")


def _infer_config(source: _Source, heads: int | None, kernel_length: int | None, squash: float) -> LongConvConfig:
    embeddings = source.take(_EMBEDDINGS, None, None)
    vocab_size, width = embeddings.shape
    layers = range(count_layers(source.weights))
    attention = [index for index in layers if source.has(f"backbone.layers.{index}.mixer.Wqkv.")]
    if attention and heads is None:
        raise ValueError("the checkpoint has attention layers, and its shapes do not tell `num_attention_heads`")
    convolving = [f"backbone.layers.{index}.mixer" for index in layers if index not in attention]
    if convolving and not source.has(f"{convolving[0]}.ssm_k_"):
        stored = source.take(f"{convolving[0]}.k_kernel.kernel", 1, width, None).shape[2]
        if kernel_length not in (None, stored):
            raise ValueError(f"`kernel_length` is {kernel_length}, but the checkpoint's kernels have {stored} taps")
        kernel_length = stored
    elif squash:
        raise ValueError("`squash` must be 0 for a state-space model, which was trained without it")
    if kernel_length is None:
        raise ValueError("`kernel_length` is needed to write out a state-space model's kernels")
    head = source.weights.get("lm_head.weight")
    end_of_text = _GPT2_END_OF_TEXT if vocab_size in GPT2_VOCABULARY_SIZES else None
    return LongConvConfig(
        vocab_size=vocab_size,
        hidden_size=width,
        intermediate_size=len(source.take("backbone.layers.0.mlp.fc1.weight", None, width)),
        num_hidden_layers=len(layers),
        attention_layers=attention,
        num_attention_heads=heads,
        kernel_length=kernel_length,
        squash=squash,
        tie_word_embeddings=head is None or torch.equal(head.float(), embeddings),
        bos_token_id=end_of_text,
        eos_token_id=end_of_text,
    )


def _translate(source: _Source, config: LongConvConfig) -> Iterator[tuple[str, Tensor]]:
    """Yields each weight of the new model, with its name. `old` names are the checkpoint's, `new` ones the model's."""
    width, inner = config.hidden_size, config.intermediate_size

    def affine(new: str, old: str, *shape: int | None) -> Iterator[tuple[str, Tensor]]:
        yield f"{new}.weight", source.take(f"{old}.weight", *shape)
        yield f"{new}.bias", source.take(f"{old}.bias", shape[0])

    yield "model.embed_tokens.weight", source.take(_EMBEDDINGS, config.vocab_size, width)
    head = "lm_head.weight" if source.has("lm_head.weight") else _EMBEDDINGS
    yield "lm_head.weight", source.take(head, config.vocab_size, width)
    yield from affine("model.norm", "backbone.ln_f", width)
    for index in range(config.num_hidden_layers):
        new, old = f"model.layers.{index}", f"backbone.layers.{index}"
        yield from affine(f"{new}.mixer_norm", f"{old}.norm1", width)
        yield from affine(f"{new}.mlp_norm", f"{old}.norm2", width)
        yield from affine(f"{new}.mlp.up_proj", f"{old}.mlp.fc1", inner, width)
        yield from affine(f"{new}.mlp.down_proj", f"{old}.mlp.fc2", width, inner)
        new, old = f"{new}.mixer", f"{old}.mixer"
        if index in (config.attention_layers or ()):
            for name, stacked in affine(f"{new}.{{}}_proj", f"{old}.Wqkv", 3 * width, width):
                yield from ((name.format(x), part.clone()) for x, part in zip("qkv", stacked.chunk(3), strict=True))
            yield from affine(f"{new}.out_proj", f"{old}.out_proj", width, width)
            continue
        for projection in ("q_proj", "k_proj", "v_proj"):
            yield from affine(f"{new}.{projection}", f"{old}.{projection}", width, width)
        yield from affine(f"{new}.out_proj", f"{old}.output_linear", width, width)
        read = _state_space_kernels if source.has(f"{old}.ssm_k_") else _long_kernels
        names = ("key_conv.kernel", "key_conv.skip", "value_conv.kernel")
        for name, tensor in zip(names, read(source, old, width, config.kernel_length), strict=True):
            yield f"{new}.{name}", tensor.contiguous()
        yield f"{new}.value_conv.skip", source.take(f"{old}.D", width)


def _long_kernels(source: _Source, mixer: str, width: int, taps: int) -> tuple[Tensor, Tensor, Tensor]:
    key, value = (source.take(f"{mixer}.{name}.kernel", 1, width, taps)[0] for name in ("k_kernel", "kernel"))
    return key, source.take(f"{mixer}.k_D", width), value


def _state_space_kernels(source: _Source, mixer: str, width: int, taps: int) -> tuple[Tensor, Tensor, Tensor]:
    shift, diagonal = f"{mixer}.ssm_k_kernel.kernel", f"{mixer}.kernel.kernel"
    shift_b = source.take(f"{shift}.B", width, None)
    a_imag = source.take(f"{diagonal}.A_imag", width, None)
    key = shift_kernel(shift_b, source.take(f"{shift}.C", 1, *shift_b.shape)[0], taps)
    value = diagonal_kernel(
        source.take(f"{diagonal}.B", *a_imag.shape, 2),
        source.take(f"{diagonal}.C", 1, *a_imag.shape, 2)[0],
        source.take(f"{diagonal}.log_dt", width),
        source.take(f"{diagonal}.inv_A_real", *a_imag.shape),
        a_imag,
        taps,
    )
    return key, source.take(f"{mixer}.ssm_k_D", width), value
