import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from own_sources import FitOfPath

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import find_audio
from hmmtorch.recognizer import Recognizer
from hmmtorch.verification import hearing
from hmmtorch.verification.config import FineTuning, VerifierConfig
from hmmtorch.verification.evidence import register
from hmmtorch.verification.fitting import train_verifier

SAVED = Path(__file__).parents[1] / "saved_models" / "verified"


@pytest.fixture(scope="module")
def recognizer():
    return Recognizer.load(SAVED)


@pytest.fixture(scope="module")
def said(recognizer, corpus):
    """A synthetic utterance of a few words, as samples."""
    utterance = next(u for u in corpus.train if len(u.words) == 3)
    return recognizer.wave(utterance.audio), list(utterance.words)


def test_a_model_saved_by_the_first_release_still_accepts_digits_and_rejects_other_sound(recognizer, corpus):
    results = recognizer.recognize([utterance.audio for utterance in corpus.validation])
    right = [r for r, u in zip(results, corpus.validation, strict=True) if r.text == " ".join(u.words)]
    assert sum(result.accepted for result in right) >= 13
    assert np.median([word.confidence for result in right for word in result.words]) > 0.9
    others = recognizer.recognize(
        [*find_audio(corpus.oov_root / "test/noise"), *find_audio(corpus.oov_root / "test/long")]
    )
    assert [(result.accepted, result.confidence < 0.1) for result in others] == [(False, True)] * 4


