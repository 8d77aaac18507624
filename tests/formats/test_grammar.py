import contextlib
import gzip
import itertools
import math
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from damage import damaged
from htk_tools import needs_htk, run_htk
from hypothesis import given, settings
from hypothesis import strategies as st
from languages import assert_well_formed, sentences

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.arpa import NgramModel
from hmmtorch.formats.grammars.read import grammar_format, read_grammar
from hmmtorch.formats.grammars.slf import write_slf
from hmmtorch.graphs.backoff import ngram_network

HPARSE = "/* a comment */ $side = left | right;\n( go%x $side [ \\(now\\) ] )"
JSGF = """#JSGF V1.0;
grammar org.robot; // a comment
/** <not> = a rule; */
<side> = /3/ left {L} | /1.0f/ "hard right" {R\\}} | /0/ never;
public <move> = go <robot.side> <NULL>;
public <rest> = stop | wait <VOID>;
"""
SLF = """VERSION=1.0
SUBLAT=side
N=2 L=2
J=0 S=0 E=1 W=left l=-1
J=1 S=0 E=1 WORD="hard right" language=-2 a=-50
.
base=10
NODES=3 LINKS=2 # a comment
I=0 W=go
I=1 L=side
I=2 W=!NULL
J=0 S=0 E=1 l=-1
J=1 S=1 E=2
"""
ARPA = """A comment that names \\data\\
\\data\\
ngram 1=3
ngram 2=1

\\1-grams:
-99 <s> -0.5
-0.3 </s>
-0.3 caf\\303\\251 0

\\2-grams:
-0.1 <s> caf\\303\\251
\\end\\
"""
WORDS = "# commands\n(noise)\ngo left\n\nstop\ngo\n<s>\n"
SAMPLES = {"HParse": HPARSE, "JSGF": JSGF, "SLF": SLF, "ARPA": ARPA, "word list": WORDS}


def grammar_of(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "grammar")).write_bytes(text.encode())
        return read_grammar(path)


def language(text, max_words=4):
    network = grammar_of(text)
    assert_well_formed(network)
    return sentences(network, max_words)


def test_the_content_names_the_format():
    assert [grammar_format(text) for text in SAMPLES.values()] == list(SAMPLES)


def test_each_notation_gives_its_sentences_and_weights():
    assert language(HPARSE) == dict.fromkeys(["go left", "go right", "go left (now)", "go right (now)"], 0)
    assert language(JSGF) == pytest.approx({"go left": math.log(0.75), "go hard right": math.log(0.25), "stop": 0})
    assert language(SLF) == pytest.approx({"go left": -1 - math.log(10), "go hard right": -2 - math.log(10)})
    assert language(WORDS) == dict.fromkeys(["(noise)", "go left", "stop", "go"], 0)
    assert language("base=0\nN=2 L=1\nJ=0 S=0 E=1 W=a l=0.5") == pytest.approx({"a": math.log(0.5)})


def test_an_arpa_model_survives_gzip(tmp_path):
    (tmp_path / "lm").write_bytes(gzip.compress(ARPA.encode("utf-16")))
    model = read_grammar(tmp_path / "lm")
    assert model.vocabulary == ["<s>", "</s>", "café"]
    assert model.ngrams[1].words.tolist() == [[0, 2]]
    np.testing.assert_allclose(np.exp(model.ngrams[0].log_prob), [0, 10**-0.3, 10**-0.3])
    np.testing.assert_allclose(np.exp(model.ngrams[0].log_backoff), [10**-0.5, 1, 1])


def test_jsgf_may_declare_its_encoding(tmp_path):
    (tmp_path / "g").write_bytes("#JSGF V1.0 ISO8859-1 fr;\ngrammar g;\npublic <a> = café;".encode("latin-1"))
    assert read_grammar(tmp_path / "g").vocabulary == ["café"]


def test_a_binary_language_model_is_refused_by_name(tmp_path):
    (tmp_path / "lm").write_bytes(b"Trie Language Model\x03\0\0\xff")
    with pytest.raises(InputError, match="binary language models"):
        read_grammar(tmp_path / "lm")


def test_right_recursion_is_a_loop():
    assert set(language("public <a> = x [y <b>];\n<b> = z | <a>;", 5)) == {
        "x",
        "x y z",
        "x y x",
        "x y x y z",
        "x y x y x",
    }


def test_a_weighted_loop_that_may_be_empty_keeps_the_best_weights():
    found = language("public <a> = (/1/ x | /3/ <NULL>)+ y;", 3)
    assert found == pytest.approx({"y": math.log(3 / 4), "x y": math.log(1 / 4), "x x y": math.log(1 / 16)})


def test_a_network_survives_slf(tmp_path):
    write_slf(tmp_path / "net", grammar_of(SLF))
    assert sentences(read_grammar(tmp_path / "net")) == pytest.approx(language(SLF), abs=1e-5)


