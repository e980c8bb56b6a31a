import functools
import math

import numpy
import pytest
import torch
from huggingface_hub.errors import StrictDataclassError

from hf_longconv import LongConvImageConfig, parameter_groups
from hf_longconv.commands.kernel_plot import layers_of
from hf_longconv.integration.pretrained import load_whole
from hf_longconv.models.convolution_longconv import LongConv
from hf_longconv.models.kernels_longconv import Decay, Recursive, Wavelet
from support.generation_checks import GenerationChecks
from support.model_checks import ModelChecks
from support.models import assert_close, tiny_config, tiny_model, tokens
from support.numerics import relative_error

FORMS = ["decay", "wavelet", "recursive"]
LENGTHS = [1, 2, 5, 16, 37]


def spans(channels, taps):
    return numpy.geomspace(2, max(2, taps), channels + 1)[1:, None]


@pytest.mark.parametrize("taps", LENGTHS)
def test_decay_is_an_envelope_of_unit_norm(taps):
    weights, envelope = torch.randn(3, taps).double(), numpy.exp(-numpy.arange(taps) / spans(3, taps))
    expected = weights * torch.from_numpy(envelope / numpy.linalg.norm(envelope, axis=1, keepdims=True))
    assert relative_error(Decay.taps(weights, taps), expected) < 1e-6


@pytest.mark.parametrize("taps", LENGTHS)
def test_wavelet_is_the_orthonormal_haar_basis_with_a_gain_for_each_level(taps):
    size = 2 ** math.ceil(math.log2(taps))
    basis, levels = [numpy.full(size, size**-0.5)], [0]
    for level in range(int(math.log2(size))):
        width = size >> level
        for start in range(0, size, width):
            basis.append(numpy.pad(numpy.repeat([1, -1], width // 2), (start, size - start - width)) / width**0.5)
            levels.append(level + 1)
    parameters = torch.randn_like(Wavelet.fresh(3, taps)).double()
    expected = parameters[:, :size] * parameters[:, size:].exp()[:, levels] @ torch.from_numpy(numpy.array(basis))
    assert relative_error(Wavelet.taps(parameters, taps), expected[:, :taps]) < 1e-12


@pytest.mark.parametrize("taps", [*LENGTHS, 300])
def test_recursive_is_the_impulse_response_of_a_diagonal_state_space_model(taps):
    parameters = Recursive.fresh(3, taps).double() + 0.3 * torch.randn(3, 4, 16)
    log_rates, frequencies, real, imaginary = parameters.numpy().transpose(1, 0, 2)
    transition = numpy.exp((-numpy.exp(log_rates) + 1j * frequencies) / spans(3, taps))
    state, response = numpy.ones_like(transition), []
    for _ in range(taps):
        response.append(((real + 1j * imaginary) * state).sum(1).real)
        state = transition * state
    expected = numpy.stack(response, 1) * numpy.sqrt(2 / (real.shape[1] * spans(3, taps)))
    assert relative_error(Recursive.taps(parameters, taps), torch.from_numpy(expected)) < 1e-4


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("taps", [4, 1000])
def test_fresh_taps_have_a_norm_of_order_one(form, taps):
    conv = LongConv(32, tiny_config(kernel_form=form, kernel_length=taps, bidirectional=True))
    for kernel in conv.kernels():
        assert kernel.shape == (32, taps)
        assert 0.1 < kernel.norm(dim=1).mean() < 3


@pytest.mark.parametrize("form", FORMS)
def test_a_form_only_makes_the_taps(form):
    fields = {"block_type": "gated", "num_hidden_layers": 1, "squash": 0.05, "smooth_width": 1}
    model, direct, ids = tiny_model(**fields, kernel_form=form), tiny_model(**fields), tokens(2, 20)
    conv = model.model.layers[0].mixer.conv
    direct.load_state_dict(model.state_dict() | {"model.layers.0.mixer.conv.kernel": conv.kernels()[0]})
    expected = direct(ids).logits
    assert_close(model(ids).logits, expected)
    with torch.no_grad():
        cache = model(ids[:, :19]).cache
        assert_close(model(ids[:, 19:], cache=cache).logits, expected[:, 19:])
    assert_close(layers_of(model)[0].regularized, layers_of(direct)[0].regularized)
    *_, kernels = parameter_groups(model, weight_decay=0.1)
    assert [id(parameter) for parameter in kernels["params"]] == [id(conv.kernel)]


@pytest.mark.parametrize(
    ("make", "field"),
    [
        (functools.partial(tiny_config, kernel_init="local"), "kernel_init"),
        (functools.partial(tiny_config, block_type="hyena"), "kernel_form"),
        (LongConvImageConfig, "kernel_form"),
    ],
)
def test_a_form_is_refused_where_it_would_have_no_effect(make, field):
    with pytest.raises(StrictDataclassError, match=field):
        make(kernel_form="decay")


@pytest.mark.costly
@pytest.mark.parametrize("form", FORMS)
class TestEveryForm(ModelChecks, GenerationChecks):
    auto_class = "AutoModelForCausalLM"
    lora_targets = ["in_proj", "out_proj"]

    @pytest.fixture
    def make_model(self, form):
        return functools.partial(tiny_model, block_type="gated", attention_layers=[], kernel_form=form)

    @pytest.fixture
    def model(self, make_model):
        return make_model()


@pytest.mark.parametrize(
    ("form", "name", "value"),
    [("direct", "kernel_form", "decay"), ("decay", "kernel_form", "direct"), ("recursive", "kernel_length", 3)],
)
def test_saved_kernels_are_not_given_another_meaning(tmp_path, form, name, value):
    model = tiny_model(kernel_form=form)
    model.save_pretrained(tmp_path)
    load_whole(type(model), str(tmp_path), **{name: getattr(model.config, name)})
    with pytest.raises(ValueError, match=f"need its `{name}`"):
        load_whole(type(model), str(tmp_path), **{name: value})
