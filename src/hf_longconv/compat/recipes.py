"""Works out the recipe of a stopped run whose checkpoint does not hold one, as none of the first releases did."""

from typing import Any

from hf_longconv.training.recipes import Recipe

# A recipe whose length has changed: (its present steps, its former global batch) -> its former steps.
_FORMER_STEPS = {("190735", 32): 3_051_758}
_BYTE_TOKENS = 257
_ADDED_SINCE = ("embedding_dropout", "linear_path", "mirror_windows", "sample_series", "butterfly_learning_rate")


def former_choices(settings: dict[str, Any]) -> dict[str, Any]:
    """The config's fields under which today's default recipe is of the kind that the run with these `settings` had."""
    is_classifier = "token_dropout" in settings
    return {"pooling": "sublinear"} if is_classifier else {}  # all texts got the model of weighted words


def former_recipe(today: Recipe, settings: dict[str, Any]) -> Recipe:
    """Today's recipe, with the values that the run's `settings` recorded. They lack its length, which is today's."""
    recipe = {
        name: settings.get(name, value) for name, value in today.items() if name in settings or name not in _ADDED_SINCE
    }
    if "sample_series" in today:  # a row held every series
        recipe["per_device_train_batch_size"] = 32 if "context_length" in today else 16
    if "pad_vocab_size_multiple" in today and settings["vocab_size"] % int(today["pad_vocab_size_multiple"]):
        del recipe["pad_vocab_size_multiple"]
    if today.get("tokenizer_name") == "bytes" and "block_size" in today and settings["vocab_size"] != _BYTE_TOKENS:
        recipe["tokenizer_name"] = "bpe"  # much DNA got that
    if steps := _FORMER_STEPS.get((str(today.get("max_steps")), settings["global_batch_size"])):
        recipe["max_steps"] = steps
    return recipe
