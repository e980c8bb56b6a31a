import gzip
import logging

import pytest
import torch
import transformers
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from transformers import AutoModel, AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer, pipeline

import classification
import hf_longconv
import language_modeling
from hf_longconv import cli
from support.hyenadna import LENGTH, by_formula, publish, their_weights, write_folder
from support.models import assert_close, reference_file
from support.numerics import relative_error
from support.scripts import run_script

IDS = torch.randint(7, 12, (2, 40), generator=torch.Generator().manual_seed(0))
CLASSIFIER = {"architectures": ["HyenaDNAForSequenceClassification"], "id2label": {0: "intron", 1: "exon"}}


@pytest.fixture(autouse=True)
def _no_prompt(monkeypatch):
    monkeypatch.setattr("builtins.input", lambda *_: pytest.fail("the user was asked"))


@pytest.fixture
def weights():
    return their_weights()


@pytest.fixture
def source(tmp_path, weights, repo_id):
    return publish(write_folder(tmp_path / "theirs", weights), repo_id)


def load_quietly(auto_class, source, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    model, report = auto_class.from_pretrained(source, output_loading_info=True)
    assert not any(report.values())
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    return model


@pytest.mark.parametrize(
    ("name", "auto_class"),
    [("hyenadna", AutoModelForCausalLM), ("hyenadna_classifier", AutoModelForSequenceClassification)],
)
def test_outputs_are_the_authors(name, auto_class, caplog, monkeypatch):
    expected = load_file(reference_file(f"{name}.expected.safetensors"))
    source = publish(reference_file(name), f"LongSafari/{name}-tiny-1k-seqlen-hf")
    output = load_quietly(auto_class, source, caplog, monkeypatch)(expected["input_ids"], output_hidden_states=True)
    assert_close((output.logits, output.hidden_states[-1]), (expected["logits"], expected["last_hidden_state"]))
    tokenizer = AutoTokenizer.from_pretrained(source)
    assert tokenizer(tokenizer.batch_decode(expected["input_ids"][:, :-1])).input_ids == expected["input_ids"].tolist()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("trained_positions", [False, True])
@pytest.mark.parametrize("loader", [AutoModelForCausalLM, hf_longconv.LongConvForCausalLM])
def test_a_language_model_loads_and_saves_as_ours(tmp_path, loader, trained_positions, caplog, monkeypatch):
    weights = their_weights(trained_positions=trained_positions)
    model = load_quietly(loader, write_folder(tmp_path / "theirs", weights), caplog, monkeypatch)
    assert_close(model(IDS).logits, by_formula(weights, IDS) @ weights["lm_head.weight"].T)
    model.save_pretrained(tmp_path / "ours")
    names = " ".join(load_file(tmp_path / "ours" / "model.safetensors"))
    assert ("backbone" in names, "features" in names) == (False, trained_positions)
    again = load_quietly(loader, tmp_path / "ours", caplog, monkeypatch)
    assert torch.equal(again(IDS).logits, model(IDS).logits)
    options = {"max_new_tokens": LENGTH, "min_new_tokens": LENGTH}
    assert torch.equal(tokens := again.generate(IDS, **options), model.generate(IDS, **options, use_cache=False))
    assert tokens.max() < 12


@pytest.mark.parametrize("layout", [{}, {"prefix": "backbone.", "head": None}])
def test_the_body_loads_from_a_language_model_or_a_bare_pickle(tmp_path, layout, caplog, monkeypatch):
    weights = their_weights(**layout)
    (write_folder(tmp_path, weights) / "model.safetensors").unlink()
    repeated = {name.replace("1.freq", f"{n}.freq"): x for name, x in weights.items() for n in (3, 5) if "freq" in name}
    torch.save(weights | repeated, tmp_path / "pytorch_model.bin")
    (states,) = load_quietly(AutoModel, tmp_path, caplog, monkeypatch)(IDS).values()  # and no cache
    assert_close(states, by_formula(weights, IDS))


def test_a_fine_tuned_classifier_reads_the_last_token_that_is_not_padding(tmp_path, caplog, monkeypatch):
    weights = their_weights(head=("score.weight", 2))
    model = load_quietly(
        AutoModelForSequenceClassification, write_folder(tmp_path, weights, **CLASSIFIER), caplog, monkeypatch
    )
    expected = by_formula(weights, IDS)[:, -1] @ weights["score.weight"].T
    left, right = (torch.nn.functional.pad(IDS, sides, value=4) for sides in ((3, 0), (0, 3)))
    assert_close((model(left, left != 4).logits, model(right).logits), (expected, expected))
    assert_close(model(left).logits, by_formula(weights, left)[:, -1] @ weights["score.weight"].T)  # theirs leaks
    assert pipeline("text-classification", str(tmp_path))("ACGT")[0]["label"] in ("intron", "exon")


@pytest.mark.parametrize(
    ("head", "options", "fresh"),
    [
        ("SequenceClassification", {"num_labels": 3}, {"weight"}),
        ("TokenClassification", {}, {"weight", "bias"}),
        ("MaskedLM", {"bidirectional": True}, {"future_weight"}),
    ],
)
def test_other_heads_get_the_whole_body(source, weights, head, options, fresh):
    auto_class = getattr(transformers, f"AutoModelFor{head}")
    model, report = auto_class.from_pretrained(source, **options, output_loading_info=True)
    assert {name.rpartition(".")[2] for name in report["missing_keys"]} == fresh
    for layer in model.model.layers if head == "MaskedLM" else ():
        assert 0.01 < layer.mixer.long_conv.future_weight.std() < 0.03
        layer.mixer.long_conv.future_weight.data.zero_()
    assert_close(model(IDS, output_hidden_states=True).hidden_states[-1], by_formula(weights, IDS))


def test_in_bfloat16_the_filter_stays_in_float32(source, weights):
    model = AutoModel.from_pretrained(source, dtype=torch.bfloat16)
    assert torch.equal(
        *(own.layers[0].mixer.long_conv.kernels()[0] for own in (model, AutoModel.from_pretrained(source)))
    )
    assert model(IDS)[0].dtype == torch.bfloat16


def test_the_tokenizer_is_theirs_with_a_mask_and_saves_with_no_code(source, tmp_path):
    AutoTokenizer.from_pretrained(source).save_pretrained(tmp_path / "again")
    for tokenizer in map(AutoTokenizer.from_pretrained, (source, tmp_path / "again")):
        batch = tokenizer(["ACGTNaR", "[MASK]"], padding=True)
        assert batch.input_ids == [[7, 8, 9, 10, 11, 6, 6, 1], [4] * 6 + [3, 1]]
        assert batch.attention_mask[1] == [0] * 6 + [1, 1]
        assert (tokenizer.decode([7, 8, 1]), tokenizer.model_max_length, len(tokenizer)) == ("AC[SEP]", LENGTH, 12)


def test_pipelines_and_the_plot(source, weights, tmp_path):
    features = pipeline("feature-extraction", source)("ACG", return_tensors=True)
    assert_close(features, by_formula(weights, torch.tensor([[7, 8, 9, 1]])))
    assert cli.main(["plot", source, "--output", str(tmp_path / "kernels.png")]) == 0


def test_their_own_code_runs_on_request_and_only_then(source):
    assert AutoModelForCausalLM.from_pretrained(source, trust_remote_code=True) == "their model"
    assert AutoTokenizer.from_pretrained(source, trust_remote_code=True) == "their tokenizer"
    assert type(AutoModelForCausalLM.from_pretrained(source)) is hf_longconv.LongConvForCausalLM
    assert AutoTokenizer.from_pretrained(source)("A").input_ids == [7, 1]


@pytest.mark.parametrize("field", [{"hyena_order": 3}, {"emb_dim": 33}, {"hyena_dropout": 0.1}, {"train_freq": False}])
def test_what_is_not_implemented_is_refused_by_name(tmp_path, weights, field):
    with pytest.raises(ValueError, match=f"`{next(iter(field))}` is"):
        AutoModel.from_pretrained(write_folder(tmp_path, weights, **field))


def test_an_override_may_have_their_name(tmp_path, weights):
    model = AutoModel.from_pretrained(
        write_folder(tmp_path, weights, hyena_dropout=0.1), hyena_dropout=0, embed_dropout=0.3
    )
    assert model.config.embedding_dropout == 0.3


def test_the_classifier_learns_alike_from_fasta_and_from_a_soft_masked_column(tmp_path, source):
    rows = [("ACGTN"[row % 5] * 9 + "GA"[row % 2] * 5, "ab"[row % 2]) for row in range(40)]
    fasta = "".join(f">id{n} {label}\r\n{text[:6].lower()}\r\n{text[6:]}\r\n" for n, (text, label) in enumerate(rows))
    (tmp_path / "rows.fa.gz").write_bytes(gzip.compress(fasta.encode()))
    (tmp_path / "rows.csv").write_text(
        "sequence,label\n" + "".join(f"{x.lower().replace('n', 'r')},{y}\n" for x, y in rows)
    )
    flags = {"model_name_or_path": source, "max_steps": 30, "learning_rate": 0.02}
    first, second = (
        run_script(classification, tmp_path / f"out-{name}", train_file=tmp_path / f"rows.{name}", **flags)
        for name in ("fa.gz", "csv")
    )
    assert (first["eval_accuracy"], first["eval_loss"]) == (1, second["eval_loss"])
    assert pipeline("text-classification", str(tmp_path / "out-csv"))("cccccccccaaaaa")[0]["label"] == "b"


def test_the_language_script_scores_and_trains_on_fasta(tmp_path, source, weights):
    (tmp_path / "two.fasta").write_text(">one\nACgt\nNy\n>two\nTT\n")
    flags = {"model_name_or_path": source, "block_size": 64}
    results = run_script(language_modeling, tmp_path / "scores", **flags, test_file=tmp_path / "two.fasta", max_steps=0)
    ids = torch.tensor([1, 7, 8, 9, 10, 11, 11, 1, 10, 10])
    logits = by_formula(weights, ids[None, :-1])[0] @ weights["lm_head.weight"].T
    assert results["test_loss"] == pytest.approx(torch.nn.functional.cross_entropy(logits, ids[1:]).item(), rel=1e-4)
    (tmp_path / "chromosome.fa").write_text(">chr1\n" + ("ACGT" * 16 + "\n") * 160)
    results = run_script(language_modeling, tmp_path / "out", **flags, train_file=tmp_path / "chromosome.fa")
    assert (results["train_tokens"], results["eval_tokens"]) == (9216, 1024)


def test_trained_weights_give_the_authors_states(caplog, monkeypatch):
    expected = load_file(reference_file("hyenadna_trained.expected.safetensors"))
    model = load_quietly(AutoModel, reference_file("hyenadna_trained"), caplog, monkeypatch)
    for gradients in (True, False):  # whole, and in pieces
        with torch.set_grad_enabled(gradients):
            assert relative_error(model(expected["input_ids"])[0], expected["last_hidden_state"]) < 1e-5


@pytest.mark.parametrize("trained_positions", [False, True])
@pytest.mark.parametrize("route", ["config", "saved config", "no config.json", "state dict", "adapter"])
def test_the_body_is_loaded_by_every_route(tmp_path, route, trained_positions):
    weights = their_weights(trained_positions=trained_positions)
    folder, kind = write_folder(tmp_path / "theirs", weights), hf_longconv.LongConvForCausalLM
    first = kind.from_pretrained(folder)
    first.config.save_pretrained(tmp_path / "config")
    if route == "adapter":
        get_peft_model(first, LoraConfig(target_modules=["in_proj"])).save_pretrained(tmp_path / "adapter")
    if route == "no config.json":
        (folder / "config.json").unlink()
        first.generation_config.save_pretrained(folder)
    source, options = {
        "saved config": (folder, {"config": tmp_path / "config"}),
        "state dict": (None, {"config": first.config, "state_dict": weights}),
        "adapter": (tmp_path / "adapter", {}),
    }.get(route, (folder, {"config": first.config}))
    model = kind.from_pretrained(source, **options)
    assert_close(model(IDS).logits, by_formula(weights, IDS) @ weights["lm_head.weight"].T)


@pytest.mark.parametrize("resizing", [None, {}, {"pad_to_multiple_of": 8}], ids=["none", "exact", "padded"])
def test_added_tokens_are_generated_and_the_rows_after_them_are_not(source, tmp_path, resizing):
    model = AutoModelForCausalLM.from_pretrained(source)
    model.generation_config.suppress_tokens.append(5)
    if resizing is None:
        model(ids := torch.tensor([[7, 12, 13]]), labels=ids)
    else:
        model.resize_token_embeddings(14, **resizing)
    model.save_pretrained(tmp_path / "grown")
    options = {"max_new_tokens": 1, "output_scores": True, "return_dict_in_generate": True}
    (scores,) = AutoModelForCausalLM.from_pretrained(tmp_path / "grown").generate(IDS, **options).scores
    assert scores[0].isfinite().nonzero().flatten().tolist() == [token for token in range(14) if token != 5]


def test_the_pipeline_continues_a_prompt_with_no_end_of_text(source, tmp_path):
    pipeline("text-generation", source).save_pretrained(tmp_path / "again")
    for name in (source, str(tmp_path / "again")):
        pipe, options = pipeline("text-generation", name), {"max_new_tokens": 5, "do_sample": False}
        expected = pipe.model.generate(torch.tensor([[7, 8, 9]]), **options)[0].tolist()
        assert pipe("ACG", return_tensors=True, **options)[0]["generated_token_ids"] == expected
        asked = pipe("ACG", return_tensors=True, add_special_tokens=True, **options)
        assert asked[0]["generated_token_ids"][:4] == [7, 8, 9, 1]


@pytest.mark.parametrize("task", ["feature-extraction", "text-classification", "text-generation"])
def test_lower_case_in_a_pipeline_gets_a_warning(source, tmp_path, task, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    pipeline(task, source).save_pretrained(tmp_path / "again")
    for name in (source, str(tmp_path / "again")):
        pipe, options = pipeline(task, name), {"max_new_tokens": 1} if task == "text-generation" else {}
        for text, warns in (("ACGT", False), ("acgt", True)):
            caplog.clear()
            pipe(text, **options)
            assert ("lower-case" in caplog.text) == warns


def test_a_banned_base_stays_banned_and_an_adapters_head_may_generate_added_tokens(source):
    model = AutoModelForCausalLM.from_pretrained(source)
    model.generation_config.suppress_tokens.insert(0, 11)
    for trained, banned in ((IDS, [11, 12, 13, 14, 15]), (torch.tensor([[7, 12]]), [11, 13, 14, 15])):
        model.train()(trained)  # with label smoothing, `Trainer` keeps the labels
        assert model.generation_config.suppress_tokens == [11, 12, 13, 14, 15]
        output = model.generate(IDS, max_new_tokens=1, output_scores=True, return_dict_in_generate=True)
        assert output.scores[0][0].isinf().nonzero().flatten().tolist() == banned
    get_peft_model(model, LoraConfig(target_modules=["in_proj"], modules_to_save=["lm_head"]))
    assert model.generation_config.suppress_tokens == [11]
