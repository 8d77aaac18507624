import json
import math
import shutil
from importlib import resources
from pathlib import Path

import dtw as peer
import numpy as np
import pytest
import torch
import yaml
from spoken_words import RATE, digit_lexicon, takes
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.recipes.launch import compose
from hmmtorch.templates.config import TemplateConfig
from hmmtorch.templates.engine import TemplateEngine
from hmmtorch.templates.references import Pronouncer
from hmmtorch.text.lexicon import Lexicon

WORDS = ("one", "six", "seven", "zero")
SAVED = Path(__file__).parents[1] / "saved_models" / "templates"
PRESETS = sorted(file for file in (resources.files("hmmtorch.conf") / "templates").iterdir() if file.is_file())


def enrolled(words=WORDS, features=None, **settings):
    front_end = ht.FrontEnd(FrontEndConfig(**{**(features or {}), "sample_rate": RATE, "normalization": "none"}))
    spelling = Pronouncer(Lexicon({word: digit_lexicon()[word] for word in words}))
    engine = TemplateEngine(front_end, TemplateConfig(**settings), spelling)
    for word in words:
        engine.enroll(word, takes(word)[::2][:5])
    return engine


def unheard(words=WORDS):
    return [takes(word)[1] for word in words]


def texts(engine, waves):
    return [result.text for result in engine.recognize(waves)]


def scores(engine, waves):
    return torch.tensor([result.score for result in engine.recognize(waves)])


@pytest.mark.parametrize("preset", PRESETS, ids=lambda file: file.stem)
def test_every_preset_recognises_new_recordings_and_survives_saving(preset, tmp_path):
    settings = {key: value for key, value in yaml.safe_load(preset.read_text()).items() if key != "defaults"}
    engine = enrolled(**settings)
    assert texts(engine, unheard()) == list(WORDS)
    engine.save(tmp_path)
    assert ht.Recognizer.load(tmp_path).recognize(unheard()) == engine.recognize(unheard())
    assert_close(scores(engine, unheard()), torch.cat([scores(engine, [wave]) for wave in unheard()]))


@pytest.mark.parametrize("name", ["fbank", "lpc38", "mcms", "mfcc_pitch", "rc"])
def test_other_front_ends_serve(name):
    features = dict(compose("dtw", [f"features={name}"]).features)
    assert texts(enrolled(features=features), unheard()) == list(WORDS)


def test_the_recipes_defaults_are_the_classes():
    assert dict(compose("dtw", []).templates) == vars(TemplateConfig())


def test_a_words_distance_is_the_mean_of_dtw_pythons_to_its_nearest_templates():
    engine = enrolled(length=None, metric="euclidean", delta_weight=None, neighbours=2, step="symmetricP0")
    (pattern,) = engine.patterns(unheard()[:1])
    (result,) = engine.classify([pattern], nbest=9)
    assert sorted(alternative.text for alternative in result.alternatives) == sorted(WORDS)
    for alternative in result.alternatives:
        takes = [example.frames[:, :-1].numpy() for example in engine.examples if example.word == alternative.text]
        distances = sorted(peer.dtw(pattern.frames[:, :-1].numpy(), frames).normalizedDistance for frames in takes)
        assert -alternative.score == pytest.approx(np.mean(distances[:2]), rel=1e-4)
    assert sum(alternative.confidence for alternative in result.alternatives) == pytest.approx(1)


def test_loudness_does_not_matter():
    engine = enrolled()
    assert_close(scores(engine, [wave / 30 for wave in unheard()]), scores(engine, unheard()), rtol=1e-3, atol=0)


def test_a_word_is_found_between_stretches_of_noise():
    word = takes("one")[1]
    wave = torch.nn.functional.pad(word, (RATE, 2 * RATE))
    wave += 0.03 * word.std() * torch.randn(len(wave), generator=torch.Generator().manual_seed(0))
    ((found,),) = (result.words for result in enrolled().recognize([wave]))
    assert (found.text, found.start) == ("one", pytest.approx(1, abs=0.08))
    assert found.end == pytest.approx(1 + len(word) / RATE, abs=0.08)


