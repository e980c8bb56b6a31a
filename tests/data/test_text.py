import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from transformers import AutoTokenizer

from hf_longconv.data.byte_level import ByteBlocks, byte_tokenizer
from hf_longconv.data.text_files import read_text

TEXT = "Déjà vu, “twice”.\n\nSecond line\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_marked_files_read_as_the_clean_one(tmp_path, encoding, line_end):
    path = tmp_path / "text.txt"
    path.write_bytes(("\ufeff" + TEXT.replace("\n", line_end)).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("encoding", "message"), [("cp1252", "line 3: byte 0xe9 is not valid utf-8"), ("utf-16-le", "--encoding")]
)
def test_unmarked_encoding_is_never_guessed(tmp_path, encoding, message):
    path = tmp_path / "text.txt"
    for text in ("one\ntwo\n" + TEXT, *(["plain"] if "16" in encoding else [])):
        path.write_bytes(text.encode(encoding))
        with pytest.raises(ValueError, match=message):
            read_text(path)
        assert read_text(path, encoding) == text
    with pytest.raises(ValueError, match="'utf-9' is not a text encoding"):
        read_text(path, "utf-9")


@pytest.fixture(scope="module")
def reloaded_tokenizer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokenizer")
    byte_tokenizer().save_pretrained(folder)
    return AutoTokenizer.from_pretrained(folder)


@given(st.text())
@example(" a , b 's <|endoftext|>\r\n")
def test_token_ids_are_the_bytes(reloaded_tokenizer, text):
    ids = reloaded_tokenizer(text).input_ids
    assert ids == list(text.encode())
    assert reloaded_tokenizer.decode(ids) == text


def test_blocks_are_whole():
    assert [bytes(block["labels"].tolist()) for block in ByteBlocks(b"abcdefg", 3)] == [b"abc", b"def"]
    assert [bytes(block["labels"].tolist()) for block in ByteBlocks(b"abcdefg", 4, stride=2)] == [b"abcd", b"cdef"]
