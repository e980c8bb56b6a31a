"""A card's metadata names only what is on the Hub, and passes on the base model and its licence."""

from pathlib import Path

import pytest
import transformers
from huggingface_hub import ModelCard, create_repo, upload_file, upload_folder
from huggingface_hub.errors import HfHubHTTPError

from hf_longconv import LongConvTrainer
from support import hyenadna
from support.models import tiny_model
from support.scripts import TINY_LM, train, write_reviews


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("field", ["datasets: [/home/me/reviews]", "base_model: ./model", "license: BSD"])
def test_the_stand_in_refuses_a_commit_with_bad_metadata(hub, repo_id, monkeypatch, field):
    create_repo(repo_id)
    Path("README.md").write_text(f"---\n{field}\n---\n")
    with pytest.raises(ValueError, match=field.partition(":")[0]):
        upload_folder(repo_id=repo_id, folder_path=".")
    monkeypatch.setattr("huggingface_hub.HfApi._validate_yaml", lambda *_, **__: None)
    with pytest.raises(HfHubHTTPError):
        upload_folder(repo_id=repo_id, folder_path=".")
    assert not hub.files(repo_id)


@pytest.mark.parametrize("task", ["classification", "language_modeling"])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_local_folder_is_no_data_set_of_the_hub(tmp_path, hub, repo_id, task, is_absolute):
    (folder := tmp_path / "reviews" if is_absolute else Path("reviews")).mkdir()
    write_reviews(folder / "train.csv", 60)
    flags = {
        "push_to_hub": True,
        "hub_model_id": repo_id,
        "max_steps": 1,
        **(TINY_LM if task != "classification" else {}),
    }
    train(task, tmp_path / "out", dataset_name=folder, **flags)
    card = ModelCard.load(repo_id)
    assert (card.data.datasets, card.data.eval_results) == (None, None)
    assert "| Data | reviews |" in card.text
    assert "model.safetensors" in hub.files(repo_id)


def test_fine_tuned_models_name_their_base_and_its_licence(tmp_path, repo_id):
    base = hyenadna.publish(hyenadna.write_folder(tmp_path / "theirs", hyenadna.their_weights()), f"{repo_id}-base")
    upload_file(path_or_fileobj=b"---\nlicense: cc-by-nc-4.0\n---\n", path_in_repo="README.md", repo_id=base)
    Path("a.fa").write_text("".join(f">{n} {'ab'[n % 2]}\n{'ACGT' * n}A\n" for n in range(20)))
    train("classification", tmp_path / "first", model_name_or_path=base, train_file="a.fa", max_steps=1)
    train("classification", tmp_path / "second", model_name_or_path="first", train_file="a.fa", max_steps=1)
    transformers.AutoModel.from_pretrained(base).push_to_hub(repo_id)
    again = transformers.AutoModel.from_pretrained(repo_id)
    arguments = transformers.TrainingArguments("third", use_cpu=True, hub_model_id=repo_id)
    LongConvTrainer(again, arguments).create_model_card()
    for card in map(ModelCard.load, (repo_id, *(Path(name, "README.md") for name in ("first", "second", "third")))):
        assert (card.data.base_model, card.data.license) == (base, "cc-by-nc-4.0")
        assert f"It started from {base}, whose licence is cc-by-nc-4.0." in card.text
    LongConvTrainer(again, arguments).create_model_card(license="mit")
    assert ModelCard.load(Path("third/README.md")).data.license == "mit"


def test_a_fresh_model_has_no_base(repo_id):
    tiny_model().push_to_hub(repo_id)
    card = ModelCard.load(repo_id)
    assert (card.data.base_model, card.data.license, "started from" in card.text) == (None, None, False)
    assert '"transformers>=4.57"' in card.text


def test_a_checkpoints_code_names_the_transformers_that_it_needs(monkeypatch):
    tiny_model().save_pretrained("model")
    monkeypatch.setattr("transformers.__version__", "4.56.2")
    with pytest.raises(ImportError, match=r"needs Transformers 4\.57 or later, not 4\.56\.2"):
        exec(Path("model/compat_longconv.py").read_text())
