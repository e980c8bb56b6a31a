"""Random checkpoints under the authors' key names."""

import torch

WIDTH, TAPS = 8, 12


def authors_weights(state_space=False, vocabulary=264):
    """Layer 0 is H3, and layer 1 attention."""
    linears = {f"layers.0.mixer.{name}": (WIDTH, WIDTH) for name in ("q_proj", "k_proj", "v_proj", "output_linear")}
    linears |= {"layers.1.mixer.Wqkv": (3 * WIDTH, WIDTH), "layers.1.mixer.out_proj": (WIDTH, WIDTH), "ln_f": (WIDTH,)}
    for layer in ("layers.0", "layers.1"):
        linears |= {f"{layer}.mlp.fc1": (20, WIDTH), f"{layer}.mlp.fc2": (WIDTH, 20)}
        linears |= {f"{layer}.norm1": (WIDTH,), f"{layer}.norm2": (WIDTH,)}
    mixer = {"k_D": (WIDTH,), "k_kernel.kernel": (1, WIDTH, TAPS), "kernel.kernel": (1, WIDTH, TAPS)}
    if state_space:
        mixer = {"ssm_k_D": (WIDTH,), "ssm_k_kernel.kernel.B": (WIDTH, 4), "ssm_k_kernel.kernel.C": (1, WIDTH, 4)}
        diagonal = {"B": (WIDTH, 3, 2), "C": (1, WIDTH, 3, 2), "log_dt": (WIDTH,)}
        diagonal |= {"inv_A_real": (WIDTH, 3), "A_imag": (WIDTH, 3)}
        mixer |= {f"kernel.kernel.{name}": shape for name, shape in diagonal.items()}
    shapes = {f"layers.0.mixer.{name}": shape for name, shape in (mixer | {"D": (WIDTH,)}).items()}
    for name, shape in linears.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    shapes["embeddings.word_embeddings.weight"] = (vocabulary, WIDTH)
    return {f"backbone.{name}": torch.randn(shape) for name, shape in shapes.items()}
