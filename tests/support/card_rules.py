"""What the Hub checks in a card's metadata, as its error messages show. Its lists of licences are longer than ours."""

import re

import yaml

NAME = r"(?!.*(--|\.\.))\w([\w.-]{0,94}\w)?"
LICENCES = {"apache-2.0", "bsd-3-clause", "cc-by-4.0", "cc-by-nc-4.0", "cc-by-sa-4.0", "gpl-3.0", "mit", "other"}


def listed(value):
    return value if isinstance(value, list) else [] if value is None else [value]


def card_errors(card):
    header = re.match(r"(?s)---\r?\n(.*?)\n---", card)
    try:
        data = yaml.safe_load(header[1] if header else "") or {}
    except yaml.YAMLError as error:
        return [str(error)]
    results = [result for entry in listed(data.get("model-index")) for result in entry.get("results", ())]
    ids = {field: listed(data.get(field)) for field in ("datasets", "base_model")}
    ids["dataset.type"] = [result.get("dataset", {}).get("type") for result in results if "dataset" in result]
    errors = [
        f'"{field}" with value "{name}" is not valid. Use an id from the Hub'
        for field, names in ids.items()
        for name in names
        if not (isinstance(name, str) and re.fullmatch(f"({NAME}/)?{NAME}", name, re.ASCII))
    ]
    errors += [f'"license" {name} is not a known one' for name in listed(data.get("license")) if name not in LICENCES]
    errors += [
        f'"language" {name} is no ISO code'
        for name in listed(data.get("language"))
        if not re.fullmatch("[a-z]{2,3}|code|multilingual", str(name))
    ]
    errors += ['"tags" must be strings' for tag in listed(data.get("tags")) if not isinstance(tag, str)]
    for result in results:
        errors += [f'"{part}" is required' for part in ("task", "dataset", "metrics") if part not in result]
        errors += [
            '"metrics" need a type and a value' for x in result.get("metrics", ()) if not {"type", "value"} <= x.keys()
        ]
    return errors
