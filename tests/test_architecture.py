"""The rules of CONTRIBUTING.md: who imports whom, what is imported when, and how the package is extended."""

import ast
import graphlib
import re
import shutil
import sys
import traceback
from pathlib import Path

import numpy
import pytest

import flashbutterfly
import hf_longconv
from support.models import tiny_model, tokens
from support.processes import run_python
from support.scripts import write_reviews

PACKAGE = Path(hf_longconv.__file__).parent
GUIDE = (Path(__file__).parents[1] / "CONTRIBUTING.md").read_text(encoding="utf-8")
FOLDERS = re.findall(r"`(?:src/hf_longconv/)?(\w+)/`", "".join(re.findall(r"^\| `src/hf_longconv/.*?\|", GUIDE, re.M)))


def test_the_guide_lists_every_folder():
    assert set(FOLDERS) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_from_those_below_it(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        if path.parent == PACKAGE / "compat" / "training":  # old names of modules from anywhere
            continue
        nodes = (node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom))
        names = [f"{node.module}.{alias.name}".split(".") for node in nodes for alias in node.names]
        imported = {name[1] for name in names if name[0] == "hf_longconv"}
        public = hf_longconv.__all__ if folder == "commands" else ()
        assert imported <= {*FOLDERS[FOLDERS.index(folder) :], "transformers_internals", "versions", *public}, path


def test_no_modules_import_each_other():
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for root in (PACKAGE, Path(flashbutterfly.__file__).parent)
        for path in root.rglob("*.py")
    }
    graph = graphlib.TopologicalSorter()
    for module, path in paths.items():
        graph.add(module)
        for node in (node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)):
            source = f"{module.rpartition('.')[0]}.{node.module}" if node.level else node.module
            names = (f"{source}.{alias.name}" for alias in node.names)
            graph.add(module, *({name if name in paths else source for name in names} - {module}))
    assert set(graph.static_order()) >= paths.keys()


@pytest.mark.parametrize("is_fast", [True, False])
def test_a_training_pass_runs_few_files(is_fast):
    model, ids, run, on_the_way = tiny_model().train(), tokens(2, 9), set(), set()

    def note(frame, event, _):
        run.add(frame.f_code.co_filename)
        if event == "call" and frame.f_code is flashbutterfly.long_conv.__code__:
            on_the_way.update(entry.filename for entry in traceback.extract_stack(frame))

    with hf_longconv.use_fast_paths(is_fast):
        sys.setprofile(note)
        try:
            model(ids, ids > 0, labels=ids, use_cache=is_fast).loss.backward()
        finally:
            sys.setprofile(None)
    run, on_the_way = ({Path(x).stem for x in files if Path(x).is_relative_to(PACKAGE)} for files in (run, on_the_way))
    assert len(run) <= 10
    assert on_the_way == {"modeling_longconv", "overlay", "convolution_longconv", *["mixers_longconv"] * (not is_fast)}


def test_other_models_keep_transformers_own_pipelines():
    source = """
        import transformers
        from transformers.pipelines import PIPELINE_REGISTRY
        classes = lambda: [entry["impl"] for entry in PIPELINE_REGISTRY.supported_tasks.values()]
        before = classes()
        import hf_longconv
        assert classes() == before
        hf_longconv.LongConvConfig()
        theirs = transformers.GPT2LMHeadModel(transformers.GPT2Config(n_embd=12, n_layer=1))
        print(type(transformers.pipeline("text-generation", theirs, tokenizer=hf_longconv.byte_tokenizer())).__name__)
    """
    assert run_python(source).strip() == "TextGenerationPipeline"


def test_loading_a_model_imports_none_of_the_commands_dependencies(tmp_path):
    tiny_model().save_pretrained(tmp_path)
    source = """
        import sys, hf_longconv, transformers
        transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])
        print([name for name in ("datasets", "matplotlib", "hf_longconv.training") if name in sys.modules])
    """
    assert run_python(source, tmp_path).strip() == "[]"


