"""How bytes become text: by a byte-order mark, as UTF-8, or in the encoding that is named. Nothing is guessed."""

import gzip

import pytest

from hmmtorch.errors import InputError
from hmmtorch.formats.text import read_text, text_pieces

TEXT = "".join(f"café {number}\n" for number in range(40))


@pytest.fixture(params=["whole", "in pieces", "gzipped"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr("hmmtorch.formats.text._PIECE_BYTES", 30)

    def read(data, encoding=None):
        (path := tmp_path / "a.txt").write_bytes(gzip.compress(data) if request.param == "gzipped" else data)
        return read_text(path, encoding) if request.param == "whole" else "".join(text_pieces(path, encoding))

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_mark_names_the_encoding_whatever_else_is_named(read, encoding, line_end):
    data = ("\ufeff" + TEXT.replace("\n", line_end)).encode(encoding)
    assert read(data) == read(data, "cp1252") == TEXT


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", [TEXT, "only ASCII\n", "中文\n"])
def test_utf_16_without_a_mark_is_read_only_if_it_is_named(read, encoding, text):
    for named in None, "cp1252":
        with pytest.raises(InputError, match=r"a\.txt: .*UTF-16 without a byte-order mark.*--encoding"):
            read(text.encode(encoding), named)
    assert read(text.encode(encoding), encoding) == text


def test_a_named_encoding_does_not_spoil_a_file_in_utf_8(read):
    assert read(TEXT.encode("cp1252"), "cp1252") == read(TEXT.encode(), "cp1252") == TEXT


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_a_stray_byte_far_into_a_file_is_refused_with_its_line(read, mark):
    with pytest.raises(InputError, match="line 41: is not UTF-8"):
        read((mark + TEXT).encode() + b"caf\xe9\n")


def test_an_empty_file_is_empty_text(read):
    assert read(b"") == ""