def test_silence_gives_no_word_and_leaves_its_batch_alone():
    waves = [torch.zeros(0), torch.zeros(RATE), takes("six")[1], torch.full((RATE,), 0.5), torch.rand(50)]
    assert texts(enrolled(), waves) == ["", "", "six", "", ""]


def test_a_recording_that_no_path_reaches_gives_no_word():
    (result,) = enrolled(length=None, step="symmetricP2").recognize([takes("one")[1].repeat(6)])
    assert (result.words, result.confidence, result.score) == ([], 0, -math.inf)


def test_enrolling_in_steps_equals_enrolling_at_once(tmp_path):
    enrolled(WORDS[:2]).save(tmp_path)
    recognizer = ht.Recognizer.load(tmp_path)
    assert recognizer.recognize(takes("zero")[1]).text != "zero"
    for word in *WORDS[2:], "ONE":
        recognizer.enroll(word, takes(word.lower())[::2][:5])
    assert recognizer.recognize(unheard()) == enrolled().recognize(unheard())


def test_rejection_keeps_enrolled_words_and_refuses_noise():
    noise = 0.1 * torch.randn(RATE // 2, generator=torch.Generator().manual_seed(0))
    results = enrolled(rejection_distance=0.95).recognize([*unheard(), noise, torch.zeros(RATE)])
    assert [result.accepted for result in results] == [True] * 4 + [False] * 2
    assert enrolled().recognize([noise])[0].accepted is None


def test_phone_templates_recognise_a_word_that_was_never_recorded():
    engine = enrolled(("one", "five", "seven", "zero"), units="phones")
    engine.add("nine", [], digit_lexicon())
    assert texts(engine, takes("nine")[:3]) == ["nine"] * 3
    with pytest.raises(ht.InputError, match="no recorded word has the phones t"):
        engine.add("two", [], digit_lexicon())
    with pytest.raises(ht.InputError, match="has no pronunciation"):
        engine.enroll("ten", [])
    assert "two" not in engine.words


@pytest.mark.parametrize(
    ("word", "waves", "message"),
    [
        ("up", [], "has no recordings"),
        ("up", [torch.rand(RATE), torch.zeros(RATE)], "recording 2 of 2: holds no sound"),
        ("up", [torch.rand(31 * RATE)], "up to 30 s"),
        ("up", [torch.full((RATE,), math.nan)], "NaN"),
        (" ", [torch.rand(RATE)], "cannot name a word"),
    ],
)
def test_a_bad_enrolment_is_refused_whole(word, waves, message):
    engine = enrolled(["one"])
    with pytest.raises(ht.InputError, match=message):
        engine.enroll(word, waves)
    assert engine.words == ["one"]


@pytest.mark.parametrize(
    "settings",
    [{"units": "word"}, {"length": 1}, {"neighbours": None}, {"step": "s"}, {"alignment": "linear", "length": None}],
    ids=str,
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ht.InputError, match=f"templates.{next(iter(settings))}"):
        TemplateConfig(**settings)


def test_a_model_of_format_1_still_gives_its_answers():
    results = ht.Recognizer.load(SAVED).recognize([SAVED / "synthetic_one.flac", SAVED / "synthetic_six.flac"])
    assert [result.text for result in results] == ["one", "six"]
    assert [result.score for result in results] == pytest.approx([-0.7841, -0.8006], abs=1e-3)


@pytest.mark.parametrize(
    "damage",
    [
        {"labels": ["one"]},
        {"labels": "onesix"},
        {"digests": [1] * 6},
        {"templates": {"units": "phones"}},
        {"templates": {"step": 3}},
        {"front_end": {"sample_rate": 8000, "deltas": 0}},
    ],
    ids=str,
)
def test_a_damaged_model_is_named(damage, tmp_path):
    file = shutil.copytree(SAVED, tmp_path / "broken") / "model.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | damage))
    with pytest.raises(ht.InputError, match="broken"):
        ht.Recognizer.load(file.parent)