@pytest.mark.parametrize(
    ("command", "problem"),
    [
        (
            "train classification --train_file rows.csv --output_dir out --label_column_name kind",
            "no column named 'kind'",
        ),
        ("train classification --train_file rows.csv --output_dir out --hiden_size 8", "Did you mean `hidden_size`"),
        ("train language_modeling --train_file rows.csv --output_dir out --text_column_name body", "named 'body'"),
        ("train forecasting --train_file absent.csv --output_dir out", "absent.csv does not exist"),
        ("train tagging --train_file rows.csv --output_dir out --label_column_name kind", "no column named 'kind'"),
        ("train fmri --train_file absent --output_dir out", "absent does not exist"),
        ("embed model absent.csv --output out.npy", "absent.csv does not exist"),
        ("predict model rows.csv --text_column_name body", "named 'body'"),
    ],
)
def test_a_wrong_flag_file_or_column_is_reported_before_torch_is_imported(tmp_path, command, problem):
    write_reviews(tmp_path / "rows.csv", 4)
    hf_longconv.byte_tokenizer().save_pretrained(tmp_path / "model")
    source = """
        import sys
        from hf_longconv_launcher import main
        sys.stderr = sys.stdout
        assert main(sys.argv[1:]) == 1
        assert not {"torch", "transformers", "datasets"} & sys.modules.keys()
    """
    assert problem in run_python(source, *command.split(), cwd=tmp_path)


def test_a_new_modality_and_a_new_mixer_need_only_what_the_guide_shows(tmp_path):
    package = shutil.copytree(PACKAGE, tmp_path / "src" / "hf_longconv")
    modality, mixer = re.findall(r"```py\n(.*?)```", GUIDE, re.S)
    (package / "modalities/curve.py").write_text(modality)
    registry = (package / "modalities/__init__.py").read_text().replace('"image":', '"curve": Curves, "image":')
    (package / "modalities/__init__.py").write_text(f"from hf_longconv.modalities.curve import Curves\n{registry}")
    with (package / "models/mixers_longconv.py").open("a") as file:
        file.write(f'{mixer}MIXERS["ungated"] = Ungated\n')
    for number in range(60):
        (folder := tmp_path / "curves" / ["down", "up"][number % 2]).mkdir(parents=True, exist_ok=True)
        numpy.save(folder / f"{number}.npy", numpy.linspace(0, number % 2 - 0.5, 10 + number % 7))
    source = """
        import sys, torch
        from hf_longconv import LongConvConfig, LongConvForCausalLM, cli
        flags = "--task curve --train_file curves --block_type ungated --num_hidden_layers 1 --max_steps 20"
        assert cli.main(["train", "classification", *flags.split(), "--output_dir", "model"]) == 0
        assert cli.main("predict model curves --output predicted.csv".split()) == 0
        assert cli.main("embed model curves --output vectors.npy".split()) == 0
        config = LongConvConfig(block_type="ungated", vocab_size=9, hidden_size=8, num_hidden_layers=2)
        model, ids = LongConvForCausalLM(config).eval(), torch.arange(8)[None]
        model.save_pretrained("theirs")
        from theirs.modeling_longconv import LongConvForCausalLM as Copy
        last = model(ids[:, 7:], cache=model(ids[:, :7]).cache).logits
        torch.testing.assert_close(last, Copy.from_pretrained("theirs")(ids).logits[:, 7:])
    """
    run_python(source, cwd=tmp_path, env={"PYTHONPATH": str(package.parent)})
    rows = [line.split(",") for line in (tmp_path / "predicted.csv").read_text().splitlines()[1:]]
    assert [prediction for _, prediction, *_ in rows] == ["down"] * 30 + ["up"] * 30
    assert numpy.load(tmp_path / "vectors.npy").shape == (60, 32)
