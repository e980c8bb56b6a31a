"""What every model must do. A test class inherits these, and gives `auto_class` and a `model` fixture."""

import copy
import re

import onnxruntime
import opacus
import peft
import pytest
import torch
import transformers
from huggingface_hub import ModelCard
from transformers import TrainingArguments

from hf_longconv import LongConvTrainer, use_fast_paths
from support.models import assert_close, gradients, tokens
from support.numerics import relative_error
from support.processes import run_with_transformers_loaded


def with_lora(model, targets, **options):
    return peft.get_peft_model(model, peft.LoraConfig(target_modules=targets, init_lora_weights=False, **options))


def run_card_snippet(card):
    (snippet,) = re.findall(r"```python\n(.*?)```", card, re.DOTALL)
    exec(snippet, {})


class FirstOutput(torch.nn.Module):
    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs):
        return self.model(**dict(zip(self.names, inputs, strict=True)))[0]


def row_gradients(model, batch):
    """Each row's, from that row alone."""
    rows = ({name: tensor[row : row + 1] for name, tensor in batch.items()} for row in range(3))
    return torch.stack([gradients(model, **row) for row in rows])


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

    @pytest.mark.usefixtures("fuses")
    @pytest.mark.parametrize("padding", [[], [0, 1], [3, 7]], ids=["none", "left", "gaps"])
    def test_the_fast_paths_give_what_the_plain_model_gives(self, model, padding, monkeypatch):
        monkeypatch.setattr("hf_longconv.fast.pieces.CPU_POSITIONS", 5)
        batch, results = self.batch(3, 12), []
        if self.takes_attention_mask and padding:
            batch["attention_mask"] = torch.ones(3, 12).long()
            batch["attention_mask"][1, padding] = 0
        for is_fast in (True, False):
            with use_fast_paths(is_fast):
                results.append([gradients(model, **batch), model(**batch)[1], torch.no_grad()(model)(**batch)[1]])
        assert max(relative_error(*pair) for pair in zip(*results, strict=True)) < 1e-4

    def test_a_pass_changes_no_config(self, model):
        # If it is unset, labels set it, as in BERT.
        model.config.problem_type = model.config.problem_type or "single_label_classification"
        configs = [model.config, *([model.generation_config] if model.can_generate() else [])]
        before = [config.to_dict() for config in configs]
        gradients(model.train(), **self.batch(2, 12))
        assert [config.to_dict() for config in configs] == before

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

    @pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
    @pytest.mark.parametrize("backend", ["auto", "direct"])
    def test_a_trace_on_plain_rows_serves_any_batch_length_and_padding(self, model, backend):
        sample, _, other = self.exportable(model)
        model.config.use_cache, model.config.conv_backend = True, backend
        if self.takes_attention_mask:
            sample["attention_mask"].fill_(1)
        else:
            other = self.inputs(3, 23)
        traced = torch.jit.trace(FirstOutput(model, list(sample)), tuple(sample.values()), check_trace=False)
        assert_close(traced(*other.values()), model(**other)[0])

    def padded_batch(self):
        """Rows have equally many real tokens and labels, so that the batch's loss is the mean of theirs."""
        batch = self.batch(3, 12)
        if self.takes_attention_mask:
            batch["attention_mask"] = torch.ones(3, 12).long().scatter(1, torch.tensor([[1, 2], [4, 7], [9, 10]]), 0)
        if "labels" in batch and not batch["labels"].is_floating_point():
            batch["labels"] = batch["labels"].clamp(min=0)
        return batch

    def test_vmap_of_grad_gives_each_rows_gradient(self, model):
        batch = self.padded_batch()
        if hasattr(model.base_model, "wpe"):  # GPT-2's own code branches on any other mask
            batch["attention_mask"] = torch.ones(3, 1, 12, 12, dtype=torch.bool).tril()

        def loss(weights, row):
            return torch.func.functional_call(model, weights, (), {name: x[None] for name, x in row.items()}).loss

        mapped = torch.vmap(torch.func.grad(loss), (None, 0))(dict(model.named_parameters()), batch)
        actual = torch.cat([gradient.flatten(1) for gradient in mapped.values()], 1)
        assert relative_error(actual, row_gradients(model, batch)) < 1e-4

    @pytest.mark.filterwarnings("ignore:Full backward hook")
    def test_opacus_gives_each_rows_gradient(self, model):
        if list(model.buffers()):
            pytest.skip("BatchNorm mixes the rows, and Opacus refuses it")
        for module in model.modules():
            if isinstance(module, torch.nn.Dropout):
                module.p = 0
        batch = self.padded_batch()
        if hasattr(model.base_model, "wpe"):  # as Opacus needs for any GPT-2
            batch["position_ids"] = torch.arange(12).expand(3, -1)
        expected, classes = row_gradients(copy.deepcopy(model), batch), list(map(type, model.modules()))
        if getattr(model.config, "kernel_dropout", 0):
            with pytest.raises(ValueError, match="kernel_dropout"):
                opacus.GradSampleModule(copy.deepcopy(model).train())(**batch)
            model.config.kernel_dropout = 0
        (private := opacus.GradSampleModule(model.train()))(**batch).loss.backward()
        actual = torch.cat([parameter.grad_sample.flatten(1) for parameter in model.parameters()], 1)
        assert relative_error(actual, expected) < 1e-4
        assert list(map(type, private.to_standard_module().modules())) == classes

    def test_onnx_runtime_equals_eager(self, model, tmp_path):
        sample, dimensions, other = self.exportable(model)
        expected = model(**other)[0]
        torch.onnx.export(model, (), tmp_path / "model.onnx", kwargs=sample, dynamic_shapes=dimensions, verbose=False)
        session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
        actual, *_ = session.run(None, {name: tensor.numpy() for name, tensor in other.items()})
        assert_close(torch.from_numpy(actual), expected)
