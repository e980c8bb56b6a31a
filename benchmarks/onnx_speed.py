"""Times a model that is exported to ONNX, in ONNX Runtime, against the same model in eager PyTorch, on one thread."""

import functools
import tempfile
from pathlib import Path

import onnxruntime
import torch

from flashbutterfly import cpu
from flashbutterfly.timing import describe_machine, median_seconds
from hf_longconv import LongConvConfig, LongConvModel

SIZES = {"vocab_size": 256, "hidden_size": 128, "num_hidden_layers": 4, "attention_layers": [], "use_cache": False}


def exported(model: LongConvModel) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        path, sample = Path(folder, "model.onnx"), torch.zeros(2, 9, dtype=torch.long)
        torch.onnx.export(model, (sample,), path, dynamic_shapes=[{0: "batch", 1: "length"}], verbose=False)
        return onnxruntime.InferenceSession(path, options)


def compare(block_type: str, length: int) -> str:
    model = LongConvModel(LongConvConfig(block_type=block_type, kernel_length=length, squash=0, **SIZES)).eval()  # type: ignore[arg-type]
    ids = torch.randint(256, (1, length))
    runtime = functools.partial(exported(model).run, None, {"input_ids": ids.numpy()})
    with torch.no_grad():
        torch.testing.assert_close(torch.from_numpy(runtime()[0]), model(ids)[0], atol=1e-3, rtol=0)
        eager, onnx = median_seconds([functools.partial(model, ids), runtime], 5)
    return f"| `{block_type}` | {length:,} | {1e3 * eager:.0f} ms | {1e3 * onnx:.0f} ms | {onnx / eager:.1f}× |"


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"{describe_machine()}, {cpu.instruction_set()}\n")
    print("| Block | Tokens and taps | Eager | ONNX Runtime | Ratio |\n|---|--:|--:|--:|--:|")
    for block_type in ("gated", "h3", "s4"):
        for length in (4096, 16384):
            print(compare(block_type, length), flush=True)
