import functools
import random
import re

import pytest
from htk_tools import needs_htk, run_htk
from hypothesis import given
from hypothesis import strategies as st

from hmmtorch.errors import InputError
from hmmtorch.htk.formats.labels import Label, write_mlf
from hmmtorch.htk.hresults import alignment_lines
from hmmtorch.metrics import scoring
from hmmtorch.metrics.scoring import ErrorCounts, align_words, count_errors, score

words = st.lists(st.sampled_from("abc"), max_size=9).map(tuple)


@functools.cache
def least_cost(ref, hyp):
    if not ref or not hyp:
        return 7 * (len(ref) + len(hyp))
    paired = least_cost(ref[1:], hyp[1:]) + 10 * (ref[0] != hyp[0])
    return min(paired, 7 + least_cost(ref[1:], hyp), 7 + least_cost(ref, hyp[1:]))


@given(words, words)
def test_an_alignment_keeps_both_sides_and_costs_the_least(ref, hyp):
    pairs = align_words(ref, hyp)
    assert tuple(word for word, _ in pairs if word) == ref
    assert tuple(word for _, word in pairs if word) == hyp
    counts = count_errors(ref, hyp)
    assert 10 * counts.substitutions + 7 * (counts.deletions + counts.insertions) == least_cost(ref, hyp)


@given(words, words)
def test_working_in_blocks_changes_nothing(ref, hyp):
    whole = align_words(ref, hyp)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scoring, "_BLOCK", 2)
        assert align_words(ref, hyp) == whole


def test_the_textbook_rates():
    counts = ErrorCounts(hits=460, deletions=49, substitutions=353, insertions=73)
    assert (counts.words, round(counts.correct, 2), round(counts.accuracy, 2)) == (862, 53.36, 44.90)


def test_a_missing_hypothesis_is_deleted_and_an_extra_one_refused():
    assert score({"x": ["a", "b"], "y": ["a"]}, {"y": ["b"]}).total == ErrorCounts(0, 2, 1, 0)
    with pytest.raises(InputError, match='"z"'):
        score({"x": ["a"]}, {"z": ["a"]})
    with pytest.raises(InputError, match="limit"):
        align_words(["a"] * 60_000, ["b"] * 60_000)


@needs_htk
def test_ties_fall_as_in_hresults(tmp_path):
    draw = random.Random(0)
    refs, hyps = ({f"u{n}": draw.choices("abcde", k=draw.randint(1, 25)) for n in range(500)} for _ in range(2))
    for suffix, side in (("lab", refs), ("rec", hyps)):
        write_mlf(tmp_path / suffix, {f"*/{name}.{suffix}": [list(map(Label, side[name]))] for name in side})
    (tmp_path / "list").write_text("a\nb\nc\nd\ne\n")
    printed = run_htk("HResults", "-t", "-I", "lab", "list", "rec", cwd=tmp_path)
    assert alignment_lines(score(refs, hyps)) == re.findall(r"^(?:Aligned| LAB| REC).*", printed, re.MULTILINE)
