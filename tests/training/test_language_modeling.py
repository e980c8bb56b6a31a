import json
import math
from pathlib import Path

import pytest
import torch
import yaml
from hf_longconv.training.language import LanguageModeling, language_task
from huggingface_hub import ModelCard
from PIL import Image
from safetensors.torch import save_file
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    BertConfig,
    BertLMHeadModel,
    GPT2LMHeadModel,
    LlamaConfig,
    LlamaForCausalLM,
)

import language_modeling
from hf_longconv import cli
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.tasks.language.task import _chunked_losses
from support.corpora import documents, json_lines, publish_files, write_corpus
from support.gpt2 import tiny_gpt2
from support.model_checks import run_card_snippet
from support.models import randomized, tiny_model
from support.numerics import relative_error
from support.processes import run_python
from support.scripts import TINY_LM, losses, run_script, weights

RECIPES = Path(language_modeling.__file__).parent / "recipes" / "language_modeling"
SIZES = {"vocab_size": 257, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
SAVED = {
    "longconv": lambda: tiny_model(vocab_size=257),
    "gpt2": lambda: tiny_gpt2(GPT2LMHeadModel, vocab_size=257),
    "llama": lambda: randomized(LlamaForCausalLM(LlamaConfig(**SIZES))).eval(),
}


def run(folder, model=TINY_LM, **flags):
    return run_script(language_modeling, folder, **model | flags)


def saved(folder, model):
    model.save_pretrained(folder)
    byte_tokenizer().save_pretrained(folder)
    return folder


@pytest.fixture
def corpus(tmp_path):
    return write_corpus(tmp_path / "corpus")


def test_learns_a_users_text_and_reports_it(tmp_path, capsys):
    (tmp_path / "book.txt").write_text("The long kernel hears every earlier word.\n" * 100, encoding="utf-16")
    flags = {"train_file": tmp_path / "book.txt", "tokenizer_name": "bpe", "vocab_size": 270}
    results = run(tmp_path / "out", **flags, max_steps=80, learning_rate=0.015, min_lr_ratio=0.1)
    assert results["perplexity"] == results["eval_perplexity"] < 1.5
    assert losses(results, "learning_rate")[-1] == pytest.approx(0.0015, rel=0.05)
    model, tokenizer = (auto.from_pretrained(tmp_path / "out") for auto in (AutoModelForCausalLM, AutoTokenizer))
    output = model.generate(**tokenizer("The long", return_tensors="pt"), max_new_tokens=12)
    assert tokenizer.decode(output[0]).startswith("The long kernel")
    kernels = torch.cat([tensor for name, tensor in weights(tmp_path / "out").items() if name.endswith(".kernel")])
    assert losses(results, "live_taps")[-1] == pytest.approx((kernels.abs() > 0.001).float().mean().item())
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("Step 10/80"))
    assert all(word in line for word in ("loss", "kernel_learning_rate", "grad_norm", "live_taps", "tokens/s", "left"))
    assert Image.open(tmp_path / "out" / "loss.png").format == "PNG"


@pytest.mark.parametrize(
    "path", sorted(set(RECIPES.iterdir()) - {RECIPES / "distil_gpt2.yaml"}), ids=lambda path: path.stem
)
def test_every_recipe_trains_from_its_hub_id_when_shrunk(tmp_path, corpus, path):
    recipe = yaml.safe_load(path.read_text())
    name, config = recipe.get("dataset_name"), recipe.get("dataset_config_name")
    byte_tokenizer().push_to_hub("openai-community/gpt2")
    if name:
        card = f"---\nconfigs:\n- config_name: {config or 'default'}\n  data_files: train.jsonl\n---\n"
        publish_files(name, {"train.jsonl": json_lines(documents(40)).encode(), "README.md": card.encode()})
    shrunk = {flag: value for flag, value in TINY_LM.items() if flag != "tokenizer_name"}
    results = run(tmp_path / "out", shrunk, recipe=path, **({} if name else {"data_dir": corpus}))
    assert (results["streaming"], results["settings"]["model_type"]) == (
        recipe.get("streaming", False),
        recipe["model_type"],
    )
    card = ModelCard.load(tmp_path / "out" / "README.md")
    assert card.data.datasets == (name and [name])
    assert ("hf-longconv" in card.data.tags) == (recipe["model_type"] != "gpt2")
    run_card_snippet(card.text)


@pytest.mark.parametrize(
    ("name", "billions"), [("pile_5b", 5), ("pile_10b", 10), ("pile_15b", 15), ("openwebtext", 100)]
)
def test_recipes_see_the_papers_number_of_tokens(name, billions):
    recipe = yaml.safe_load((RECIPES / f"{name}.yaml").read_text())
    assert recipe["max_steps"] == math.ceil(billions * 1e9 / recipe["global_batch_size"] / recipe["block_size"])