def combined(inner):
    """The same expression in HParse's notation, in JSGF and as a regular expression."""
    forms = [
        ("{} {}", "{} {}", "{}{}"),
        ("( {} | {} )", "({} | {})", "(?:{}|{})"),
        ("[ {} ]", "[{}]", "(?:{})?"),
        ("< {} >", "({})+", "(?:{})+"),
        ("{{ {} }}", "({})*", "(?:{})*"),
    ]
    return st.builds(lambda form, a, b: tuple(map(str.format, form, a, b)), st.sampled_from(forms), inner, inner)


expressions = st.recursive(st.sampled_from([(word,) * 3 for word in "abc"]), combined, max_leaves=10)


@given(expressions)
def test_a_grammar_allows_what_its_regular_expression_matches(forms):
    candidates = (words for n in range(5) for words in itertools.product("abc", repeat=n))
    expected = {" ".join(words): 0 for words in candidates if re.fullmatch(forms[2], "".join(words))}
    assert language(f"$x = {forms[0]};\n( $x )") == expected
    assert language(f"public <x> = {forms[1]};") == expected


@needs_htk
@given(expressions)
def test_hparse_allows_the_same_sentences(tmp_path, forms):
    text = f"$x = {forms[0]};\n( begin $x end )"
    (tmp_path / "grammar").write_text(text)
    run_htk("HParse", "grammar", "net", cwd=tmp_path)
    assert language(text, 6) == sentences(read_grammar(tmp_path / "net"), 6)


def test_the_word_loop_is_the_one_that_hparse_made(data_root):
    ours, htk = (sentences(read_grammar(data_root / "htk/decode" / name), 3) for name in ("loop.gram", "loop.slf"))
    assert ours == htk
    assert len(ours) == 101


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("# only a comment", "no path"),
        ("$a = x;\n( $b )", r"line 2: \$b is not defined"),
        ("$a = x\n$b = y;\n( $a )", 'line 2: expected ";"'),
        ("( a [ b )", r'close the "\["'),
        ("( << a-b+c >> )", "context-dependent loops"),
        ("(" * 5000 + "a" + ")" * 5000, "limit of 100"),
        ("".join(f"$r{n} = $r{n + 1};\n" for n in range(2000)) + "$r2000 = a; ( $r0 )", "limit of 300"),
        ("".join(f"$r{n} = $r{n + 1} $r{n + 1};\n" for n in range(60)) + "$r60 = a; ( $r0 )", "expands past"),
        ("public <a> = <a> x | x;", "right recursion"),
        ("public <a> = x <a> y | x;", "right recursion"),
        ("<a> = x;", "no rule is public"),
        ("public <a> = /2/ x | y;", "every alternative"),
        ("#JSGF V1.0;\nimport <other.*>;\npublic <a> = b;", "line 2: the grammar other is not there"),
        ('<?xml version="1.0"?>', "SRGS"),
        ("N=999999999 L=1", "limit"),
        ("SUBLAT=a start=0 end=1\nN=9 L=0\n.\nN=499999 L=0", "line 4.*expands past"),
        ("N=2 L=1\n" + "a=b " * 3000, "line 2.*limit"),
        (ARPA.replace("1=3", "1=1"), "declares 1 1-grams, but more"),
        ("N=3 L=1\nJ=0 S=0 E=1 W=a", "start is unclear"),
        ("N=3 L=4\nJ=0 S=0 E=1\nJ=1 S=1 E=1 l=1\nJ=2 S=1 E=2 W=a\nJ=3 S=1 E=2", "gains weight"),
        (SLF.rsplit("J=1", 1)[0], "cut short"),
        (ARPA.replace("2=1", "2=999999999999"), "over the limit"),
        (ARPA.replace("2=1", "2=2"), "line 11.*declares 2"),
        (ARPA.replace("-0.1 <s>", "-0.1 tea"), 'line 12: "tea"'),
        (ARPA.replace("-0.3 </s>", "nan </s>"), "line 8"),
        (ARPA.replace("\\end\\", ""), "cut short"),
    ],
    ids=lambda value: value[:24],
)
def test_a_faulty_grammar_is_refused_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        grammar_of(text)


@pytest.mark.parametrize(
    ("piece", "count", "limit"), [(b"\n", 7, "6,000,000 lines"), (b"a ", 6, "characters"), (b"abcd", 51, "unpacks")]
)
def test_a_small_gzip_file_cannot_unpack_without_bound(tmp_path, piece, count, limit):
    (tmp_path / "g").write_bytes(gzip.compress(piece * 1_000_000) * count)
    with pytest.raises(InputError, match=limit):
        read_grammar(tmp_path / "g")


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=100)
@given(st.data())
def test_a_damaged_grammar_is_read_or_refused(name, data):
    with contextlib.suppress(InputError):
        grammar = grammar_of(data.draw(damaged(SAMPLES[name])))
        if isinstance(grammar, NgramModel):
            assert all((table.log_prob < 0.01).all() for table in grammar.ngrams)
            grammar = ngram_network(grammar)
        assert_well_formed(grammar)
        assert np.isfinite(grammar.log_weight).all()
