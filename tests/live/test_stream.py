import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from live_speech import fed, joined, words_of

import hmmtorch as ht
from hmmtorch.features.running import RunningFrontEnd
from hmmtorch.formats.audio import read_audio
from hmmtorch.live.follower import Follower
from hmmtorch.metrics.scoring import count_errors
from hmmtorch.recipes.cli import main
from hmmtorch.search.beam import RunningSearch

SAVED = Path(__file__).parents[1] / "saved_models"
RATE, SEEDS = 16000, 4


@pytest.fixture(scope="module")
def recognizer(tiny_run):
    return ht.Recognizer.load(tiny_run)


@pytest.fixture(scope="module")
def utterances(tiny_corpus):
    """Of one voice, as a microphone would hear."""
    return tiny_corpus.train[:8]


@pytest.fixture(scope="module")
def speech(utterances):
    return joined(utterances)[0]


@pytest.fixture(scope="module")
def results(recognizer, speech):
    return fed(recognizer.stream(RATE), speech)


def said(utterances):
    return [word for utterance in utterances for word in utterance.words]


@pytest.mark.parametrize(("rate", "noise"), [(RATE, 0), (RATE, 1e-4), (44100, 0), (22050, 1e-4)])
def test_words_come_in_time_with_the_times_that_they_were_made_with(recognizer, utterances, rate, noise):
    (samples, starts), stream, words = joined(utterances, rate, noise), recognizer.stream(rate), []
    for stop in range(rate // 50, len(samples), rate // 50):
        for result in stream.feed(samples[stop - rate // 50 : stop]):
            words += result.words
            assert 0 < stop / rate - words[-1].end < 0.6 and result.accepted is None
    assert stream.finish() == [] and [word.text for word in words] == said(utterances)
    true = [
        (at + word.start, at + word.end) for at, u in zip(starts, utterances, strict=True) for word in u.word_segments
    ]
    assert np.median(np.abs(np.subtract([(word.start, word.end) for word in words], true))) < 0.03
    assert all(0 < word.confidence <= 1 + 1e-9 for word in words)


@pytest.mark.parametrize("rate", [RATE, 11025])
def test_the_size_of_the_chunks_changes_nothing(recognizer, utterances, rate):
    samples = joined(utterances[:2], rate, pause=0.6)[0]
    first, *others = (fed(recognizer.stream(rate), samples, size) for size in (len(samples), 1, 7, 1601))
    assert first and all(other == first for other in others)


def test_int16_tensors_and_a_column_are_the_same_audio(recognizer, speech):
    whole = (speech[: 6 * RATE] * 32768).round().astype(np.int16)
    forms = whole, whole.astype(">i2"), whole / 32768, torch.from_numpy(whole), torch.from_numpy(whole[:, None] / 32768)
    first, *others = (fed(recognizer.stream(RATE), form) for form in forms)
    assert first and all(other == first for other in others)


def test_the_partial_text_grows_and_is_cleared(recognizer, utterances):
    utterance = max(utterances, key=lambda said: len(said.words))
    stream, texts = recognizer.stream(RATE), []
    for chunk in np.array_split(joined([utterance])[0], 100):
        stream.feed(chunk)
        texts.append(stream.partial)
    assert texts[0] == texts[-1] == ""
    assert {utterance.words[0], " ".join(utterance.words[:2])} <= set(texts)


def test_the_running_search_takes_each_frame_once(recognizer, utterances, speech, monkeypatch):
    frames, advance = [], RunningSearch.advance
    monkeypatch.setattr(RunningSearch, "advance", lambda *both: frames.append(both[1].frame_count) or advance(*both))
    results = fed(recognizer.stream(RATE, second_pass=False), speech, 320)
    assert words_of(results) == said(utterances) and min(result.confidence for result in results) > 0
    assert sum(frames) < len(speech) / 160


@pytest.mark.parametrize(
    "settings",
    [
        {"energy": True, "normalize_variance": True, "deltas": 3, "splice": 1},
        {"kind": "plp", "deltas": 0, "modulation_terms": 2, "normalization": "speaker"},
        {"kind": "lpcc", "c0": False, "energy": True, "energy_normalization": "mean", "frame_shift": 0.005},
    ],
)
def test_a_front_end_in_pieces_gives_the_features_of_the_whole(utterances, settings):
    front_end = ht.FrontEnd(ht.FrontEndConfig(sample_rate=RATE, **settings))
    wave, running = torch.from_numpy(read_audio(utterances[0].audio).samples), RunningFrontEnd(front_end, 1.0)
    for piece in wave.split(777):
        running.add(piece)
    whole = front_end(wave[None])[0][0]
    torch.testing.assert_close(running.features(), whole, atol=1e-3, rtol=1e-4)
    # A frame needs no statics from before the radius.
    torch.testing.assert_close(running.features(20)[front_end.radius :], running.features()[20 + front_end.radius :])


def test_a_short_utterance_is_made_up_from_the_prior_and_then_from_the_stream():
    front_end, wave = (
        ht.FrontEnd(ht.FrontEndConfig(sample_rate=RATE, deltas=0)),
        torch.linspace(0, 900, 4240).sin() ** 3,
    )
    statics = front_end.statics(wave[None])[0][0]
    running = RunningFrontEnd(front_end, 1.0, {"mean": [8.0] * 13, "variance": [1.0] * 13, "peak": 0.0})
    for prior_share in 0.75, 0.75**2:
        running.add(wave)
        mean = prior_share * 8 + (1 - prior_share) * statics.mean(0)
        torch.testing.assert_close(running.features(), statics - mean, atol=1e-4, rtol=0)
        running.next_utterance(remember=True)


@pytest.mark.parametrize("name", ["neural", "adapted", "full"])
def test_scores_in_pieces_are_those_of_the_whole(name, monkeypatch):
    engine = ht.Recognizer.load(SAVED / name).hmm_engine()
    model, tables = engine.model, []
    model.front_end.config = replace(model.front_end.config, normalization="none", energy_normalization="none")
    wave = torch.from_numpy(read_audio(SAVED / "synthetic_seven_five.flac", engine.sample_rate).samples)
    running = model.running(engine.usual_seconds)
    follower, advance = Follower(engine, engine, running, second_pass=False), RunningSearch.advance
    monkeypatch.setattr(RunningSearch, "advance", lambda *both: tables.append(both[1]) or advance(*both))
    with torch.no_grad():
        for piece in *wave.split(1111), wave[:0]:
            follower.hear(piece)
        observations = model.observations(*model.front_end(wave[None]))
        expected = observations - model.unadapted().emissions.centre if name == "adapted" else model(wave[None])[0]
    # Diagonal Gaussians are scored within the search, which is given their centred observations.
    found = [
        table.blocks(0, table.frame_count).transpose(0, 2, 1).reshape(-1, expected.shape[2])[: table.frame_count]
        for table in tables
    ]
    np.testing.assert_allclose(np.concatenate(found), expected[0], atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("name", sorted(path.name for path in SAVED.iterdir() if path.is_dir()))
def test_every_kind_of_saved_model_answers_as_it_does_for_a_file(name):
    recognizer = ht.Recognizer.load(SAVED / name)
    path = SAVED / ("templates/synthetic_six.flac" if name == "templates" else "synthetic_seven_five.flac")
    alone, wave, gap = recognizer.recognize(path), read_audio(path, RATE).samples, np.zeros(2 * RATE, np.float32)
    stream = recognizer.stream(RATE)
    results = stream.feed(np.concatenate([gap, wave, gap]))
    assert [(result.text, result.accepted) for result in results] == [(alone.text, alone.accepted)]
    assert results[0].words[0].end == pytest.approx(2 + alone.words[0].end, abs=0.1) and not stream.finish()


def test_keywords_and_a_language_model_are_followed(recognizer, utterances, speech, large_arpa):
    keywords = said(utterances)[:2]
    spotted = fed(recognizer.with_grammar(keywords, keywords=True).stream(RATE), speech)
    assert words_of(spotted) == [word for word in said(utterances) if word in keywords]
    with pytest.warns(UserWarning, match="not in the lexicon"):
        dictating = recognizer.with_grammar(large_arpa)
    assert dictating.hmm_engine().decoder.language_model
    assert words_of(fed(dictating.stream(RATE), speech)) == said(utterances)


def test_a_hesitation_ends_no_sentence_that_the_grammar_has_more_of(recognizer, utterances):
    samples, sentence = joined(utterances[:2], pause=0.6)[0], " ".join(said(utterances[:2]))
    assert len(fed(recognizer.stream(RATE), samples)) == 2
    assert [result.text for result in fed(recognizer.with_grammar([sentence]).stream(RATE), samples)] == [sentence]
    assert len(fed(recognizer.stream(RATE, pause=1.5), samples)) == 1


def test_silence_a_click_and_a_rise_in_the_noise_are_no_utterances(recognizer):
    noise = np.random.default_rng(0).standard_normal(20 * RATE) * np.repeat([0, 1e-4, 1e-2, 1e-3], 5 * RATE)
    noise[7 * RATE] = 0.5
    for model in recognizer, ht.Recognizer.load(SAVED / "templates"):
        assert fed(model.stream(RATE), noise) == [] == model.stream().finish()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("name", "second_pass"), [("diagonal", True), ("neural", False), ("templates", True)])
def test_any_jumble_of_sounds_gives_words_in_order_within_the_stream(name, second_pass, speech):
    recognizer = ht.Recognizer.load(SAVED / name)
    for seed in range(SEEDS):
        rng, parts = np.random.default_rng(seed), []
        for size in (RATE * rng.exponential(0.4, 30)).astype(int):
            sounds = np.ones(size), rng.standard_normal(size), np.sin(np.arange(size) * rng.random()), np.zeros(size)
            spoken = 30 * speech[rng.integers(len(speech)) :][: 3 * size]
            parts.append([*sounds, spoken, spoken][rng.integers(6)] * 10 ** rng.uniform(-4, 0))
        samples = np.concatenate(parts).clip(-1, 1)
        results = fed(recognizer.stream(RATE, longest=3, second_pass=second_pass), samples)
        assert results and all(result.words for result in results)
        times = [
            0,
            *(time for result in results for w in result.words for time in (w.start, w.end)),
            len(samples) / RATE,
        ]
        assert times == sorted(times)


def test_speech_that_never_pauses_is_cut_between_words_in_flat_memory(recognizer, utterances):
    waves = [(read_audio(u.audio).samples, u.word_segments) for u in utterances[:1]]
    words = [wave[round(word.start * RATE) : round(word.end * RATE)] for wave, segments in waves for word in segments]
    samples, stream, results, sizes = np.concatenate(words * 12), recognizer.stream(RATE, longest=4), [], []
    tracemalloc.start()
    for _ in range(3):
        results += stream.feed(samples)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    results += stream.finish()
    assert words_of(results) == said(utterances[:1]) * 36 and sizes[-1] - sizes[0] < 4 * len(samples)
    assert all(one.words[-1].end <= other.words[0].start for one, other in pairwise(results))
    assert max(result.words[-1].end - result.words[0].start for result in results) <= 4


def test_times_are_exact_after_a_long_silence(recognizer, speech, results):
    stream, minute = recognizer.stream(RATE), np.zeros(60 * RATE, np.int16)
    assert not any(stream.feed(minute) for _ in range(10))
    later = fed(stream, speech)
    times = [
        [(w.start - shift, w.end - shift) for r in heard for w in r.words]
        for heard, shift in ((results, 0), (later, 600))
    ]
    np.testing.assert_allclose(*times, atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["diagonal", "adapted", "verified"])
def test_streams_share_a_recogniser_in_threads(name, utterances):
    shared, sounds = ht.Recognizer.load(SAVED / name), [joined(utterances[n : n + 2])[0] for n in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda samples: fed(shared.stream(RATE), samples), sounds))
    assert together == [fed(shared.stream(RATE), samples) for samples in sounds] and all(together)


@pytest.mark.parametrize(
    ("chunk", "message"),
    [
        (np.array([0.0] * 5000 + [np.nan]), "NaN"),
        (torch.tensor([1e30]), "huge"),
        (np.zeros((100, 2)), r"shape \(100, 2\)"),
        (np.zeros((1, 2)), r"shape \(1, 2\)"),
        (np.float32(0), "float32"),
        (np.zeros(100, np.int32), "int32"),
        (b"\0\0", "frombuffer"),
    ],
)
def test_a_faulty_chunk_is_refused_and_changes_nothing(recognizer, speech, results, chunk, message):
    stream = recognizer.stream(RATE)
    earlier = stream.feed(speech[: 5 * RATE + 11])
    with pytest.raises(ht.InputError, match=message):
        stream.feed(chunk)
    assert earlier + fed(stream, speech[5 * RATE + 11 :]) == results


def test_finish_ends_the_last_utterance_and_the_stream(recognizer, utterances):
    stream, utterance = recognizer.stream(RATE), utterances[0]
    assert stream.feed(read_audio(utterance.audio).samples[: round(utterance.word_segments[-1].end * RATE)]) == []
    assert words_of(stream.finish()) == list(utterance.words)
    assert stream.finish() == [] and stream.partial == ""
    with pytest.raises(ht.InputError, match="is finished"):
        stream.feed(np.zeros(10))


@pytest.mark.parametrize("settings", [{"sample_rate": 0}, {"pause": -1}, {"longest": 100}, {"second_pass": False}])
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ht.InputError, match=r"out of range|one pass"):
        ht.Recognizer.load(SAVED / "verified").stream(**settings)


def test_a_model_keeps_the_prior_of_its_training_speech(recognizer, tiny_corpus):
    front_end, prior = recognizer.model.front_end, recognizer.hmm_engine().training_audio.normalization_prior
    heard = tiny_corpus.train + tiny_corpus.validation * tiny_corpus.validation_from_train
    means = [front_end.statics(recognizer.wave(u.audio)[None])[0][0].mean(0) for u in heard]
    np.testing.assert_allclose(prior["mean"], torch.stack(means).mean(0), atol=1e-2)


def test_an4_as_a_stream_is_as_good_as_its_files_even_with_no_prior(data_root, tmp_path, monkeypatch):
    monkeypatch.chdir(data_root / "htk")
    files = "--config features/MFCC_0_D_A_Z.cfg --dict decode/dict --grammar decode/bigram.arpa"
    assert main(["convert", "decode/mono4.mmf", str(tmp_path), *files.split()]) == 0
    recognizer, corpus = ht.Recognizer.load(tmp_path), ht.load_corpus("an4", root=data_root / "an4")
    utterances = corpus.test[::3]
    files = recognizer.recognize([u.audio for u in utterances], confidences=False)
    live = fed(recognizer.stream(RATE), joined(utterances)[0])
    before, after = (count_errors(said(utterances), words_of(heard)).wer for heard in (files, live))
    assert after <= before + 2 and len(live) >= len(utterances)
