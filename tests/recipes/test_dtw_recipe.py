import json

import pytest
import soundfile
from spoken_words import RATE, write_words

import hmmtorch as ht
from hmmtorch.recipes.cli import main
from hmmtorch.report import templates as report


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(report, "template_report", lambda *arguments: None)


def run(root, out, *overrides, data="folder"):
    assert main(["dtw", f"data={data}", f"data.root={root}", f"out={out}", *overrides]) == 0
    return json.loads((out / "metrics.json").read_text())


def hypotheses(out):
    return dict(line.split() for line in (out / "hyp.txt").read_text(encoding="utf-8").splitlines())


def test_a_folder_of_words_is_enrolled_whole_and_cross_validated(tmp_path, capsys):
    root = write_words(tmp_path / "my words (1)", {"一": "one", "Six": "six", "zero": "zero"})
    soundfile.write(root / "zero" / "long.wav", [0.1, -0.1] * 16 * RATE, RATE)
    (root / "zero" / "broken.wav").write_bytes(b"RIFF")
    metrics = run(root, tmp_path / "run")
    assert (metrics["templates"], metrics["test_words"], metrics["problems"]) == (9, 9, 2)
    assert metrics["cross_validated"] and metrics["test_wer"] == 0 and metrics["test_distance_95"] > 0.1
    assert "long.wav: holds 32 s of sound" in capsys.readouterr().err
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3 and "Confusions" in page and "Warping paths" in page

    new = write_words(tmp_path / "new", ["one", "six"], [3])
    assert main(["recognize", str(tmp_path / "run" / "model"), str(new), "--json"]) == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [(line["id"], line["text"]) for line in lines] == [("one3", "一"), ("six3", "Six")]


def test_cross_validation_never_matches_a_recording_with_itself_or_its_copy(tmp_path, no_report):
    root = write_words(tmp_path / "words", ["one", "six"])
    write_words(root, {"one": "six"}, [3])
    (root / "one" / "copy.wav").write_bytes((root / "one" / "six3.wav").read_bytes())
    assert run(root, tmp_path / "run", "templates=nearest")["test_errors"] >= 2
    assert hypotheses(tmp_path / "run")["six3"] == hypotheses(tmp_path / "run")["copy"] == "six"


def test_a_test_folder_is_scored_and_never_enrolled(tmp_path, no_report, capsys):
    write_words(tmp_path / "words" / "train", ["one", "six"])
    write_words(tmp_path / "words" / "test", ["one", "six", "zero"], [3])
    metrics = run(tmp_path / "words", tmp_path / "run", "templates.rejection_distance=0.95")
    assert (metrics["templates"], metrics["test_words"], metrics["test_errors"]) == (6, 3, 1)
    assert (metrics["test_right_rejected"], metrics["test_wrong_rejected"]) == (0, 1)
    assert '1 of 3 test recordings say what has no template, such as "zero"' in capsys.readouterr().out


def test_one_recording_of_each_word_is_enough_for_a_model(tmp_path):
    metrics = run(write_words(tmp_path / "words", ["one", "six"], [0]), tmp_path / "run")
    assert metrics["test_wer"] is None and ht.Recognizer.load(tmp_path / "run").engine.words == ["one", "six"]


def test_a_model_takes_more_words_and_keeps_its_settings(tmp_path, no_report, capsys):
    run(write_words(tmp_path / "first", ["one", "six"]), tmp_path / "a", "templates.length=30", "features=mfcc")
    more, init = write_words(tmp_path / "more", {"SIX": "six", "zero": "zero"}), f"init={tmp_path / 'a' / 'model'}"
    assert run(more, tmp_path / "b", init, "templates.window=9")["templates"] == 9
    recognizer = ht.Recognizer.load(tmp_path / "b" / "model")
    engine, new = recognizer.engine, write_words(tmp_path / "new", ["one", "six", "zero"], [3])
    assert (engine.config.length, engine.config.window, engine.front_end.config.kind) == (30, 9, "mfcc")
    assert [result.text for result in recognizer.recognize(sorted(new.glob("*/*")))] == ["one", "six", "zero"]
    assert main(["dtw", "data=folder", f"data.root={more}", init, "templates=phones", f"out={tmp_path / 'c'}"]) == 1
    assert "templates.units: is fixed" in capsys.readouterr().err


def test_a_setting_that_is_given_with_its_default_value_replaces_the_models(tmp_path, no_report):
    words = write_words(tmp_path / "words", ["one", "six"])
    run(words, tmp_path / "a", "templates.length=30", "templates.rejection_distance=0.5")
    run(words, tmp_path / "b", f"init={tmp_path / 'a' / 'model'}", "templates.rejection_distance=null")
    config = ht.Recognizer.load(tmp_path / "b" / "model").engine.config
    assert (config.length, config.rejection_distance) == (30, None)


def test_phone_templates_take_words_from_the_lexicon_alone(tmp_path, no_report):
    lexicon = tmp_path / "lexicon.txt"
    lexicon.write_text("one W AH N\nfive F AY V\nseven S EH V AH N\nnine N AY N\n")
    root = write_words(tmp_path / "words", ["one", "five", "seven"], range(6))
    run(root, tmp_path / "run", "templates=phones", f"data.lexicon={lexicon}", "words=[nine]", "test=false")
    nine = write_words(tmp_path / "new", ["nine"], [0]) / "nine" / "nine0.wav"
    assert ht.Recognizer.load(tmp_path / "run").recognize(nine).text == "nine"


def test_fsdds_test_takes_against_takes_5_to_9(data_root, tmp_path, no_report):
    (tmp_path / "fsdd").mkdir()
    for path in (data_root / "fsdd").rglob("*_?.*"):
        (tmp_path / "fsdd" / path.name).symlink_to(path)
    metrics = run(tmp_path / "fsdd", tmp_path / "run", "data.validation_share=0", data="fsdd")
    assert (metrics["templates"], metrics["test_words"]) == (300, 300) and metrics["test_accuracy"] >= 98