def first_release_cases(recognizer):
    """Four results, each with d39e499's confidences: the utterance's, and then its words'."""
    wave = recognizer.wave(SAVED.parent / "synthetic_seven_five.flac")
    results = recognizer.recognize([wave, wave.flip(0), wave[: len(wave) // 3]])
    expected = [
        [0.998141, 0.99841, 0.999125],
        [3.8e-05, 3.8e-05],
        [3e-05, 3e-05],
        [0.633371, 0.823311, 0.984077, 0.975034],
    ]
    for result, values in zip([*results, recognizer.with_phone_loop().recognize(wave)], expected, strict=True):
        yield [result.confidence, *(word.confidence for word in result.words)][: len(values)], values


def test_given_the_same_posteriors_a_model_of_the_first_release_gives_the_confidences_that_it_gave(
    recognizer, monkeypatch
):
    """These are the word posteriors of its pruned sum over paths."""
    pruned = iter([1, 1, 0.997870005, 6.732e-06, 0.845486024, 0.999999993, 1, 0.972122069, 0.999998169, 1, 0.771104381])

    def set_confidences(self, result, observations):
        for word in result.words:
            word.confidence = next(pruned)

    monkeypatch.setattr(hearing._GrammarPosteriors, "set_confidences", set_confidences)
    for confidences, expected in first_release_cases(recognizer):
        assert confidences == pytest.approx(expected, abs=1e-5)


def test_with_exact_posteriors_a_model_of_the_first_release_gives_nearly_those_confidences(recognizer):
    """The third recording stops inside its word, and the pruned sum had lost the paths that end there."""
    for (confidences, expected), error in zip(first_release_cases(recognizer), [3e-5, 3e-5, 0.012, 3e-5], strict=True):
        assert confidences == pytest.approx(expected, abs=error)


def search_posteriors(recognizer, wave):
    verifier = recognizer.verifier
    [result], _ = verifier.hear([verifier.engine.observe([wave])[0].observations])
    return [word.confidence for word in result.words]


def test_words_that_sound_the_same_share_their_posterior(recognizer):
    lexicon, wave = recognizer.hmm_engine().lexicon, recognizer.wave(SAVED.parent / "synthetic_seven_five.flac")
    words = {"seven": "seven", "five": "five", "twin": "five"}
    twins = {word: [way.units for way in lexicon[like]] for word, like in words.items()}
    either = recognizer.with_grammar(["seven five", "seven twin"], lexicon=twins)
    assert search_posteriors(either, wave) == pytest.approx([1, 0.5], abs=1e-5)


def test_posteriors_by_windows_are_those_of_the_whole_recording(recognizer, said, monkeypatch):
    wave = torch.cat([said[0], said[0].flip(0)] * 3)
    whole = search_posteriors(recognizer, wave)
    monkeypatch.setattr(hearing, "_WINDOW_FRAMES", 100)
    assert min(whole) < 0.99 and search_posteriors(recognizer, wave) == pytest.approx(whole, abs=1e-6)


def test_a_large_grammar_takes_its_posteriors_from_the_lattice(said, monkeypatch):
    monkeypatch.setattr(hearing, "_MOST_SUMMED_STATES", 10)
    recognizer, wave = Recognizer.load(SAVED), said[0].flip(0)
    [plain] = recognizer.hmm_engine().recognize([wave])
    assert plain.words and search_posteriors(recognizer, wave) == [word.confidence for word in plain.words]


@pytest.mark.parametrize(
    ("name", "confidences"), [("verified_on_verdict", [0.81376, 0.80496]), ("verified_sentences", [0.97720, 0.97693])]
)
def test_a_later_model_gives_the_confidences_that_it_gave_when_it_was_saved(name, confidences):
    recognizer = Recognizer.load(SAVED.parent / name)
    words = recognizer.recognize(SAVED.parent / "synthetic_seven_five.flac").words
    assert [word.confidence for word in words] == pytest.approx(confidences, abs=1e-4)
    assert recognizer.verifier.fitted_on


def test_a_source_that_was_stored_by_the_old_path_of_its_class_still_loads(recognizer, said, tmp_path):
    paths = {"convolution": "classifiers.ConvolutionalNetwork", "garbage": "background.GarbageModel"}
    paths |= {"anti_model": "background.AntiModel", "duration_range": "durations.DurationRange"}
    folder = shutil.copytree(SAVED, tmp_path / "model")
    description = json.loads((folder / "model.json").read_bytes())
    moved = [source for source in description["verifier"]["sources"].values() if source["kind"] in paths]
    for source in moved:
        source["kind"] = f"hmmtorch.verification.{paths[source['kind']]}"
    (folder / "model.json").write_text(json.dumps(description))
    assert moved and Recognizer.load(folder).recognize(said[0]) == recognizer.recognize(said[0])


@pytest.mark.parametrize("samples", [0, 1, 500, 16000, 16000 * 40])
def test_silence_and_empty_audio_are_rejected(recognizer, samples):
    result = recognizer.recognize(torch.zeros(samples))
    assert (result.words, result.confidence, result.accepted) == ([], 0.0, False)


def test_a_result_is_the_same_in_any_company_and_after_saving(recognizer, said, tmp_path):
    wave, _ = said
    alone = recognizer.recognize(wave)
    recognizer.save(tmp_path / "again")
    _, together, _ = Recognizer.load(tmp_path / "again").recognize([torch.zeros(0), wave, wave.repeat(2)], nbest=3)
    assert [w.confidence for w in together.words] == pytest.approx([w.confidence for w in alone.words], abs=1e-4)
    assert alone.alternatives == []
    assert 1 < len(together.alternatives) <= 3
    assert together.alternatives[0].confidence == together.confidence == pytest.approx(alone.confidence, abs=1e-4)


def test_a_grammar_without_the_spoken_word_gets_a_rejection(recognizer, said):
    wave, words = said
    assert recognizer.with_grammar([" ".join(words)]).recognize(wave).accepted
    impostor = next(word for word in ("six", "four", "one", "two") if word not in words)
    result = recognizer.with_grammar([f"{words[0]} {impostor} {words[2]}"]).recognize(wave)
    assert not result.accepted
    assert min(result.words, key=lambda word: word.confidence).text == impostor


def test_words_that_are_new_to_the_verifier_are_still_judged(recognizer, said):
    wave, words = said
    lexicon = recognizer.hmm_engine().lexicon
    renamed = {f"{word}!": [lexicon[word][0].units] for word in lexicon}
    true, false = (" ".join(f"{word}!" for word in phrase) for phrase in (words, words[1:] + words[:1]))
    decisions = [recognizer.with_grammar([text], lexicon=renamed).recognize(wave).accepted for text in (true, false)]
    assert decisions == [True, False]
    assert all(0 < word.confidence < 1 for word in recognizer.with_phone_loop().recognize(wave).words)


def test_a_keyword_is_judged_without_the_speech_around_it(recognizer, said):
    wave, words = said
    result = recognizer.with_grammar(words[1:2], keywords=True).recognize(wave)
    assert (result.text, result.accepted) == (words[1], True)


def test_each_word_of_a_long_recording_has_its_confidence(recognizer, said):
    wave, words = said
    repeats = 31 * recognizer.sample_rate // len(wave) + 1
    result = recognizer.recognize(wave.repeat(repeats))
    assert len(result.words) >= repeats * len(words)
    assert np.median([word.confidence for word in result.words]) > 0.9


@pytest.mark.parametrize("fault", ["judges", "sources", "vocabulary"])
def test_a_damaged_verifier_is_named(tmp_path, fault):
    folder = shutil.copytree(SAVED, tmp_path / "model")
    description = json.loads((folder / "model.json").read_bytes())
    description["verifier"][fault] = {}
    (folder / "model.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match="the model is damaged"):
        Recognizer.load(folder)


@pytest.mark.filterwarnings("ignore::hmmtorch.errors.InputWarning")
def test_a_users_own_source_is_trained_end_to_end_and_saved(engine, corpus, said, tmp_path):
    register("fit_of_path")(FitOfPath)
    tuning = FineTuning(frozen=["front_end"], steps=4, batch_words=8, align_every=1)
    config = VerifierConfig(
        ["mine"], {"mine": {"kind": "fit_of_path", "gain": 2.0}}, ["one", "two"], fine_tuning=tuning
    )
    train_verifier(engine, corpus, {}, config).engine().save(tmp_path / "model")
    loaded = Recognizer.load(tmp_path / "model")
    assert 0 < abs(loaded.engine.verifier.sources["mine"].gain.item() - 2) < 0.1
    assert not torch.equal(loaded.engine.hmm.model.emissions.means, engine.model.emissions.means)
    for result in loaded.recognize([utterance.audio for utterance in corpus.validation]):
        assert (result.confidence > 0) == any(word.text in ("one", "two") for word in result.words)


def test_a_loop_of_phones_and_a_long_recording_are_neither_accepted_nor_rejected(recognizer, said):
    wave = said[0]
    phones = recognizer.with_phone_loop().recognize(wave)
    long = recognizer.recognize(wave.repeat(31 * recognizer.sample_rate // len(wave) + 1))
    assert phones.words and long.words and (phones.accepted, long.accepted) == (None, None)
    assert recognizer.recognize(wave).accepted is not None
