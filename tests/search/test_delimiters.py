"""A CTC model may emit its word delimiter after the last word, before the first, or twice."""

import itertools
import math

import pytest
import torch
from ctc_models import LETTERS, saying
from ngrams import arpa_text, random_ngrams
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.graphs import vocabulary
from hmmtorch.graphs.unit_graph import EXTRA_DELIMITER_LOG_WEIGHT
from hmmtorch.losses.criteria import ml_loss
from hmmtorch.search.spelled_words import ending_a_word

LANG, SMALL = ht.Lang.ctc(LETTERS), ht.Lang.ctc(["_", "|", "a", "b"])
# With how many of the delimiters are neither the one between the words nor the one after the last.
HABITS = {"_ A | _ H E | | | _ _": 0, "| | A | H E _": 1, "A | | _ _ | _ H E": 1, "| _ A | _ | H E | _ |": 3}


@pytest.mark.parametrize("said", HABITS)
def test_a_true_transcript_is_aligned_along_the_best_tokens(said):
    scores, frames = saying(LETTERS, said), said.split()
    [found] = ht.Decoder(LANG, frame_shift=1).align(scores, None, ["a he"])
    times = [(frames.index(first), frames.index(last) + 1) for first, last in ("AA", "HE")]
    assert [(word.start, word.end) for word in found.words] == times
    assert [word.confidence for word in found.words] == pytest.approx([1, 1], abs=1e-4)
    assert found.fit == pytest.approx(0, abs=1e-4)


def test_the_alignment_is_the_best_of_all_paths_that_say_the_words():
    paths = list(itertools.product(range(4), repeat=6))
    texts = ("".join(" _ab"[column] for column, _ in itertools.groupby(path) if column) for path in paths)
    right = torch.tensor(
        [path for path, text in zip(paths, texts, strict=True) if text.replace("_", " ").split() == ["a", "b"]]
    )
    scores = torch.randn(8, 6, 4, generator=torch.Generator().manual_seed(0))
    found = ht.Decoder(SMALL).align(scores, None, ["a b"] * 8)
    assert [each.score for each in found] == pytest.approx(scores[:, range(6), right].sum(2).amax(1).tolist(), abs=1e-4)


@pytest.mark.parametrize("on_tree", [False, True])
def test_in_recognition_a_further_delimiter_has_a_fixed_cost(on_tree, tmp_path, monkeypatch):
    (tmp_path / "lm.arpa").write_text(arpa_text(random_ngrams(1, 2, ["a", "he"])))
    monkeypatch.setattr(vocabulary, "MAX_COMPILED_NGRAMS", 0 if on_tree else 1000)
    decoder = ht.Decoder(LANG, tmp_path / "lm.arpa", language_weight=0, beam=math.inf)
    for said, extra in HABITS.items():
        [found] = decoder(saying(LETTERS, said, 30))
        assert (found.text, found.score) == ("a he", pytest.approx(extra * EXTRA_DELIMITER_LOG_WEIGHT, abs=1e-3))


def test_a_piece_of_a_long_recording_ends_in_one_delimiter():
    for said in "A | _ _", "A _ _ _":
        assert ending_a_word(saying(LETTERS, said)[0], LANG.units).argmax(1).tolist().count(LETTERS.index("|")) == 1


def test_the_training_loss_sums_ctc_over_targets_with_and_without_outer_delimiters():
    texts, lengths = [("a", "bb"), ("b",), ()], torch.tensor([9, 4, 5])
    scores = torch.randn(3, 9, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64).log_softmax(2)
    expected = []
    for rows, length, labels in zip(scores, lengths, ([2, 1, 3, 3], [3], []), strict=True):
        edges = itertools.product([[], [1]] if labels else [[]], repeat=2)
        targets = [torch.tensor([*before, *labels, *after]).long() for before, after in edges]
        losses = [torch.nn.functional.ctc_loss(rows, t, length, torch.tensor(len(t)), reduction="sum") for t in targets]
        expected.append(-(-torch.stack(losses)).logsumexp(0))
    assert_close(ml_loss(SMALL, scores, lengths, texts, True), torch.stack(expected))


@pytest.mark.parametrize("said", ["A | H E | | _", "_ | A | H E", "A | H E"])
def test_mmi_does_not_charge_for_outer_delimiters(said):
    assert ht.MMILoss(LANG, ["a he", "he"])(saying(LETTERS, said, 30), None, ["a he"]) < 1e-4
