import itertools
import math

import pytest
import torch
from ctc_models import LETTERS
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.graphs.ctc import CtcUnits
from hmmtorch.graphs.lang import TOPOLOGIES
from hmmtorch.graphs.units import Split, UnitSet, UnitTrees

# "a b" then "a", and "a" then "b a", are the same phones.
WORDS = {"x": ["a b", "a"], "y": ["a", "b a"], "z": "b"}
PIECES = ["_", "<unk>", "▁", "▁the", "▁s", "sp", "s", "p", "in", "i", "n", "e", "sil"]


@pytest.mark.parametrize(
    ("tokens", "texts", "targets"),
    [
        (LETTERS, ["hello all", "A", "", "too o"], ["H E L L O | A L L", "A", "", "T O O | O"]),
        (PIECES, ["the the", "thesp in", "sin"], ["▁the ▁the", "▁the sp ▁ in", "▁s in"]),
        (["_", "a", "##b", "b", "##a"], ["ab ba", "a a"], ["a ##b b ##a", "a a"]),
        (["_", "a@@", "b", "a"], ["aab a"], ["a@@ a@@ b a"]),
        (["_", "你", "好"], ["你好 好"], ["你 好 好"]),
    ],
)
def test_ctc_has_the_loss_gradient_and_best_path_of_torch(tokens, texts, targets):
    lang, labels = ht.Lang.ctc(tokens), [torch.tensor([*map(tokens.index, t.split())]).long() for t in targets]
    logits = torch.randn(len(texts), 25, len(tokens), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    scores, lengths = logits.requires_grad_().log_softmax(2), torch.tensor([25, 9, 7, 20][: len(texts)])
    ours = -ht.log_likelihood(scores, lang.graph(texts), lengths)
    sizes = torch.tensor(list(map(len, labels)))
    theirs = torch.nn.functional.ctc_loss(scores.transpose(0, 1), torch.cat(labels), lengths, sizes, reduction="none")
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(loss.sum(), logits, retain_graph=True) for loss in (ours, theirs)))

    # With scores a million times as far apart, the posteriors in the gradient of `ctc_loss` are the best path alone.
    sharp = (1e6 * scores[0].detach()).requires_grad_()
    loss = torch.nn.functional.ctc_loss(sharp, labels[0], lengths[0], sizes[0], reduction="sum")
    path = torch.autograd.grad(loss, sharp)[0].argmin(1)
    along = scores[0].detach().gather(1, path[:, None])
    graph = lang.graph(texts[:1])
    assert graph.pdf[ht.viterbi(scores[:1], graph).states[0]].tolist() == path.tolist()
    # An alignment may have further delimiters, which test_delimiters.py checks.
    if tokens not in (PIECES, LETTERS):
        [aligned] = ht.Decoder(lang, frame_shift=1).align(scores[:1], None, texts[:1])
        starts = [t for t in range(25) if path[t] and (t == 0 or path[t] != path[t - 1])]
        assert [token.start for token in aligned.phones] == starts
        assert aligned.score == pytest.approx(float(along.sum()), abs=1e-4)


def test_a_space_or_a_bar_parts_words_whatever_the_special_tokens_hold():
    for tokens in ["_", " ", "a"], ["_", "|", "a", "<|end|>"]:
        assert ht.Lang.ctc(tokens).graph(["a a"]).pdf.tolist() == [0, 2, 0, 1, 0, 2, 0]


def left_biphones():
    """The first frame of "a" has a column of its own after "b"."""
    plain = ht.Lang(WORDS).units
    trees = {"a": UnitTrees(0, (Split("left", frozenset("b"), 0, 6), 1)), "b": UnitTrees(1, (2, 3))}
    units = UnitSet(plain.topologies, {"sil": plain.hmms["sil"]}, trees, "cross_word", weighted=False)
    return ht.Lang.from_units(ht.Lang(WORDS).lexicon, units)


