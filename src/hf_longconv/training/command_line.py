"""Reads the command line of `hf-longconv train` and of the example scripts: a recipe, and flags that override it."""

import argparse
import contextlib
import dataclasses
import difflib
import itertools
import re
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from hf_longconv.common.errors import explain
from hf_longconv.common.flags import Flag, add_flags, flags_of
from hf_longconv.common.options import check_limits
from hf_longconv.training.model_flags import declared_field_names, model_flags
from hf_longconv.training.recipes import STAGES, read_recipe

_USAGE = "%(prog)s [--recipe RECIPE] [--field value]... --output_dir DIR"
_FLAG = re.compile(r"^--([\w-]+)")
_RECIPE_HELP = "a YAML file of these same fields, or the name of one of ours; with none, `train` chooses from the data"
_RECIPE_FLAG = Flag("recipe", Path, None, "data", {"help": _RECIPE_HELP})
_HUB_DATA = {"dataset_name", "dataset_config_name"}
_LOCAL_DATA = {"data_dir", "train_file", "validation_file", "test_file"}
_STEP_SIZES = {"global_batch_size", "gradient_accumulation_steps"}


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Turns an exception into an exit with its message, and no traceback."""
    try:
        yield
    except Exception as error:
        raise SystemExit(f"{Path(sys.argv[0]).name}: error: {explain(error)}") from error
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes from the last checkpoint.", file=sys.stderr)
        raise SystemExit(130) from None


class CommandLine:
    """The flags of a training run, which override those of a recipe.

    Args:
        option_types: Dataclasses whose fields are the flags, besides those of the model's config.
        task: The folder of built-in recipes that `--recipe` may name.
        first: The flags that the help shows first.
        hidden: Flags that are accepted, and left out of the help.
    """

    def __init__(
        self,
        option_types: Sequence[Any],
        argv: Sequence[str] | None,
        task: str | None = None,
        first: Sequence[str] = (),
        hidden: Sequence[str] = (),
        **parser_options: Any,
    ) -> None:
        self._option_types, self._parser_options = option_types, parser_options
        self._first, self._hidden = first, hidden
        words = sys.argv[1:] if argv is None else argv
        self._argv = [_FLAG.sub(lambda flag: f"--{flag[1].replace('-', '_')}", word) for word in words]
        self.wants_help = not {"-h", "--help"}.isdisjoint(self._argv)
        self.given = [flag[1] for flag in map(_FLAG.match, self._argv) if flag and flag[1] != "help"]
        early = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        early.add_argument("--recipe", type=Path)
        self.recipe_path = early.parse_known_args(self._argv)[0].recipe
        self.recipe = {} if self.recipe_path is None else read_recipe(self.recipe_path, task)
        # A stage keeps the changes of those before it.
        self.earlier_stages = list(itertools.accumulate(self.recipe.pop(STAGES, []), _changed))
        self.implied: dict[str, str] = {}  # values for flags that neither the user nor a recipe sets

    def read(self, config_classes: Sequence[Any] | None, recipe: dict[str, Any] | None = None) -> tuple[Any, ...]:
        """Returns an instance of each option type, and then a dict of the config's fields that were set.

        With no `config_classes`, only the names of those fields are checked, which needs no heavy import.
        """
        recipe = self.recipe if recipe is None else recipe
        of_model = model_flags(config_classes) if config_classes else []
        values = self._values(config_classes, of_model, self.implied | recipe)
        rows = values["global_batch_size"] if config_classes and "global_batch_size" in recipe else None
        if rows and "per_device_train_batch_size" in self.given and values["per_device_train_batch_size"] > rows:
            name = self.recipe_path or "the recipe"
            warnings.warn(f"{name} has {rows} rows a step; for more, raise --global_batch_size too", stacklevel=2)
        fields = {flag.name: values[flag.name] for flag in of_model if flag.name in values}
        check_limits(fields)
        options = (kind(**{x.name: values[x.name] for x in dataclasses.fields(kind)}) for kind in self._option_types)
        return *options, fields

    def read_stages(
        self, config_classes: Sequence[Any] | None, recipe: dict[str, Any], earlier: Sequence[dict[str, Any]]
    ) -> list[tuple[Any, ...]]:
        """Returns what `read` does for each of the `earlier` stages' changes to `recipe`, and then for `recipe`."""
        stages, last = [], self.read(config_classes, recipe)
        for number, changes in enumerate(earlier, 1):
            try:
                stages.append(self.read(config_classes, _changed(recipe, changes)))
            except ValueError as error:
                raise ValueError(f"in stage {number}, {error}") from error
        return [*stages, last]

    def unchecked(self) -> argparse.Namespace:
        """The values of the option types' flags, before their own checks."""
        return argparse.Namespace(**self._values(None, [], self.recipe))

    def _values(
        self, config_classes: Sequence[Any] | None, of_model: Sequence[Flag], recipe: dict[str, Any]
    ) -> dict[str, Any]:
        flags = [flag for kind in self._option_types for flag in flags_of(kind, getattr(kind, "title", "data"))]
        known = {flag.name for flag in (*flags, *of_model)} | (set() if config_classes else declared_field_names())
        _refuse_unknown(self.given, {"recipe", *known}, "the command line")
        _refuse_unknown(recipe, known, str(self.recipe_path or "the recipe"))
        parser = argparse.ArgumentParser(usage=_USAGE, allow_abbrev=False, **self._parser_options)
        fixed = set.intersection(*(set(getattr(kind, "fixed_fields", ())) for kind in config_classes or [None]))
        add_flags(parser, [_RECIPE_FLAG, *flags, *of_model], self._first, {*self._hidden, *fixed})
        words = [*_as_flags(_overridden(recipe, self.given)), *self._argv]
        return vars(parser.parse_args(words) if config_classes else parser.parse_known_args(words)[0])

    def not_overridden(self, recipe: dict[str, Any]) -> list[str]:
        """The part of `recipe` that takes effect, as flags."""
        kept = _overridden(recipe, self.given)
        return list(_as_flags({name: value for name, value in kept.items() if name not in self.given}))