@pytest.mark.parametrize(("kind", "stride"), [("longconv", 16), ("longconv", 1), ("gpt2", 5), ("llama", 7)])
def test_scores_are_those_of_predicting_each_token_alone(tmp_path, kind, stride):
    model, texts = SAVED[kind](), documents(2, most_words=9)
    (tmp_path / "rows.jsonl").write_text(json_lines(texts), encoding="utf-8")
    flags = {"model_name_or_path": saved(tmp_path / "lm", model), "validation_file": tmp_path / "rows.jsonl"}
    results = run(
        tmp_path / "out", {}, **flags, block_size=16, eval_stride=stride, max_steps=0, per_device_eval_batch_size=3
    )

    ids, nats = torch.tensor([token for text in texts for token in (256, *text.encode())]), 0
    by_context = {}
    for target in range(1, len(ids)):
        start = next(start for start in range(0, target, stride) if target - start <= 16)
        nats += (loss := -model(ids[None, start:target]).logits[0, -1].double().log_softmax(0)[ids[target]].item())
        by_context.setdefault(2 ** math.ceil(math.log2(target - start)), []).append(loss)
    assert results["eval_tokens"] == len(ids) - 1
    assert math.log(results["perplexity"]) == pytest.approx(nats / (len(ids) - 1), rel=1e-5)
    assert math.log(results["word_perplexity"]) == pytest.approx(nats / len(" ".join(texts).split()), rel=1e-5)
    assert results["bits_per_byte"] == pytest.approx(nats / math.log(2) / len("".join(texts).encode()), rel=1e-5)
    assert results["eval_loss_by_position"] == [
        {"context": context, "tokens": len(group), "loss": pytest.approx(sum(group) / len(group), rel=1e-5)}
        for context, group in by_context.items()
    ]
    assert (tmp_path / "out" / "loss_by_position.png").read_bytes().startswith(b"\x89PNG")


def test_wikitexts_own_count_takes_each_line_end_for_a_word(tmp_path):
    (tmp_path / "wiki.txt").write_text(" \n = A title = \n \n Two words \n")
    flags = {"model_name_or_path": saved(tmp_path / "lm", SAVED["longconv"]()), "test_file": tmp_path / "wiki.txt"}
    results = run(tmp_path / "out", {}, **flags, block_size=16, max_steps=0)
    assert (results["test_words"], results["test_wikitext_words"]) == (6, 10)
    assert results["test_wikitext_perplexity"] == pytest.approx(results["word_perplexity"] ** 0.6)


@pytest.mark.parametrize("dtype", [None, torch.bfloat16, torch.float16])
def test_the_chunked_loss_has_the_gradients_of_the_whole_one(tmp_path, corpus, monkeypatch, dtype):
    monkeypatch.setattr("hf_longconv.tasks.language.task._LOGITS_A_CHUNK", 257 * 5)
    source = saved(tmp_path / "lm", SAVED["longconv"]())
    task = language_task(LanguageModeling(data_dir=str(corpus), model_name_or_path=str(source), block_size=16), {})
    rows = [task.splits["train"][index] for index in range(3)]
    ids = torch.tensor([tokens.tolist() for tokens, _ in rows])
    with torch.autocast("cpu", dtype, enabled=dtype is not None):
        both = task.loss(task.model, task.collate(rows)), task.model(ids, labels=ids).loss
    chunked, whole = (
        torch.cat([g.flatten() for g in torch.autograd.grad(loss, task.model.parameters())]) for loss in both
    )
    assert both[0].item() == pytest.approx(both[1].item(), rel=2e-3 if dtype else 1e-5)
    assert (chunked - whole).norm() < (3e-2 if dtype else 1e-5) * whole.norm()


def test_many_chunks_in_bfloat16_sum_the_heads_gradient_in_float32(monkeypatch):
    monkeypatch.setattr("hf_longconv.tasks.language.task._LOGITS_A_CHUNK", 20 * 4)
    hidden, weight, targets = (
        1 + torch.randn(4000, 8),
        torch.randn(20, 8).div(9).requires_grad_(),
        torch.randint(3, (4000,)),
    )
    with torch.autocast("cpu", torch.bfloat16):
        (actual,) = torch.autograd.grad(_chunked_losses(hidden, weight, targets).mean(), weight)
    (exact,) = torch.autograd.grad(
        torch.nn.functional.cross_entropy(hidden.double() @ weight.double().T, targets), weight
    )
    assert relative_error(actual, exact) < 3e-3