def units_said(columns, lang):
    """What a run of columns says, or None if it is no path."""
    if isinstance(lang.units, CtcUnits):
        return ["sil"] * (columns[0] == 0) + ["_ab"[column] for column, _ in itertools.groupby(columns) if column]
    said = []
    for column in columns:
        unit = ["a", "b", "sil", "a"][column // 2]
        if column % 2 and said[-1:] != [unit]:
            return None
        if column in (0, 6) and lang.pdf_count == 7 and (column == 6) != (said[-1:] == ["b"]):
            return None
        said += [] if column % 2 else [unit]
    return said


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("lang", [ht.Lang(WORDS), left_biphones(), ht.Lang(WORDS, "ctc")], ids=repr)
def test_mmi_is_the_posterior_of_the_transcript_over_every_path(lang, order):
    loss, is_ctc = ht.MMILoss(lang, ["x y", "y z z", "x"], order=order), isinstance(lang.units, CtcUnits)
    ngram, pause = loss._ngram, [""] if is_ctc else ["", "sil"]
    scores = torch.randn(1, 4, lang.pdf_count, generator=torch.Generator().manual_seed(order), dtype=torch.float64)
    scores.requires_grad_()

    def log_probability(said):
        numbers = [ngram._numbers[unit, "medial"] for unit in said]
        rows = [ngram._row(tuple(numbers[:n][-max(order - 1, 1) :])) for n in range(len(said) + 1)]
        assert all(sum(map(math.exp, row)) == pytest.approx(1) for row in rows)
        return sum(row[number] for row, number in zip(rows, [*numbers, -1], strict=True))

    everything = itertools.product(range(lang.pdf_count), repeat=4)
    paths = {columns: said for columns in everything if (said := units_said(columns, lang))}
    totals = scores[0, range(4), torch.tensor(list(paths))].sum(1)
    totals = totals + torch.tensor(list(map(log_probability, paths.values())), dtype=torch.float64)
    for text, ways in {"x y": [WORDS["x"], WORDS["y"]], "z x": [["b"], WORDS["x"]], "": []}.items():
        choices = [["", "sil"], *(own for word in ways for own in (word[: 1 if is_ctc else 2], pause))]
        sayings = [" ".join(parts).split() for parts in itertools.product(*choices)]
        expected = totals.logsumexp(0) - totals[[said in sayings for said in paths.values()]].logsumexp(0)
        [found] = loss(scores, [4], [text])
        # The graphs keep their weights in float32.
        assert_close(found, expected, atol=1e-6, rtol=0)
        gradients = (torch.autograd.grad(own, scores, retain_graph=True) for own in (found, expected))
        assert_close(*gradients, atol=1e-6, rtol=0)


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_mmi_is_zero_at_best_and_passes_over_an_utterance_that_is_too_short(topology):
    lang, texts = ht.Lang(WORDS, topology), ["x y z", "z z z z", "y", "z"]
    loss, lengths = ht.MMILoss(lang, texts[:1]), torch.tensor([30, 3, 0, 12])
    scores = torch.zeros(4, 30, lang.pdf_count, dtype=torch.float64)
    for row in 0, 3:
        graph = loss.numerators(texts[row : row + 1])
        path = graph.pdf[ht.viterbi(scores[:1, : lengths[row]], graph).states[0]]
        scores[row, range(len(path)), path] = 60
    scores[3, 12:] = math.nan
    # The loss itself is clamped, which would hide a numerator that is too large.
    graphs = loss.denominator(), loss.numerators(texts)
    denominator, numerator = (ht.log_likelihood(scores, graph, lengths) for graph in graphs)
    assert (denominator >= numerator - 1e-9).all()
    losses = loss(scores.requires_grad_(), lengths, texts)
    losses.sum().backward()
    assert losses[1:3].tolist() == [0, 0] and scores.grad.isfinite().all() and not scores.grad[1:3].any()
    assert losses.max() < 1e-6 or topology == "ergodic"
    assert_close(loss(scores[3:, :12], None, texts[3:]), losses[3:])
    assert ht.MMILoss(lang, texts, zero_infinity=False)(scores, lengths, texts)[1] == math.inf


def test_mmi_with_a_model_of_triphones_holds_every_path_of_a_transcript():
    recognizer = ht.Recognizer.load("tests/saved_models/large_vocabulary")
    loss = ht.MMILoss(recognizer.lang, ["one two", "seven five nine"], order=1)
    wave = recognizer.wave("tests/saved_models/synthetic_seven_five.flac")
    scores, lengths = recognizer.model(wave[None].expand(2, -1))
    graphs = loss.denominator(), loss.numerators(["seven five", "one two"])
    everything, own = (ht.log_likelihood(0.1 * scores.double(), graph, lengths) for graph in graphs)
    assert 0 <= (everything - own)[0] < (everything - own)[1] < math.inf


def test_a_mapping_may_give_each_word_a_list_of_phones():
    assert ht.Lang({"no": ["n", "ow"], "oh": ["ow"]}).lexicon == ht.Lang({"no": "n ow", "oh": [["ow"]]}).lexicon


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ht.Lang.ctc(LETTERS).graph(["a café"]), '"café" cannot be spelled.*lack "f", "é"'),
        (lambda: ht.Decoder(ht.Lang.ctc(LETTERS), ["a", "b2"]), '"b2" cannot be spelled'),
        (lambda: ht.MMILoss(ht.Lang(WORDS), ["x w"]), '"w" is not in the lexicon'),
        (lambda: ht.MMILoss(ht.Lang(WORDS), "x y"), "must be a list"),
        (lambda: ht.MMILoss(ht.Lang(WORDS), []), "holds no words"),
        (lambda: ht.MMILoss(ht.Lang(WORDS), ["x"])(torch.zeros(1, 5, 7), [5], ["x"]), "7 columns, and the Lang has 6"),
        (lambda: ht.MMILoss(ht.Lang(WORDS), ["x"])(torch.zeros(2, 5, 6), None, ["x"]), "1 texts for 2"),
        (lambda: ht.MMILoss(ht.Lang.ctc(list(map(chr, range(200, 3000)))), ["Ā"]), "limit"),
        (lambda: ht.Decoder(ht.Lang(WORDS))(torch.zeros(1, 5, 7)), "7 columns, and the Lang has 6"),
        (lambda: ht.Decoder(ht.Lang(WORDS))(torch.full((1, 5, 6), math.nan)), "NaN"),
        (lambda: ht.Decoder(ht.Lang(WORDS))(torch.zeros(1, 5, 6), [6]), "lengths"),
        (lambda: ht.Decoder(ht.Lang(WORDS)).align(torch.zeros(1, 2, 6), [2], ["z z z"]), r"texts\[0\]: 3 word"),
        (lambda: ht.log_likelihood(torch.zeros(1, 5, 7), ht.Lang(WORDS).graph(["x"])), "7 columns"),
        (lambda: ht.Lang(WORDS, "chains"), "topology=chains"),
        (lambda: ht.Lang(["x"]), "mapping"),
        (lambda: ht.Lang.ctc(LETTERS, blank=40), "blank=40"),
        (lambda: ht.Lang.ctc(LETTERS, word_end="/"), "none of the tokens"),
    ],
)
def test_bad_input_gets_one_clear_error(call, message):
    with pytest.raises(ht.InputError, match=message):
        call()