def parse(
    description: str | None,
    option_types: Sequence[Any],
    config_classes: Sequence[Any],
    argv: Sequence[str] | None = None,
) -> tuple[Any, ...]:
    """Reads a script's command line in one call: see `CommandLine.read`."""
    line = CommandLine(option_types, argv, description=description)
    if line.earlier_stages:
        raise ValueError(f"{line.recipe_path} has `{STAGES}`, which only `hf-longconv train` runs")
    return line.read(config_classes)


def _changed(recipe: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The recipe with a stage's `changes`, which override it as flags do."""
    return _overridden(recipe, changes) | changes


def _overridden(recipe: dict[str, Any], given: Collection[str]) -> dict[str, Any]:
    """The recipe without the fields that a `given` flag of another name replaces."""
    recipe = dict(recipe)

    if _LOCAL_DATA.intersection(given):  # the user's files replace the Hub data set that a recipe names
        recipe = {name: value for name, value in recipe.items() if name not in _HUB_DATA}
    elif "dataset_name" in given:
        recipe = {name: value for name, value in recipe.items() if name not in _HUB_DATA | _LOCAL_DATA}
    if "num_train_epochs" in given:
        recipe.pop("max_steps", None)
    if "learning_rate" in given:  # the recipe's rate for Butterfly matrices suits only its own
        recipe.pop("butterfly_learning_rate", None)
    if _STEP_SIZES.intersection(given):
        recipe = {name: value for name, value in recipe.items() if name not in _STEP_SIZES}
    if "model_name_or_path" in given:  # a saved model has its vocabulary
        recipe.pop("pad_vocab_size_multiple", None)
    return recipe


def _as_flags(recipe: dict[str, Any]) -> Iterator[str]:
    for name, value in recipe.items():
        yield from [f"--{name}", *value] if isinstance(value, list) else [f"--{name}={value or 'none'}"]


def _refuse_unknown(names: Collection[str], known: Collection[str], place: str) -> None:
    for name in names:
        if name not in known:
            advice = "".join(f" Did you mean `{close}`?" for close in difflib.get_close_matches(name, list(known), 1))
            raise ValueError(f"{place} sets `{name}`, which is not a field.{advice}")
