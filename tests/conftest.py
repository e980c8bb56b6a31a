import os
import re
import tempfile
import uuid

import pytest
import torch
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("support")

from flashbutterfly import cpu  # noqa: E402
from support.hub import LoopbackHub  # noqa: E402

# The client reads these once, when it is imported. So no test reaches the real Hub or the user's token by accident.
_USERS_ENVIRONMENT = dict(os.environ)
_HUB, _HUB_HOME = LoopbackHub(), tempfile.TemporaryDirectory()
for name in [name for name in os.environ if name.startswith(("HF_", "HUGGINGFACE_", "TRANSFORMERS_"))]:
    del os.environ[name]
os.environ.update(HF_ENDPOINT=_HUB.url, HF_HOME=_HUB_HOME.name, HF_TOKEN="hf_test", HF_HUB_DISABLE_XET="1")
os.environ.update(
    HF_HUB_DISABLE_TELEMETRY="1", HF_UPDATE_DOWNLOAD_COUNTS="0", NO_PROXY="127.0.0.1", no_proxy="127.0.0.1"
)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# NVIDIA's containers allow TF32 by default, and the tests of float32 expect all of its bits.
if os.environ.pop("TORCH_ALLOW_TF32_CUBLAS_OVERRIDE", None):
    torch.set_float32_matmul_precision("highest")

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # Triton reads it once, when it is imported

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores already, and idle OpenMP threads spin
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

# Costly variants of checks that other variants also make. With them, `make test` would not fit in ten minutes.
_COSTLY_VARIANTS = re.compile(r"\[triton-three-pass|::Test(?!Hybrid::)\w+::test_(compiles|onnx)")


def _selects_gpu(config):
    return re.match(r"gpu\b(?!.*\bor\b)", config.option.markexpr)


def pytest_addoption(parser):
    parser.addoption("--interpreted", action="store_true", help="let `-m gpu` run in Triton's interpreter")


def pytest_ignore_collect(collection_path, config):
    """The other folders have no GPU tests, and import libraries that a GPU machine may lack."""
    is_elsewhere = collection_path.name.startswith("test_") and collection_path.parent.name != "ops"
    return True if is_elsewhere and _selects_gpu(config) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    needs_gpu = re.search(r"(?<!not )\bgpu\b", config.option.markexpr) and not config.getoption("--interpreted")
    if needs_gpu and not torch.cuda.is_available():
        pytest.exit("`-m gpu` needs a GPU, and torch finds none", pytest.ExitCode.USAGE_ERROR)
    for item in items:
        if item.path.parent.name == "ops" and "triton" in item.nodeid:
            item.add_marker(pytest.mark.gpu)
        if _COSTLY_VARIANTS.search(item.nodeid):
            item.add_marker(pytest.mark.costly)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_dataset_viewer(monkeypatch, request):
    if request.path.parent.name != "ops":  # the operator's tests must run where `datasets` is not installed
        monkeypatch.setattr("datasets.config.USE_PARQUET_EXPORT", False)  # it is a server of its own


@pytest.fixture
def hub():
    return _HUB


@pytest.fixture
def real_hub(request, monkeypatch):
    """The processes that a slow test starts may download."""
    assert request.node.get_closest_marker("slow")
    for name in os.environ.keys() - _USERS_ENVIRONMENT.keys():
        monkeypatch.delenv(name)
    for name, value in _USERS_ENVIRONMENT.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def repo_id():
    return f"user/model-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def fuses(monkeypatch):
    """The C++ core takes position-wise steps of any size."""
    if reason := cpu.why_unavailable():
        pytest.skip(reason)
    monkeypatch.setattr("flashbutterfly.cpu.chain._FEWEST_ELEMENTS", 1)
    monkeypatch.setattr("flashbutterfly.cpu.threads._ELEMENTS_PER_WORKER", 1)
    monkeypatch.setattr("hf_longconv.fast.chain.repays_product", lambda *_: True)


@pytest.fixture(params=cpu.instruction_sets())
def each_instruction_set(request, monkeypatch):
    monkeypatch.setenv("FLASHBUTTERFLY_ISA", request.param)
