"""What someone without the package does with our checkpoints: `colleague.py FOLDER load|train`."""

import json
import re
import sys
from pathlib import Path

import torch
import transformers
from transformers.models.auto.image_processing_auto import (
    AutoImageProcessor,  # 5.17 wants torchvision for the short name
)

folder, job = Path(sys.argv[1]), sys.argv[2]
sys.modules["hf_longconv"] = sys.modules["flashbutterfly"] = None
transformers.logging.disable_progress_bar()
cases = json.loads((folder / "cases.json").read_text())
for case in cases.values():  # before any model's code has run
    if case["has_tokenizer"]:
        tokenizer = transformers.AutoTokenizer.from_pretrained(case["source"], trust_remote_code=True)
        assert tokenizer(["ab", "c"], padding=True).input_ids == [[97, 98], [99, 256]]
models = {
    name: getattr(transformers, case["auto_class"]).from_pretrained(case["source"], trust_remote_code=True)
    for name, case in cases.items()
}
assert not hasattr(torch.ops.flashbutterfly, "long_conv")

for name, model in models.items():  # after all are loaded, so that their copies of the code must get along
    print(name, flush=True)
    case, source = torch.load(folder / f"{name}.pt", weights_only=True), cases[name]["source"]
    if job == "load":
        output = model(**case["batch"])
        torch.testing.assert_close(output[1], case["output"], atol=1e-5, rtol=1e-5)
        gradients = torch.autograd.grad(output.loss, list(model.parameters()), materialize_grads=True)
        torch.testing.assert_close(gradients, case["gradients"], atol=1e-5, rtol=1e-4)
        if model.can_generate():
            assert torch.equal(model.generate(case["batch"]["input_ids"], max_new_tokens=20), case["generated"])
            assert torch.equal(model.generate(**case["prompts"], num_beams=2, max_new_tokens=8), case["beams"])
        if "states" in case:
            states = model(**case["batch"], output_hidden_states=True).hidden_states
            torch.testing.assert_close(list(states), case["states"], atol=1e-5, rtol=1e-5)
        if name == "hyena":  # another head, on fresh kernels for the future and the saved ones for the past
            head = transformers.AutoModelForTokenClassification
            other = head.from_pretrained(source, trust_remote_code=True, bidirectional=True).state_dict()
            assert all(torch.equal(other[key], x) for key, x in model.state_dict().items() if key in other)
            assert 0.01 < other["model.layers.0.mixer.long_conv.future_weight"].std() < 0.03
        exec(re.search(r"```python\n(.*?)```", (folder / f"{name}.md").read_text(), re.DOTALL)[1], {})
        continue
    rows = [{key: tensor[row] for key, tensor in case["batch"].items()} for row in range(2)]
    arguments = transformers.TrainingArguments(folder / "trained" / name, max_steps=2, learning_rate=0.01, use_cpu=True)
    extractor = None
    if name in ("sound", "sensors", "tagger"):
        extractor = transformers.AutoFeatureExtractor.from_pretrained(source, trust_remote_code=True)
    if name == "sound":  # rows of different lengths, which the extractor pads
        signals = extractor([[1, float("nan"), 5, 7], [4, 8]], sampling_rate=8000, padding=False).input_values
        assert signals[1].tolist() == [-1, 1]
        rows = [{"input_values": signal.tolist(), "label": label} for label, signal in enumerate(signals)]
    (trainer := transformers.Trainer(model, arguments, train_dataset=rows, processing_class=extractor)).train()
    trainer.save_model()
    again = getattr(transformers, cases[name]["auto_class"]).from_pretrained(
        arguments.output_dir, trust_remote_code=True
    )
    assert torch.equal(again(**case["batch"])[1], model.eval()(**case["batch"])[1])
    torch.save(model(**case["batch"])[1].detach(), folder / "trained" / f"{name}.pt")
    if name in ("image", "pixels"):
        processor = AutoImageProcessor.from_pretrained(source, trust_remote_code=True)
        assert processor(torch.zeros(3, 9, 9))[model.main_input_name].size == 3 * 4 * 4
        processor.save_pretrained(arguments.output_dir)

if job == "load":
    for fields, weights, ids, expected in torch.load(folder / "changed.pt", weights_only=True).values():
        config = transformers.AutoConfig.from_pretrained(folder / "gated", trust_remote_code=True, **fields)
        model = transformers.AutoModel.from_config(config, trust_remote_code=True).eval()
        model.load_state_dict(weights)
        torch.testing.assert_close(model(ids)[0], expected, atol=1e-4, rtol=1e-4)

if job == "train":
    from PIL import Image

    pipe = transformers.pipeline("image-classification", str(folder / "trained" / "image"), trust_remote_code=True)
    assert len(pipe(Image.new("RGB", (9, 9)))) == 2
    pipe = transformers.pipeline("audio-classification", str(folder / "trained" / "sound"), trust_remote_code=True)
    assert len(pipe(torch.randn(9).numpy())) == 2
