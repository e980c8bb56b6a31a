"""`public_interface.txt` is a promise: lines may be added to it, and a line may only gain optional arguments."""

import argparse
import dataclasses
import importlib
import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import transformers

from hf_longconv import cli, transformers_internals
from support.processes import run_python

make_api = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_api.py")))
COMMANDS = [
    "bench",
    "demo",
    "kernel-repo",
    "convert",
    "plot",
    "generate-data listops",
    "generate-data pathfinder",
    "generate-data genes",
    "generate-data circuit",
    "train tagging",
    "env",
    "predict",
    "embed",
    "generate",
    "recipes",
]
SCRIPTS = ["language_modeling", "classification", "forecasting", "fmri"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def declared_fields(config):
    """Leaves out the fields that only Transformers declares."""
    bases = filter(make_api.is_from_package, config.__mro__)
    names = {name for base in bases for name in inspect.get_annotations(base)}
    return [field for field in dataclasses.fields(config) if field.name in names]


def describe(name, value):
    if not inspect.isclass(value):
        yield name + (signature(value) if callable(value) else f" = {value!r}")
    elif issubclass(value, transformers.PreTrainedConfig):
        yield f"{name}.model_type = {value.model_type!r}"
        yield from (f"{name}.{x.name} = {x.default!r}" for x in declared_fields(value))
    else:
        yield name
        for method in ("__init__", "forward"):
            if getattr(getattr(value, method, None), "__module__", "").startswith("hf_longconv"):
                yield f"{name}.{method}{signature(getattr(value, method))}"


def flags(main, *arguments):
    """All that are accepted, though the help leaves out those that the task has no use for."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as show, pytest.raises(SystemExit):
        main([*arguments, "--help"])
    return sorted(
        {action.option_strings[0] for action in show.call_args.args[0]._actions if action.option_strings} - {"-h"}
    )


def interface():
    lines = [line for name, value in make_api.public_values() for line in describe(name, value)]
    lines += [" ".join(["hf-longconv", command, *flags(cli.main, *command.split())]) for command in COMMANDS]
    return lines + [" ".join([f"{script}.py", *flags(importlib.import_module(script).main)]) for script in SCRIPTS]


def test_names_signatures_fields_and_flags_are_as_promised():
    assert sorted(interface()) == sorted(Path(__file__).with_name("public_interface.txt").read_text().splitlines())


def test_the_pages_tables_list_every_name():
    tables = make_api.PAGE.read_text(encoding="utf-8").partition(make_api.MARKER)[0]
    assert [name for name, _ in make_api.public_values() if f"`{name.partition('.')[2]}`" not in tables] == []


def test_the_reference_is_up_to_date():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.page(), "run `python docs/make_api.py`"


def undescribed(function, *documented):
    """The arguments of `function` that none of the `documented` objects' docstrings describes."""
    described = {name.lstrip("*") for value in documented for name in make_api.described(value)}
    return inspect.signature(function).parameters.keys() - described - {"self"}


@pytest.mark.parametrize("name", [name for name, value in make_api.public_values() if callable(value)])
def test_every_argument_and_field_is_described(name):
    value = dict(make_api.public_values())[name]
    assert value.__doc__
    bases = list(filter(make_api.is_from_package, getattr(value, "__mro__", ())))
    if not inspect.isclass(value):
        assert not undescribed(value, value)
    elif issubclass(value, transformers.PreTrainedConfig):
        described = {field for base in bases for field in make_api.described(base)}
        assert {field.name for field in declared_fields(value)} <= described
    else:
        for method in filter(make_api.is_from_package, (value.__init__, getattr(value, "forward", None))):
            assert not undescribed(method, method, *bases)


def test_the_butterfly_product_comes_with_a_bare_import():
    run_python("import flashbutterfly; flashbutterfly.butterfly.block_product")


def test_transformers_private_names_are_imported_in_one_module():
    documented = "activations dynamic_module_utils image_transforms initialization modeling_outputs pipelines utils"
    allowed = {"transformers", *(f"transformers.{module}" for module in documented.split())}
    for path in Path(cli.__file__).parent.rglob("*.py"):
        modules = set(re.findall(r"from (transformers\S*) import", path.read_text(encoding="utf-8")))
        assert modules <= allowed or path.name == "transformers_internals.py", path


@pytest.mark.parametrize("name", ["core_model_loading.WeightRenaming", "trainer.Trainer._push_from_checkpoint"])
def test_a_private_name_that_is_gone_is_reported_with_the_remedy(monkeypatch, name):
    monkeypatch.delattr(f"transformers.{name}")
    with pytest.raises(ImportError, match=f"{name.rpartition('.')[2]}.*pip install transformers=="):
        runpy.run_path(transformers_internals.__file__)["trainer_internals"]()
