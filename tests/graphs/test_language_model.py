import gzip
import itertools
import math
import os
from collections import Counter
from contextlib import ExitStack

import numpy as np
import pytest
from ngrams import arpa_text, log_probability, random_ngrams

import hmmtorch as ht
from hmmtorch.formats.grammars import arpa
from hmmtorch.formats.grammars.arpa import read_arpa
from hmmtorch.graphs import vocabulary
from hmmtorch.graphs.kneser_ney import count_ngrams
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.vocabulary import load_grammar
from hmmtorch.recipes.cli import main


def model_of(table):
    return LanguageModel.from_ngrams(read_arpa([arpa_text(table)], "lm"))


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("order", [1, 2, 4, 7])
def test_every_sentence_gets_the_back_off_formula(order, pruned):
    table = random_ngrams(order, order, "ab")
    # Pruning may leave an n-gram without the one that it begins with.
    table = {gram: own for n, (gram, own) in enumerate(table.items()) if not pruned or len(gram) in (1, order) or n % 3}
    orders = {len(gram) for gram in table}
    model = model_of({gram: own for gram, own in table.items() if set(range(1, len(gram))) <= orders})
    for words in itertools.chain(*(itertools.product("ab", repeat=count) for count in range(8))):
        expected = log_probability(table, ["<s>", *words, "</s>"])
        if expected > -math.inf:
            assert sum(model.log_probabilities(words)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_a_file_read_in_many_pieces_is_the_same_model(tmp_path, monkeypatch, encoding, line_end):
    table = random_ngrams(1, 3, ["é", "b", "c"])
    (tmp_path / "lm").write_bytes(gzip.compress(arpa_text(table).replace("\n", line_end).encode(encoding)))
    monkeypatch.setattr("hmmtorch.formats.text._PIECE_BYTES", 62)
    np.testing.assert_equal(load_grammar(tmp_path / "lm").arrays(), model_of(table).arrays())


def test_a_large_model_is_read_once_and_a_damaged_cache_is_rebuilt(large_arpa, tmp_path, monkeypatch):
    monkeypatch.setenv("HMMTORCH_CACHE", str(tmp_path))
    reads, read = [], vocabulary.read_grammar
    monkeypatch.setattr(vocabulary, "read_grammar", lambda *arguments: reads.append(1) or read(*arguments))
    expected = {name: array.copy() for name, array in load_grammar(large_arpa).arrays().items()}
    [entry] = tmp_path.rglob("*.safetensors")
    whole = entry.read_bytes()
    for count, content in enumerate([whole, whole[:-9], whole[:5000] + b"\7" * 9 + whole[5009:], b""], 1):
        entry.unlink()
        entry.write_bytes(content)
        np.testing.assert_equal(load_grammar(large_arpa).arrays(), expected)
        assert len(reads) == count


def test_a_cut_file_and_one_past_memory_are_refused(large_arpa, tmp_path, monkeypatch):
    whole = large_arpa.read_bytes()
    for content in whole[: len(whole) // 2], whole[:-8], gzip.compress(whole, 1)[:-5]:
        (tmp_path / "lm").write_bytes(content)
        with pytest.raises(ht.InputError, match="cut short"):
            load_grammar(tmp_path / "lm")
    monkeypatch.setattr(arpa, "_BYTES_AN_NGRAM", 10**9)
    with pytest.raises(ht.InputError, match="GB of memory"):
        read_arpa([whole.decode()], "lm")


def test_saved_arrays_that_point_outside_are_refused():
    arrays = model_of(random_ngrams(0, 3, "ab")).arrays()
    for name in "first", "shorter", "word", "target":
        with pytest.raises(ht.InputError, match="damaged"):
            LanguageModel.from_arrays(arrays | {name: arrays[name] + 1000})


def textbook_kneser_ney(sentences, order, size):
    """Chen and Goodman's recursion, from counts kept in dictionaries."""
    marked = [("<s>", *words, "</s>") for words in sentences]
    raw = Counter(s[i : i + n] for s in marked for n in range(1, order + 1) for i in range(len(s) - n + 1))
    preceded = Counter(gram[1:] for gram in raw if len(gram) > 1)
    counts = {g: n if len(g) == order or g[0] == "<s>" else preceded[g] for g, n in raw.items() if g != ("<s>",)}

    def probability(history, word):
        n = Counter(count for gram, count in counts.items() if len(gram) == len(history) + 1)
        discounts = [0, *(k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k] for k in (1, 2, 3))]
        own = {gram[-1]: count for gram, count in counts.items() if gram[:-1] == history}
        lower = probability(history[1:], word) if history else 1 / size
        kept = own.get(word, 0) - discounts[min(own.get(word, 0), 3)]
        return (kept + sum(discounts[min(c, 3)] for c in own.values()) * lower) / sum(own.values()) if own else lower

    return probability


def test_counting_gives_kneser_neys_probabilities_and_the_command_their_perplexity(tmp_path, capsys):
    draw = np.random.default_rng(1)
    text = [[f"w{rank}" for rank in draw.zipf(1.3, draw.integers(1, 9)) % 300] for _ in range(400)]
    model = LanguageModel.from_ngrams(count_ngrams(text[10:], 3))
    probability = textbook_kneser_ney(text[10:], 3, len(model.words) - 1)
    test = [[word for word in words if word in model.words] or ["w1"] for words in text[:10]]
    marked = [("<s>", *words, "</s>") for words in test]
    logs = [math.log(probability(s[max(i - 2, 0) : i], s[i])) for s in marked for i in range(1, len(s))]
    assert [value for words in test for value in model.log_probabilities(words)] == pytest.approx(logs, abs=1e-5)

    for name, sentences in ("train", text[10:]), ("test", test):
        (tmp_path / name).write_text("".join(f"{' '.join(words).capitalize()}.\r\n\r\n" for words in sentences))
    assert main(["lm", str(tmp_path / "train"), "--out", str(tmp_path / "lm.gz")]) == 0
    assert main(["lm", str(tmp_path / "lm.gz"), "--test", str(tmp_path / "test")]) == 0
    assert f"perplexity {math.exp(-np.mean(logs)):.2f} " in capsys.readouterr().out


def test_the_command_reads_the_whole_of_a_pipe(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("hmmtorch.formats.text._PIECE_BYTES", 64)
    text, model = "".join(f"w{n % 7} w{n % 11} w{n % 5}\n" for n in range(100)), tmp_path / "lm"
    (file := tmp_path / "text").write_text(text)
    assert main(["lm", str(file), "--test", str(file), "--out", str(model)]) == 0
    expected = capsys.readouterr().out.replace(str(file), "")
    assert "Counted 300 words" in expected and "over 300 words in 100 sentences" in expected

    with ExitStack() as open_ends:

        def piped(content):
            reading, writing = os.pipe()
            open_ends.callback(os.close, reading)
            with open(writing, "w") as pipe:
                pipe.write(content)
            return f"/dev/fd/{reading}"

        assert main(["lm", piped(text), "--test", test := piped(text), "--out", str(tmp_path / "piped")]) == 0
        assert capsys.readouterr().out.replace(test, "") == expected
        assert (tmp_path / "piped").read_bytes() == model.read_bytes()
        assert main(["lm", piped(model.read_text()[:1000]), "--test", str(file)]) != 0
        assert "a model cannot be read from a pipe" in capsys.readouterr().err
