"""Audio that is not what the model expects: narrower in band, or with more sentences than the grammar allows."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from spoken import RATE, samples

import hmmtorch as ht
from hmmtorch.errors import InputWarning
from hmmtorch.formats.audio import resample

DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
pytestmark = pytest.mark.filterwarnings("error::hmmtorch.errors.InputWarning")


@pytest.fixture(scope="module")
def recognizer(tiny_run):
    return ht.Recognizer.load(tiny_run)


@pytest.fixture(scope="module")
def digits(tiny_corpus):
    return [u for u in tiny_corpus.train if len(u.words) == 1 and u.words[0] in DIGITS]


def series(utterances):
    pause = np.random.default_rng(0).normal(0, 3e-4, RATE * 2 // 3).astype(np.float32)
    return np.concatenate([part for utterance in utterances for part in (samples(utterance), pause)])


def test_telephone_audio_is_told_however_it_comes(recognizer, digits, tmp_path):
    wide = samples(digits[0])
    narrow = resample(wide, RATE, 8000)
    soundfile.write(tmp_path / "narrow.wav", narrow, 8000)
    soundfile.write(tmp_path / "raised.wav", resample(narrow, 8000, 44100), 44100)
    for name in "narrow.wav", "raised.wav":
        with pytest.warns(InputWarning, match=f"{name}: has no sound above 4 kHz"):
            recognizer.recognize(tmp_path / name)
    with pytest.warns(InputWarning, match="no sound above 4 kHz"):
        recognizer.align(narrow, digits[0].words, sample_rate=8000)
    with pytest.warns(InputWarning, match="no sound above 4 kHz"):
        recognizer.stream(8000)
    recognizer.recognize([wide, np.zeros(RATE, np.float32), wide[:10]])


def test_a_stream_of_telephone_audio_at_a_high_rate_is_told_once(recognizer, digits):
    stream = recognizer.stream(48000)
    with pytest.warns(InputWarning, match="The stream: has no sound above 4 kHz") as told:
        assert len(stream.feed(resample(resample(series(digits[:3]), RATE, 8000), 8000, 48000)) + stream.finish()) > 1
    assert sum(warning.category is InputWarning for warning in told) == 1


def test_audio_of_11_khz_is_told_too(recognizer, digits):
    with pytest.warns(InputWarning, match="The stream: has no sound above"):
        recognizer.stream(11025)
    with pytest.warns(InputWarning, match="has no sound above 5 kHz"):
        recognizer.recognize(resample(samples(digits[0]), RATE, 11025), sample_rate=11025)


def test_a_model_that_was_trained_on_narrow_audio_takes_it_without_a_word(tiny_corpus, tmp_path):
    def narrowed(number, utterance):
        soundfile.write(path := tmp_path / f"{number}.wav", resample(samples(utterance), RATE, 8000), 8000)
        return replace(utterance, audio=replace(utterance.audio, path=path, start=None, end=None))

    train = [narrowed(*numbered) for numbered in enumerate(tiny_corpus.train[:12])]
    with warnings.catch_warnings(action="ignore"):
        ht.Recognizer.untrained(replace(tiny_corpus, train=train)).save(tmp_path / "model")
    recognizer = ht.Recognizer.load(tmp_path / "model")
    assert recognizer.sample_rate == RATE
    recognizer.recognize(train[0].audio)


def test_a_long_series_of_commands_gives_them_all(recognizer, digits):
    said, commands = (digits * 3)[:16], recognizer.with_grammar(DIGITS)
    alone = [result.text for result in commands.recognize([utterance.audio for utterance in said])]
    result = commands.recognize(series(said))
    assert len(result.words) == len(said)
    assert sum(word.text == text for word, text in zip(result.words, alone, strict=True)) >= len(said) - 2


def test_commands_that_follow_each_other_closely_are_all_given(recognizer, digits):
    wave = samples(digits[0])
    loud = np.flatnonzero(np.abs(wave) > 0.1 * np.abs(wave).max())
    word = wave[max(loud[0] - RATE // 10, 0) : loud[-1] + RATE // 10]
    close = np.concatenate([np.tile(word, 30), series(digits[:1])])
    assert recognizer.with_grammar(DIGITS).recognize(close).text.split() == [digits[0].words[0]] * 31


def test_a_stream_says_once_that_it_heard_more_than_one_command(recognizer, digits):
    wave, commands = samples(digits[0]), recognizer.with_grammar(DIGITS)
    loud = np.flatnonzero(np.abs(wave) > 0.1 * np.abs(wave).max())
    word, gap = wave[max(loud[0] - RATE // 10, 0) : loud[-1] + RATE // 10], np.zeros(2 * RATE, np.float32)
    assert len(commands.stream().feed(np.concatenate([gap, word, gap]))) == 1
    with pytest.warns(InputWarning, match="only one word or sentence between two pauses") as told:
        assert len(commands.stream().feed(np.concatenate([gap, word, word, word, gap] * 2))) == 2
    assert len(told) == 1


def test_a_short_series_gives_one_sentence_and_says_so(recognizer, digits):
    wave = series(digits[:3])
    with pytest.warns(InputWarning, match="s of other sound besides"):
        assert len(recognizer.with_grammar(DIGITS).recognize(wave).words) == 1
    recognizer.with_grammar(DIGITS, loop=True).recognize(wave)


def test_one_command_in_a_long_silence_stays_one(recognizer, digits):
    wave = torch.nn.functional.pad(torch.from_numpy(samples(digits[0])), (6 * RATE, 6 * RATE))
    assert recognizer.with_grammar(DIGITS).recognize(wave).text == digits[0].words[0]
