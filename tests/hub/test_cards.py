import pytest
from huggingface_hub import ModelCard, create_branch, create_repo, upload_file
from transformers import AutoModelForCausalLM, Trainer, TrainingArguments

from hf_longconv import LongConvTrainer
from hf_longconv.data.byte_level import ByteBlocks, byte_tokenizer
from support.model_checks import run_card_snippet, with_lora
from support.models import tiny_model

USERS_CARD = b"---\r\nlicense: mit  # my choice\r\n---\r\n# Mine\r\n"


def make_trainer(folder, repo_id, model=None, trainer_class=LongConvTrainer, **options):
    blocks = ByteBlocks(b"Long convolutions. " * 8, 16)
    arguments = TrainingArguments(folder, max_steps=2, use_cpu=True, hub_model_id=repo_id, **options)
    model = model or tiny_model(vocab_size=257)
    return trainer_class(model, arguments, train_dataset=blocks, eval_dataset=blocks, processing_class=byte_tokenizer())


def put_card(repo_id, content, **options):
    create_repo(repo_id, exist_ok=True)
    upload_file(path_or_fileobj=content, path_in_repo="README.md", repo_id=repo_id, **options)


def test_trainer_pushes_the_runs_data_and_metrics(tmp_path, repo_id, capsys):
    trainer = make_trainer(tmp_path, repo_id, learning_rate=0.0123)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    trainer.push_to_hub()
    assert f"{before:.6g}" not in ModelCard.load(repo_id).text
    loss = trainer.evaluate()["eval_loss"]
    trainer.push_to_hub(dataset="My notes", dataset_tags="user/notes", license="mit")
    trainer.model.push_to_hub(repo_id)  # it knows nothing of the run, and must not drop it
    card = ModelCard.load(repo_id)
    assert (card.data.license, card.data.datasets, card.data.pipeline_tag) == ("mit", ["user/notes"], "text-generation")
    assert [(result.metric_type, result.metric_value) for result in card.data.eval_results] == [("eval_loss", loss)]
    assert all(fact in card.text for fact in ("My notes", "0.0123", f"{loss:.6g}", "kernel_learning_rate"))
    run_card_snippet(card.text)
    assert "generated_text" in capsys.readouterr().out


def test_the_card_of_a_best_model_has_its_metrics(tmp_path):
    options = {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 1, "load_best_model_at_end": True}
    trainer = make_trainer(
        tmp_path, None, learning_rate=0.01, greater_is_better=True, metric_for_best_model="loss", **options
    )
    trainer.train()
    trainer.create_model_card()
    assert trainer.state.best_global_step == 1
    assert f"| eval_loss | {trainer.state.best_metric:.6g} |" in (tmp_path / "README.md").read_text()


def test_stock_trainer_pushes_a_model_that_loads(tmp_path, hub, repo_id):
    trainer = make_trainer(tmp_path, repo_id, trainer_class=Trainer)
    trainer.push_to_hub()
    assert "modeling_hf_longconv.py" in hub.files(repo_id)
    assert type(AutoModelForCausalLM.from_pretrained(repo_id)) is type(trainer.model)


def test_pushes_during_training_carry_the_code_and_a_card(tmp_path, hub, repo_id):
    make_trainer(tmp_path, repo_id, push_to_hub=True, save_steps=1).train()
    assert {"modeling_hf_longconv.py", "mixers_longconv.py", "README.md", "model.safetensors"} <= hub.files(
        repo_id
    ).keys()


def test_users_text_stays_text(tmp_path):
    text = "a: b\n---\n# [x](y) | <img src=z> {{ 1 + 1 }} ```"
    make_trainer(tmp_path, None).create_model_card(model_name=text, tags=[text], dataset=text, license=text)
    card = ModelCard.load(tmp_path / "README.md")
    assert card.data.license == text
    assert text in card.data.tags
    assert card.text.count(r"a: b --- \# \[x\](y) \| \<img src=z\> {{ 1 + 1 }} \`\`\`") == 2


