import re
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from accelerate.state import AcceleratorState
from transformers import AutoModel

from flashbutterfly import long_conv
from hf_longconv import cli
from hf_longconv.hub.card_ownership import is_users
from support import hyenadna
from support.models import assert_close

ROOT = Path(__file__).parents[1]
CARDS = sorted(set(ROOT.glob("model_cards/*.md")) - {ROOT / "model_cards" / "template.md"})
PAGES = {
    str(path.relative_to(ROOT)): path
    for path in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md")), *CARDS]
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def prepare_dna(folder, page):
    """The page's model, its file, and what its commands make of them."""
    hyenadna.publish(hyenadna.write_folder(folder / "theirs", hyenadna.their_weights()))
    (folder / "regions.fasta").write_text("".join(f">{n} {'ab'[n % 2]}\n{'ACgt' * (3 + n)}\n" for n in range(20)))
    for command in re.findall(r"^ *hf-longconv (.* LongSafari/.*)", page.replace("\\\n", ""), re.MULTILINE):
        AcceleratorState._reset_state(reset_partial_state=True)
        assert cli.main(shlex.split(command)) == 0


def run_page(page):
    exec(compile("\n".join(snippets(page)), page, "exec"), names := {"__name__": "__main__"})
    return names


@pytest.mark.filterwarnings("ignore:'pin_memory' argument")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page) and page != "docs/ecosystem.md"])
def test_python_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(PAGES["README.md"], tmp_path)  # as in a clone
    if page in ("README.md", "docs/dna.md"):
        prepare_dna(tmp_path, PAGES[page].read_text(encoding="utf-8"))
    AcceleratorState._reset_state(reset_partial_state=True)
    run_page(page)
    if page == "README.md":
        pushed, saved = (AutoModel.from_pretrained(name) for name in ("user/my-longconv", "my-longconv"))
        assert_close(pushed.embed_tokens.weight, saved.embed_tokens.weight)


def test_the_worked_example_of_tagging_runs(tmp_path, monkeypatch):
    """It runs as typed, but with less data and fewer steps."""
    monkeypatch.chdir(tmp_path)
    shorter = {"train": "--max_steps 1", "generate-data": "--examples 20000", "predict": ""}
    commands = re.findall(r"^hf-longconv (.*)", PAGES["docs/tagging.md"].read_text().replace("\\\n", ""), re.MULTILINE)
    for words in map(shlex.split, commands):
        AcceleratorState._reset_state(reset_partial_state=True)
        assert cli.main(words + shorter[words[0]].split()) == 0
    assert (tmp_path / "found.bed").exists()


def test_the_readmes_commands_run_in_a_clone(tmp_path, monkeypatch):
    """They run as typed, but with less data and fewer steps."""
    monkeypatch.chdir(tmp_path)
    page = Path(shutil.copy(PAGES["README.md"], tmp_path)).read_text(encoding="utf-8")
    assert re.findall(r"^make (\w+)", page, re.MULTILINE) == ["demo", "test"]
    shorter = {"train": "--max_steps 1", "generate-data": "--examples 100", "generate": ""}
    for words in map(shlex.split, re.findall(r"^hf-longconv (.*)", page, re.MULTILINE)):
        AcceleratorState._reset_state(reset_partial_state=True)
        assert cli.main(words + shorter[words[0]].split()) == 0


def test_the_other_libraries_do_what_their_page_says(tmp_path, monkeypatch):
    pytest.importorskip("trl")
    monkeypatch.chdir(tmp_path)
    AcceleratorState._reset_state(reset_partial_state=True)
    page = SimpleNamespace(**run_page("docs/ecosystem.md"))
    assert all(guess["sequence"].startswith("Lo") and "<mask>" not in guess["sequence"] for guess in page.guesses)
    kernel = "layers.0.mixer.value_conv.kernel"
    before = AutoModel.from_pretrained("my-model").get_parameter(kernel)
    for trainer in page.trainers:
        assert 0 < (trainer.model.base_model.get_parameter(kernel) - before).abs().max() < 0.01
    assert page.encoder.max_seq_length == 512
    with torch.no_grad():
        ids = torch.tensor([list(b"a cat")])
        alone, untrained = (AutoModel.from_pretrained(x)(ids)[0].mean(1)[0] for x in ("my-sentences", "my-encoder"))
    assert_close(torch.from_numpy(page.vectors[0]), alone)
    assert not torch.allclose(alone, untrained, atol=1e-3)
    change = page.classifier(page.ids).logits[0, 1] - page.classifier(page.blank).logits[0, 1]
    for attributions in (page.by_layer, page.by_embedding):
        assert attributions.sum().item() == pytest.approx(change.item(), rel=0.01)


@pytest.mark.parametrize(("seqlen", "taps"), [(16, 16), (16, 5), (20, 16), (32, 16), (32, 32)])
def test_the_stand_in_for_flashfftconv_is_circular(seqlen, taps):
    (u, pregate, postgate), k = torch.randn(3, 2, 4, 16), torch.randn(4, taps)
    lags = (torch.arange(16)[:, None] - torch.arange(16)) % seqlen
    matrix = torch.nn.functional.pad(k, (0, seqlen - taps))[:, lags].double()
    expected = (postgate * torch.einsum("hts,bhs->bht", matrix, (pregate * u).double())).float()
    assert_close(run_page("docs/migrating.md")["flash_fft_conv"](seqlen, u, k, pregate, postgate), expected)
    if seqlen >= 16 + taps:
        assert_close(long_conv(u, k, in_gate=pregate, out_gate=postgate), expected)


def test_the_stand_in_for_safari_follows_its_formula():
    u, (k, k_rev), skip, mask = torch.randn(2, 4, 16), torch.randn(2, 4, 16), torch.randn(4), torch.rand(2, 4)
    signal, past, future = (torch.fft.rfft(x.double(), 32) for x in (u, k, k_rev))
    causal, both = (
        (torch.fft.irfft(signal * x)[..., :16] + skip[:, None] * u).float() for x in (past, past + future.conj())
    )
    fftconv = run_page("docs/migrating.md")["fftconv"]
    assert_close(fftconv(u, k, skip, gelu=False), causal)
    assert_close(fftconv(u, k, skip, mask, k_rev=k_rev), torch.nn.functional.gelu(both) * mask[..., None])


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("card", CARDS, ids=lambda path: path.stem)
def test_a_cards_own_figures_are_the_results(card):
    ours = card.read_text(encoding="utf-8").partition("## Our figures")[2].partition("## Limits")[0]
    figures, measured = (
        set(re.findall(r"\d+\.\d+", text)) for text in (ours, PAGES["docs/results.md"].read_text(encoding="utf-8"))
    )
    assert figures
    assert figures <= measured


@pytest.mark.parametrize("task", ["listops", "text", "image", "pathfinder", "pathx"])
def test_the_arenas_scores_are_those_on_the_cards_that_the_runs_wrote(task):
    card = (ROOT / "model_cards" / "lra" / f"{task}.md").read_text(encoding="utf-8")
    assert not is_users(card), "the card has been edited"
    score = 100 * float(re.search(r"\| test_accuracy \| (\S+)", card)[1])
    (row,) = re.findall(rf".*lra/{task}\.md.*", PAGES["docs/results.md"].read_text(encoding="utf-8"))
    assert f"{score:.1f}" in row
