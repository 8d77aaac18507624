"""Alignment of synthetic speech, against its true times and against the same speech in other company."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from spoken import RATE, edges, samples, sentences, tiny_corpus

from hmmtorch.alignment.passages import find_passages
from hmmtorch.errors import InputError
from hmmtorch.metrics.scoring import count_errors
from hmmtorch.recognizer import Recognizer
from hmmtorch.results import Word

pytestmark = pytest.mark.filterwarnings("ignore:.*(its transcript lacks|does not seem to say)")


@pytest.fixture(scope="module")
def recognizer(tiny_run):
    return Recognizer.load(tiny_run / "model")


@pytest.fixture(scope="module")
def alone(recognizer):
    """Held-out utterances, about 50 s in all, each with its own alignment."""
    corpus = tiny_corpus()
    return [(u, recognizer.align(u.audio, u.words)) for u in corpus.validation + corpus.test]


def end_to_end(alone, inserts=None):
    """The samples, with `inserts` after the utterances that they are keyed by; the words; and their edges alone."""
    parts, expected = [], []
    for index, (utterance, alignment) in enumerate(alone):
        expected.append(edges(alignment.words, sum(map(len, parts)) / RATE))
        parts += [samples(utterance), (inserts or {}).get(index, np.zeros(0))]
    return np.concatenate(parts), [word for u, _ in alone for word in u.words], np.concatenate(expected)


def share_within(words, expected, seconds=0.0301):
    return (np.abs(edges(words) - expected) <= seconds).mean()


def chords(seconds):
    time, random = np.arange(RATE // 4) / RATE, np.random.default_rng(0)
    notes = 110 * 2 ** (random.integers(0, 36, (4 * seconds, 4, 1)) / 12)
    return (0.1 * np.sin(2 * np.pi * notes * time).sum(1) * np.exp(-8 * time)).ravel()


def test_word_boundaries_lie_within_20_ms_of_the_true_ones(alone):
    errors = np.concatenate([edges(alignment.words) - edges(u.word_segments) for u, alignment in alone])
    assert np.abs(errors).mean() <= 0.020


def test_the_phones_tile_their_words(recognizer, alone):
    for utterance, alignment in alone:
        for word in alignment.words:
            phones = [phone for phone in alignment.phones if word.start <= phone.start < word.end]
            assert tuple(phone.text for phone in phones) == tiny_corpus().lexicon[word.text][0].units
            assert [word.start, *(p.end for p in phones)] == [*(p.start for p in phones), word.end]
        assert alignment.duration == len(samples(utterance)) / RATE


def test_a_wrong_word_has_the_lowest_confidence_and_spoils_the_fit(recognizer):
    for utterance in sentences()[:6]:
        words = list(utterance.words)
        words[1] = "seven" if words[1] in ("two", "three", "eight", "four") else "two"
        true, false = (recognizer.align(utterance.audio, text) for text in (utterance.words, words))
        assert false.fit < true.fit and false.words[1].confidence < 0.5 < true.words[1].confidence


def test_an_unknown_word_is_absorbed_without_moving_its_neighbours(recognizer, alone):
    moved = []
    for utterance, known in (pair for pair in alone if len(pair[0].words) >= 3):
        found = recognizer.align(utterance.audio, [utterance.words[0], "Blumph", *utterance.words[2:]])
        assert (found.unknown, found.words[1].text) == (["Blumph"], "Blumph")
        assert [(p.start, p.end) for p in found.phones if p.text == "spn"] == [tuple(edges(found.words)[1])]
        moved += np.abs(np.delete(edges(found.words) - edges(known.words), 1, 0)).ravel().tolist()
    assert np.mean(np.array(moved) <= 0.0301) >= 0.95


def test_an_unknown_word_is_spelled_out_where_the_model_has_the_units(recognizer):
    utterance = next(u for u in sentences() if "two" in u.words)
    found = recognizer.align(utterance.audio, ["too" if word == "two" else word for word in utterance.words])
    assert found.unknown == ["too"] and found.phones == recognizer.align(utterance.audio, utterance.words).phones


@pytest.mark.parametrize(
    ("audio", "text", "cause"),
    [(np.zeros(RATE), "one", "silent"), (np.zeros(0), "one", "empty"), (chords(1), "...", "transcript is empty")]
    + [(chords(1)[:count], "seven " * words, "do not fit") for count, words in [(100, 1), (RATE, 10), (RATE, 10**4)]],
)
def test_what_cannot_be_aligned_is_refused(recognizer, audio, text, cause):
    with pytest.raises(InputError, match=cause):
        recognizer.align(audio, text)


def test_a_long_recording_aligns_and_recognises_as_its_utterances_do(recognizer, alone):
    hiss = 1e-3 * np.random.default_rng(0).standard_normal(20 * RATE)
    audio, words, expected = end_to_end(alone, {5: hiss, 11: np.zeros(10 * RATE), 17: np.zeros(RATE // 10)})
    assert recognizer.hmm_engine().is_long(torch.from_numpy(audio))
    assert share_within(recognizer.align(audio, words).words, expected) >= 0.95

    heard = recognizer.recognize(audio, nbest=2)
    separate = sum(count_errors(u.words, recognizer.recognize(u.audio).text.split()).errors for u, _ in alone)
    assert count_errors(words, heard.text.split()).errors <= separate + 0.05 * len(words)
    for hypothesis in heard.alternatives:
        assert hypothesis.words[-1].end == pytest.approx(expected[-1, 1], abs=0.1)


def test_music_and_a_sentence_that_is_not_said_do_only_local_harm(recognizer, alone):
    audio, words, expected = end_to_end(alone, {8: chords(20)})
    place, unsaid = sum(len(u.words) for u, _ in alone[:20]), ["seven", "zero"] * 10
    found = recognizer.align(audio, words[:place] + unsaid + words[place:]).words
    assert sum(word.start == word.end for word in found) >= len(unsaid)
    assert share_within(found[:place] + found[place + len(unsaid) :], expected) >= 0.9


def test_digital_silence_around_an_utterance_only_shifts_it(recognizer, alone):
    for utterance, alignment in alone[:8]:
        padded = np.pad(samples(utterance), RATE // 2)
        assert share_within(recognizer.align(padded, utterance.words).words, edges(alignment.words, 0.5), 0.011) == 1
        plain, shifted = recognizer.recognize([utterance.audio, padded])
        assert shifted.text == plain.text and share_within(shifted.words, edges(plain.words, 0.5), 0.011) == 1


def test_a_long_silence_holds_no_words(recognizer):
    assert recognizer.recognize(1e-3 * np.random.default_rng(0).standard_normal(40 * RATE)).words == []


@given(
    st.lists(st.sampled_from(["a", "b", None]), min_size=1, max_size=40),
    st.lists(st.tuples(st.sampled_from("abc"), st.sampled_from([0, 0.1, 0.5, 3])), max_size=40),
)
def test_passages_hold_every_word_once_and_never_overlap(words, said):
    starts = np.cumsum([0.4 + pause for _, pause in said]) - 0.4
    heard = [Word(text, start, start + 0.4) for (text, _), start in zip(said, starts, strict=True)]
    duration = (heard[-1].end if heard else 0) + 1
    passages = find_passages(words, heard, duration, 1.0)
    assert [index for passage in passages for index in range(passage.first, passage.last)] == list(range(len(words)))
    times = [0, *(time for passage in passages for time in (passage.start, passage.end)), duration]
    assert all(earlier <= later + 1e-9 for earlier, later in pairwise(times))


@pytest.mark.parametrize(
    ("size", "parts"), [(32, [[0]]), (32, [[14, 15, 16, 17, 18]]), (32, [[3, 4, 5], [27, 28, 29]]), (4, [[2]])]
)
def test_the_transcript_of_a_part_lands_on_that_part(recognizer, alone, size, parts):
    chosen = sorted(alone, key=lambda each: len(each[0].words) < 3)[:size]
    wave, words, expected = end_to_end(chosen)
    owners = np.repeat(range(size), [len(utterance.words) for utterance, _ in chosen])
    said = np.flatnonzero(np.isin(owners, np.concatenate(parts)))
    assert share_within(recognizer.align(wave, [words[place] for place in said]).words, expected[said], 0.1) == 1


def test_a_speakers_label_is_not_aligned(recognizer):
    utterance = sentences()[0]
    with pytest.warns(UserWarning, match='"Ann"'):
        alignment = recognizer.align(utterance.audio, f"Ann: {' '.join(utterance.words)}")
    assert tuple(word.text for word in alignment.words) == utterance.words
