import dataclasses

import pytest

import flashbutterfly
from flashbutterfly import cpu


@dataclasses.dataclass
class Conv:
    """`long_conv` on one backend."""

    backend: str
    float32_tolerance: float = 1e-5

    def __call__(self, *arguments, **options):
        return flashbutterfly.long_conv(*arguments, **options, backend=self.backend)


CPU_VARIANTS = [f"cpu-{name}" for name in cpu.instruction_sets()]


def _conv(request, monkeypatch):
    backend, _, instruction_set = request.param.partition("-")
    if instruction_set:
        monkeypatch.setenv("FLASHBUTTERFLY_ISA", instruction_set)
    return Conv(backend)


conv = pytest.fixture(_conv, name="conv", params=["direct", "torch", *CPU_VARIANTS])
fft_conv = pytest.fixture(_conv, name="fft_conv", params=["torch", *CPU_VARIANTS])
cpu_conv = pytest.fixture(_conv, name="cpu_conv", params=CPU_VARIANTS)
