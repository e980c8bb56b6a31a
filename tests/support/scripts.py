import json

from accelerate.state import AcceleratorState
from safetensors.torch import load_file

TINY_LM = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "block_size": 16}
TINY_LM |= {"tokenizer_name": "bytes", "global_batch_size": 5, "per_device_train_batch_size": 2}


def as_flags(flags):
    return [f"--{name}={value}" for name, value in flags.items()]


def run_script(script, folder, **flags):
    AcceleratorState._reset_state(reset_partial_state=True)
    script.main(as_flags({"output_dir": folder, "use_cpu": True, "max_steps": 2} | flags))
    return results(folder)


def results(folder):
    return json.loads((folder / "results.json").read_text())


def weights(folder):
    return load_file(folder / "model.safetensors")


def losses(results, name="loss"):
    return [entry[name] for entry in results["history"] if name in entry]