def test_a_tiny_validation_split_and_an_unused_chat_template_are_warned_of(tmp_path):
    (tmp_path / "text.txt").write_text(("x" * 104 + "\n") * 100 + "The last line.\n")
    with pytest.warns(UserWarning, match="validation data has only 15 tokens.*--validation_split_percentage"):
        run(tmp_path / "out", train_file=tmp_path / "text.txt")
    (tokenizer := byte_tokenizer()).chat_template = "{{ messages }}"
    tokenizer.save_pretrained(tmp_path / "chat")
    (tmp_path / "chat.jsonl").write_text('{"messages": [{"role": "user", "content": "Hello, hello"}]}\n' * 9)
    with pytest.warns(UserWarning, match="not by the chat template"):
        run(tmp_path / "turns", train_file=tmp_path / "chat.jsonl", tokenizer_name=tmp_path / "chat")


def test_the_global_batch_does_not_depend_on_the_passes(tmp_path, corpus):
    flags = {"data_dir": corpus, "max_steps": 4, "logging_steps": 1, "learning_rate": 0.02}
    whole = run(tmp_path / "whole", **flags, per_device_train_batch_size=8)
    split = run(tmp_path / "split", **flags, per_device_train_batch_size=2, activation_checkpointing=True)
    for name in ("loss", "grad_norm"):
        assert losses(split, name) == pytest.approx(losses(whole, name), rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"block_size": 5000}, r"corpus \(train\) has \d+ tokens, fewer than one block"),
        ({"block_size": 5000, "streaming": True}, r"corpus \(train\) has \d+ tokens, fewer than one block"),
        ({"vocab_size": 100}, "257 tokens, and --vocab_size is only 100"),
        ({"hidden_size": "1e9"}, "--hidden_size must be at most 65,536"),
        ({"hidden_size": 60000, "num_hidden_layers": 999}, "parameters, which need .* --hidden_size 60000"),
        ({"vocab_size": "1e12"}, "--vocab_size must be at most"),
        ({"global_batch_size": "1e12"}, "--global_batch_size must be at most"),
        ({"eval_stride": 17}, "would skip tokens"),
        ({"model_type": "gpt2", "squash": 0.1}, "gpt2 model has no `squash`"),
        ({"model_type": "gpt2", "n_positions": 8}, "only 8 positions"),
        ({"bidirectional": True}, "would see its targets"),
        ({"gradient_accumulation_steps": 2}, "left out with --global_batch_size"),
        ({"streaming": True, "max_steps": "none"}, "pass --max_steps"),
    ],
)
def test_bad_settings_are_named(tmp_path, corpus, flags, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", data_dir=corpus, **flags)


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        (tiny_model, {}, "257 tokens, and the vocabulary of .* only 50"),
        (SAVED["longconv"], {"kernel_length": 3}, "another shape, so .*kernel`"),
        (SAVED["longconv"], {"model_type": "gpt2"}, "the saved model's is longconv"),
        (lambda: randomized(BertLMHeadModel(BertConfig(**SIZES))), {}, "not causal"),
    ],
)
def test_a_saved_model_that_does_not_fit_is_refused(tmp_path, corpus, model, flags, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", {}, data_dir=corpus, model_name_or_path=saved(tmp_path / "lm", model()), **flags)


@pytest.mark.parametrize("streaming", [False, True])
def test_a_run_resumes_with_moved_data_but_not_with_other_data_or_another_model(tmp_path, corpus, streaming):
    run(tmp_path / "out", data_dir=corpus, streaming=streaming)
    flags = {"data_dir": corpus.rename(tmp_path / "moved"), "streaming": streaming, "max_steps": 3}
    for change in ({"hidden_size": 8}, {"global_batch_size": 4}, {"model_type": "gpt2"}):
        with pytest.raises(ValueError, match=f"`{next(iter(change))}` was"):
            run(tmp_path / "out", **flags | change)
    assert [entry["step"] for entry in run(tmp_path / "out", **flags)["history"]] == [2, 2, 3, 3]
    shard = tmp_path / "moved" / "train" / "01.jsonl"
    shard.write_bytes(shard.read_bytes().replace(b"long", b"song"))
    with pytest.raises(ValueError, match="`train_data_checksum` was"):
        run(tmp_path / "out", **flags)


@pytest.mark.parametrize("fault", ["loss", "gradient", "validation"])
def test_what_is_not_finite_stops_the_run_and_the_last_good_checkpoint_stays(tmp_path, corpus, monkeypatch, fault):
    flags = {"data_dir": corpus, "save_total_limit": 1}
    run(tmp_path / "out", **flags)
    faults = {
        "loss": ("loss", lambda _, model, batch: model.lm_head.weight.sum() * math.nan),
        "gradient": ("loss", lambda _, model, batch: (model.lm_head.weight * 0).sqrt().sum()),
        "validation": ("measure", lambda *_: ([math.nan], [1])),
    }
    monkeypatch.setattr(f"hf_longconv.tasks.language.task.LanguageTask.{faults[fault][0]}", faults[fault][1])
    with pytest.raises(ValueError, match=f"{fault}.* is nan.*checkpoint-2"):
        run(tmp_path / "out", **flags, max_steps=3)
    assert [path.name for path in tmp_path.glob("out/checkpoint-*")] == ["checkpoint-2"]


def test_a_loss_that_is_not_finite_between_two_reports_is_found_before_the_next_checkpoint(
    tmp_path, corpus, monkeypatch
):
    offsets = iter([0, 0, 0, math.inf, 0, 0])  # which leave the gradients finite, so only that one step shows it
    loss = "hf_longconv.tasks.language.task.LanguageTask.loss"
    monkeypatch.setattr(loss, lambda _, model, batch: model.lm_head.weight.sum() + next(offsets))
    with pytest.raises(ValueError, match=r"loss is inf after step 3.*checkpoint-3"):
        run(tmp_path / "out", data_dir=corpus, max_steps=9, save_steps=3, logging_steps=50, global_batch_size=2)
    assert [path.name for path in tmp_path.glob("out/checkpoint-*")] == ["checkpoint-3"]


GPT2_SCORED = """
    import math, sys, torch
    from transformers import AutoTokenizer, GPT2LMHeadModel
    sys.path.insert(0, sys.argv[1])
    import language_modeling

    name, path = "openai-community/gpt2", sys.argv[2]
    flags = [f"--model_name_or_path={name}", f"--test_file={path}", f"--output_dir={path}.out"]
    ours = language_modeling.main([*flags, "--max_steps=0", "--eval_stride=768", "--per_device_eval_batch_size=2"])

    model, text = GPT2LMHeadModel.from_pretrained(name), open(path, encoding="utf-8").read()
    ids = torch.tensor(AutoTokenizer.from_pretrained(name)("<|endoftext|>" + text)["input_ids"])
    nats, start, done = 0, 0, 0
    while done < len(ids) - 1:
        end = min(start + 1024, len(ids) - 1)
        with torch.no_grad():
            logs = model(ids[None, start:end]).logits[0, done - start :].double().log_softmax(1)
        nats -= logs.gather(1, ids[done + 1 : end + 1, None]).sum().item()
        start, done = start + 768, end
    print(ours["perplexity"], math.exp(nats / done))
"""


@pytest.mark.slow
@pytest.mark.usefixtures("real_hub")
def test_the_real_gpt2s_perplexity_is_that_of_a_plain_loop(tmp_path):
    (tmp_path / "text").write_bytes((RECIPES.parents[2] / "LICENSE").read_bytes() * 2)
    printed = run_python(GPT2_SCORED, RECIPES.parents[1], tmp_path / "text", timeout=1200)
    ours, expected = map(float, printed.split()[-2:])
    assert ours == pytest.approx(expected, rel=1e-5)


def test_results_stay_json_when_a_score_is_infinite(tmp_path):
    (tmp_path / "dna.txt").write_text("ACGT" * 1500)
    results = run(tmp_path / "out", train_file=tmp_path / "dna.txt")
    assert results["word_perplexity"] is results["history"][-1]["eval_word_perplexity"] is None


def test_a_weight_that_a_saved_model_lacks_is_not_made_up(tmp_path, corpus):
    source = saved(tmp_path / "lm", SAVED["longconv"]())
    kept = {name: tensor for name, tensor in weights(source).items() if name != "model.norm.weight"}
    save_file(kept, source / "fewer")
    (source / "fewer").replace(source / "model.safetensors")
    with pytest.raises(ValueError, match=r"needs `model\.norm\.weight`"):
        run(tmp_path / "out", {}, data_dir=corpus, model_name_or_path=source)


@pytest.mark.costly
def test_the_default_blocks_learn_to_recall_and_without_attention_do_not():
    script = """
import sys; sys.path.insert(0, sys.argv[1])
from recall import MODELS, TEST_SEED, accuracy, recall, trained
for name in ("gated-attention", "gated"):
    print(accuracy(trained(MODELS[name], recall, 3e-3, 600, 0)[0], recall, TEST_SEED))
"""
    with_attention, without = map(float, run_python(script, Path(__file__).parents[2] / "benchmarks").split())
    assert with_attention > 95 > 50 > without


@pytest.mark.parametrize(("flags", "layers", "attention"), [([], 5, [3]), (["--attention_layers"], 4, [])])
def test_the_default_model_has_one_more_layer_of_attention(tmp_path, flags, layers, attention):
    (text := tmp_path / "text.txt").write_text("The lamp warns ships away from rocks. " * 40)
    command = ["train", "language_modeling", f"--train_file={text}", "--max_steps=1", f"--output_dir={tmp_path}/out"]
    assert cli.main([*command, f"--validation_file={text}", *flags]) == 0
    config = json.loads((tmp_path / "out" / "config.json").read_text())
    assert (config["num_hidden_layers"], config["attention_layers"]) == (layers, attention)
