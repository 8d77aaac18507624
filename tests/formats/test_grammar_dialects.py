"""Grammars and language models as other toolkits leave them."""

import gzip

import pytest

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.formats.grammars.read import read_grammar

ARPA = "\\data\\\nngram 1=3\n\n\\1-grams:\n-99\t<s>\n-0.5\t</s>\n-0.25\t{}\n\n\\end\\\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    return folder / next(iter(files))


@pytest.mark.parametrize("word", ["no\u00a0!", "\u3000", "a\u2009b", "x\u0085y"])
def test_only_ascii_white_space_parts_the_fields_of_arpa(tmp_path, word):
    assert read_grammar(write(tmp_path, {"lm": ARPA.format(word)})).vocabulary == ["<s>", "</s>", word]


@pytest.mark.parametrize("head", ["iARPA\n\n", "qARPA 3 256 256 256\n\n"])
def test_irstlms_own_formats_are_refused(tmp_path, head):
    (tmp_path / "lm.gz").write_bytes(gzip.compress((head + ARPA.format("go")).encode()))
    with pytest.raises(InputError, match="compile-lm"):
        read_grammar(tmp_path / "lm.gz")


def test_a_keywords_threshold_is_reported(tmp_path):
    with pytest.warns(InputWarning, match="3 keyword threshold"):
        grammar = read_grammar(write(tmp_path, {"k": "seven /1e-20/\nnine two/1.0/\ngo :1.5 #0.35\nstop\n"}))
    assert sorted(grammar.vocabulary) == ["go", "nine", "seven", "stop", "two"]


@pytest.mark.parametrize(
    ("head", "use", "file"),
    [
        ("import <digits.d>;", "<d>", "digits.gram"),
        ("import <digits.*>;", "<digits.d>", "Digits.jsgf"),
        ("import <org.digits.d>;", "<d>", "org/digits.gram"),
        ("", "<org.digits.d>", "org.digits.gram"),
    ],
)
def test_jsgf_imports_rules_whose_own_names_stay_apart(tmp_path, head, use, file):
    files = {"main.gram": f"#JSGF V1.0;\ngrammar main;\n{head}\npublic <s> = <x> {use};\n<x> = dial;"}
    files[file] = "#JSGF V1.0;\ngrammar digits;\nimport <main.s>;\npublic <d> = one | <x>;\n<x> = two;\n<y> = no;"
    assert sorted(read_grammar(write(tmp_path, files)).vocabulary) == ["dial", "one", "two"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("import <a.*>; public <s> = <hidden>;", "private"),
        ("import <a.*>; import <b.*>; public <s> = <d>;", "a and b"),
        ("import <a.*>; public <s> = <none>;", "not defined"),
        ("import <../a.d>; public <s> = <d>;", "not there"),
    ],
)
def test_a_faulty_import_is_named(tmp_path, body, cause):
    others = {f"{name}.gram": f"grammar {name}; public <d> = one; <hidden> = two;" for name in "ab"}
    with pytest.raises(InputError, match=cause):
        read_grammar(write(tmp_path, {"main.gram": f"#JSGF V1.0;\n{body}", **others}))
