import csv
import gzip
import io
import json

import pyarrow
import pytest
from pyarrow import parquet

from hf_longconv.data.tables import read_table

ROWS = [['"Naïve", he said; twice', "good"], ["two\nlines\tand \x85 a \u2028 break", "bad"], ["NA", "good"]]


def delimited(delimiter=",", header=("text", "label")):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([header, *ROWS])
    return text.getvalue()


def json_lines():
    return "\n\n".join(json.dumps({"Label": label, "text": text}, ensure_ascii=False) for text, label in ROWS)


def read(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return [row.values for row in read_table(tmp_path / "table", ["text", "label"], **options)]


FORMS = {
    "commas": delimited(),
    "semicolons": delimited(";"),
    "tabs": delimited("\t"),
    "letter case": delimited(header=(" Text", "LABEL ")),
    "title and blank rows": "My reviews, 2024\r\n\r\n" + delimited() + ",\r\n\r\n",
    "excel's hint": "sep=;\r\n" + delimited(";"),
    "repeated header": "text,label\r\n" + delimited(),
    "mark": delimited().encode("utf-8-sig"),
    "utf-16": delimited("\t").encode("utf-16"),
    "json lines": json_lines(),
    "json lines in utf-16": json_lines().encode("utf-16"),
    "gzip": gzip.compress(json_lines().encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == ROWS


def test_parquet(tmp_path):
    parquet.write_table(
        pyarrow.table(dict(zip(["TEXT", "label"], zip(*ROWS, strict=True), strict=True))), file := io.BytesIO()
    )
    assert read(tmp_path, file.getvalue()) == ROWS


def test_quotes_are_text_in_a_tsv_file_that_does_not_use_them(tmp_path):
    assert read(tmp_path, 'text\tlabel\n"Great\t1\nsaid no one"\t0\t\n') == [['"Great', "1"], ['said no one"', "0"]]


def test_a_long_document_and_a_named_code_page(tmp_path):
    text = "é" * 200_000
    assert read(tmp_path, f"text,label\n{text},1".encode("cp1252"), encoding="cp1252") == [[text, "1"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("review;label\na;1", "no column named 'text'.*'review', 'label'"),
        ("text,Text,label\na,b,1", "more than one column"),
        ("text,label\na,1\nb, and c,0", "line 3 has 3 fields"),
        ('text,label\na,1\n"b,0\nc,1', "line 3: a quote"),
        ("text,label\né,1".encode("cp1252"), "line 2.*--encoding"),
        ('{"text": "a", "label": 1}\n{"text": "b"', "line 2 is not a whole JSON"),
        ('{"text": "a", "label": 1}\n{"text": "b"}', "line 2 has no column named 'label'"),
        ('[{"text": "a", "label": 1}]', "JSON array"),
        (FORMS["gzip"][:-9], "truncated"),
        (b"PAR1 and no more", "not a whole Parquet"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"table.*{message}"):
        read(tmp_path, content)


def test_a_quoted_tab_stays_in_its_field(tmp_path):
    assert read(tmp_path, 'text\tlabel\n"a\tb"\t1\n') == [["a\tb", "1"]]