PUSHES = {
    "model": lambda folder, repo_id: tiny_model().push_to_hub(repo_id),
    "save": lambda folder, repo_id: tiny_model().save_pretrained(folder, push_to_hub=True, repo_id=repo_id),
    "trainer": lambda folder, repo_id: make_trainer(folder, repo_id).push_to_hub(),
    "training": lambda folder, repo_id: make_trainer(folder, repo_id, push_to_hub=True, save_steps=1).train(),
    "adapter": lambda folder, repo_id: make_trainer(folder, repo_id, with_lora(tiny_model(), ["q_proj"])).push_to_hub(),
}


@pytest.mark.parametrize("push", PUSHES)
def test_a_users_card_on_the_hub_is_kept(tmp_path, hub, repo_id, push):
    put_card(repo_id, USERS_CARD)
    PUSHES[push](tmp_path, repo_id)
    assert len(hub.files(repo_id)) > 1
    assert hub.files(repo_id)["README.md"] == USERS_CARD


@pytest.mark.parametrize("push", ["save", "trainer", "training"])
def test_a_users_card_in_the_folder_is_kept_and_pushed(tmp_path, hub, repo_id, push):
    (tmp_path / "README.md").write_bytes(USERS_CARD)
    PUSHES[push](tmp_path, repo_id)
    assert (tmp_path / "README.md").read_bytes() == hub.files(repo_id)["README.md"] == USERS_CARD


@pytest.mark.parametrize("push", ["model", "trainer"])
def test_a_generated_card_is_replaced_until_it_is_edited(tmp_path, hub, repo_id, push):
    byte_tokenizer().push_to_hub(repo_id)  # brings Transformers' empty form
    tiny_model(hidden_size=22).push_to_hub(repo_id)
    assert b"| hidden_size | 22 |" in hub.files(repo_id)["README.md"]
    PUSHES[push](tmp_path, repo_id)
    edited = hub.files(repo_id)["README.md"].replace(b"| hidden_size | 16 |", b"| hidden_size | small |")
    put_card(repo_id, edited)
    PUSHES[push](tmp_path, repo_id)
    assert b"small" in edited
    assert hub.files(repo_id)["README.md"] == edited


def test_the_empty_form_is_the_users_once_it_has_their_licence(hub, repo_id):
    byte_tokenizer().push_to_hub(repo_id)
    licensed = hub.files(repo_id)["README.md"].replace(b"---\n", b"---\nlicense: mit\n", 1)
    put_card(repo_id, licensed)
    tiny_model().push_to_hub(repo_id)
    assert hub.files(repo_id)["README.md"] == licensed


def test_a_users_card_on_a_branch_is_kept(tmp_path, hub, repo_id):
    tiny_model().push_to_hub(repo_id)
    create_branch(repo_id, branch="next")
    put_card(repo_id, USERS_CARD, revision="next")
    tiny_model().push_to_hub(repo_id, revision="next")
    make_trainer(tmp_path, repo_id).push_to_hub(revision="next")
    assert hub.files(repo_id, "next")["README.md"] == USERS_CARD


def test_tags_that_the_user_asks_for_are_added_to_their_card(repo_id):
    put_card(repo_id, USERS_CARD)
    tiny_model().push_to_hub(repo_id, tags=["dna"])
    card = ModelCard.load(repo_id)
    assert (card.data.tags, card.data.license, card.text.strip()) == (["dna"], "mit", "# Mine")


def test_results_stay_with_their_weights_through_later_pushes(tmp_path, repo_id):
    tiny_model(vocab_size=257).push_to_hub(f"{repo_id}-base")
    trainer = make_trainer(tmp_path, repo_id, AutoModelForCausalLM.from_pretrained(f"{repo_id}-base"), push_to_hub=True)
    trainer.evaluate()
    trainer.push_to_hub(dataset="My notes")
    trainer.save_model()
    trainer.model.push_to_hub(repo_id, tags=["dna"])
    card = ModelCard.load(repo_id)
    assert all(fact in str(card) for fact in ("My notes", "eval_loss", "- dna", f"base_model: {repo_id}-base"))
    tiny_model(vocab_size=257).push_to_hub(repo_id)
    assert "eval_loss" not in ModelCard.load(repo_id).text
