"""What every model must do. A test class inherits these, and gives `auto_class` and a `model` fixture."""

import re

import onnxruntime
import peft
import pytest
import torch
import transformers
from huggingface_hub import ModelCard
from transformers import TrainingArguments

from hf_longconv import LongConvTrainer
from support.models import assert_close, gradients, tokens
from support.numerics import relative_error
from support.processes import run_with_transformers_loaded


def with_lora(model, targets, **options):
    return peft.get_peft_model(model, peft.LoraConfig(target_modules=targets, init_lora_weights=False, **options))


def run_card_snippet(card):
    (snippet,) = re.findall(r"```python\n(.*?)```", card, re.DOTALL)
    exec(snippet, {})


class ModelChecks:
    auto_class: str
    takes_attention_mask = True
    dtype_of_bfloat16_output = torch.bfloat16
    lora_targets = ["q_proj", "k_proj", "v_proj", "out_proj"]

    def inputs(self, batch, length):
        return {"input_ids": tokens(batch, length)}

    def labels(self, inputs):
        return inputs["input_ids"]

    def batch(self, batch, length):
        inputs = self.inputs(batch, length)
        return inputs | {"labels": self.labels(inputs)}

    def load(self, source, **options):
        return getattr(transformers, self.auto_class).from_pretrained(source, **options)

    def test_auto_class_builds_it(self, model):
        assert type(getattr(transformers, self.auto_class).from_config(model.config)) is type(model)

    def test_reloads_with_identical_outputs(self, model, tmp_path):
        inputs = self.inputs(2, 12)
        model.save_pretrained(tmp_path)
        loaded, report = self.load(tmp_path, output_loading_info=True)
        assert not any(report.values())
        assert torch.equal(loaded(**inputs)[0], model(**inputs)[0])

    def test_loads_in_bfloat16(self, model, tmp_path):
        inputs = self.inputs(2, 12)
        model.save_pretrained(tmp_path)
        output = self.load(tmp_path, dtype=torch.bfloat16)(**inputs)[0]
        assert output.dtype == self.dtype_of_bfloat16_output
        assert relative_error(output, model(**inputs)[0]) < 0.1

    def load_offloaded(self, model, folder):
        model.save_pretrained(folder)
        device_map = {}
        for name, child in model.named_children():
            if child is not model.base_model:
                device_map[name] = "cpu"
        for name, child in model.base_model.named_children():
            device_map[f"{model.base_model_prefix}.{name}"] = (
                "disk" if isinstance(child, torch.nn.ModuleList) else "cpu"
            )
        loaded = self.load(folder, device_map=device_map, offload_folder=folder / "offload")
        assert any(parameter.is_meta for parameter in loaded.parameters())
        return loaded

    def test_runs_with_its_blocks_offloaded(self, model, tmp_path):
        inputs = self.inputs(2, 12)
        assert_close(self.load_offloaded(model, tmp_path)(**inputs)[0], model(**inputs)[0])

    def test_pushes_with_a_card_whose_snippet_runs(self, model, hub, repo_id, capsys):
        inputs = self.inputs(2, 12)
        model.push_to_hub(repo_id)
        assert torch.equal(self.load(repo_id)(**inputs)[0], model(**inputs)[0])
        card = ModelCard.load(repo_id)
        assert card.data.library_name == "transformers"
        assert type(model).__name__ in card.text
        assert f"{model.num_parameters():,}" in card.text
        assert "fu2023simple" in card.text
        run_card_snippet(card.text)
        assert "torch.Size" in capsys.readouterr().out

    def test_loads_in_a_fresh_process_and_again_after_that_saves_it(self, model, repo_id, tmp_path):
        inputs = self.inputs(2, 12)
        torch.save((inputs, model(**inputs)[0].detach()), tmp_path / "case.pt")
        model.push_to_hub(repo_id)
        script = """
            import sys, torch, transformers
            auto_class, source, case, target = sys.argv[1:]
            assert "hf_longconv" not in sys.modules
            model = getattr(transformers, auto_class).from_pretrained(source, trust_remote_code=True)
            inputs, expected = torch.load(case, weights_only=True)
            torch.testing.assert_close(model(**inputs)[0], expected)
            model.save_pretrained(target)
        """
        run_with_transformers_loaded(script, self.auto_class, repo_id, tmp_path / "case.pt", tmp_path / "again")
        # The same files load in the same way.
        model.save_pretrained(tmp_path / "first")
        first, again = (
            {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in ("first", "again")
        )
        assert again == first

    def test_accumulated_steps_equal_a_full_batch(self, model, tmp_path):
        batch = self.batch(4, 10)
        rows = [{name: tensor[row] for name, tensor in batch.items()} for row in range(4)]
        logs = []
        for accumulation in (1, 4):
            arguments = TrainingArguments(
                tmp_path,
                max_steps=1,
                learning_rate=0,
                logging_steps=1,
                save_strategy="no",
                use_cpu=True,
                per_device_train_batch_size=4 // accumulation,
                gradient_accumulation_steps=accumulation,
            )
            trainer = LongConvTrainer(model, arguments, train_dataset=rows, kernel_learning_rate=0)
            trainer.train()
            logs.append({name: trainer.state.log_history[0][name] for name in ("loss", "grad_norm")})
        assert logs[1] == pytest.approx(logs[0], rel=1e-4)

    def test_lora_trains_saves_loads_and_merges(self, model, tmp_path):
        batch = self.batch(2, 12)
        model.save_pretrained(tmp_path / "base")
        before = model(**batch)[1]
        adapted = with_lora(model, self.lora_targets)
        gradients(adapted, **batch)
        assert all(parameter.grad.any() for parameter in adapted.parameters() if parameter.requires_grad)
        torch.optim.SGD(adapted.parameters(), 0.1).step()
        expected = adapted(**batch)[1]
        assert not torch.allclose(expected, before, atol=1e-3)
        adapted.save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
        loaded = peft.PeftModel.from_pretrained(self.load(tmp_path / "base"), tmp_path / "adapter")
        assert_close(loaded(**batch)[1], expected)
        assert_close(loaded.merge_and_unload()(**batch)[1], expected)

    def test_compiles_to_one_graph(self, model):
        torch.compiler.reset()
        compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
        for length in (9, 21):
            batch = self.batch(2, length)
            if self.takes_attention_mask:
                batch["attention_mask"] = (torch.rand(2, length) > 0.2).long()
            assert relative_error(gradients(compiled, **batch), gradients(model, **batch)) < 1e-5

    def exportable(self, model):
        """Sample inputs, their free dimensions, and inputs of other sizes."""
        model.config.use_cache = False
        if not self.takes_attention_mask:
            sample = self.inputs(2, 9)
            return sample, {name: {0: torch.export.Dim.DYNAMIC} for name in sample}, self.inputs(3, 9)
        sample, other = (
            self.inputs(*size) | {"attention_mask": (torch.rand(size) > 0.2).long().index_fill(1, torch.tensor(0), 1)}
            for size in ((2, 9), (3, 23))
        )
        return (
            sample,
            {
                name: dict.fromkeys(range(min(2, tensor.ndim)), torch.export.Dim.DYNAMIC)
                for name, tensor in sample.items()
            },
            other,
        )

    def test_exports_for_any_batch_and_length(self, model):
        sample, dimensions, other = self.exportable(model)
        program = torch.export.export(model, (), sample, dynamic_shapes=dimensions)
        assert_close(program.module()(**other)[0], model(**other)[0])

    def test_onnx_runtime_equals_eager(self, model, tmp_path):
        sample, dimensions, other = self.exportable(model)
        expected = model(**other)[0]
        model.config.conv_backend = "direct"
        torch.onnx.export(model, (), tmp_path / "model.onnx", kwargs=sample, dynamic_shapes=dimensions, verbose=False)
        session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
        actual, *_ = session.run(None, {name: tensor.numpy() for name, tensor in other.items()})
        assert_close(torch.from_numpy(actual), expected)
