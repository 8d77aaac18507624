import json
import shutil

import pytest
import soundfile
from tiny import TINY_DATA, TINY_SCHEDULE
from torch.testing import assert_close

from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.formats.audio import read_audio
from hmmtorch.formats.model_folder import read_model_folder
from hmmtorch.recipes.cli import main
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.settings import settings
from hmmtorch.recognizer import Recognizer
from hmmtorch.training import trainers
from hmmtorch.verification.evidence import DEFAULT_SOURCES, WORD_SOURCES
from hmmtorch.verification.sounds import find_oov

QUICK = ["fine_tuning.steps=8", "fine_tuning.batch_words=8", "trainer.progress=false"]


@pytest.fixture(scope="module")
def corpus():
    return load_corpus(settings(DataConfig, compose("verifier", TINY_DATA).data))


@pytest.fixture(scope="module")
def run(tiny_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("verifier") / "run"
    assert main(["verifier", f"model_dir={tiny_run / 'model'}", *TINY_DATA, *QUICK, f"out={folder}"]) == 0
    return folder


def metrics_of(run):
    return json.loads((run / "metrics.json").read_bytes(), parse_constant=pytest.fail)


def test_a_default_run_trains_a_few_sources_and_leaves_the_recogniser_unchanged(run, tiny_run):
    metrics = metrics_of(run)
    assert (run / "hyp.txt").read_text() == (tiny_run / "hyp.txt").read_text()
    assert metrics["test_wer"] == metrics_of(tiny_run)["test_wer"]
    assert WORD_SOURCES.keys() & metrics["sources"].keys() == set(DEFAULT_SOURCES)
    assert (run / "report.html").read_text().count("<img") == 3
    (description, tensors), (expected, weights) = (Recognizer.load(r).hmm_engine().stored() for r in (run, tiny_run))
    assert description == expected
    assert_close(tensors, weights, atol=0, rtol=0)


def test_an_experiment_scores_every_source(tiny_run, tmp_path):
    small = ["augment.speeds=[]", "augment.noise_copies=0", "max_hours=0.01", "fine_tuning.verdict_share=0"]
    arguments = [f"model_dir={tiny_run}", *TINY_DATA, *QUICK, *small, f"out={tmp_path}"]
    assert main(["verifier", "experiment=all_sources", *arguments]) == 0
    metrics = metrics_of(tmp_path)
    assert len(WORD_SOURCES) == 28 and set(WORD_SOURCES) < set(metrics["sources"])
    assert (
        metrics["best_ratio"].startswith("ratio_") and "best likelihood ratio" in (tmp_path / "report.html").read_text()
    )


def test_the_saved_model_makes_the_decisions_that_were_counted(run, corpus, capsys):
    def rejected(*audio):
        capsys.readouterr()
        assert main(["recognize", str(run / "model"), *map(str, audio), "--json"]) == 0
        lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
        assert all(line["accepted"] == (line["confidence"] > metrics["threshold"]) for line in lines)
        return sum(not line["accepted"] for line in lines)

    metrics = metrics_of(run)
    assert rejected(*(u.audio.path for u in corpus.test)) == metrics["in_vocabulary_rejected"]["count"] < 5
    for kind in "noise", "short", "long":
        assert rejected(corpus.oov_root / "test" / kind) == metrics["oov_rejected"][kind]["count"]
    assert metrics["oov_rejected"]["long"]["percent"] == 100


@pytest.mark.slow
def test_a_run_stopped_at_every_checkpoint_resumes_to_the_same_model(tiny_run, tmp_path, monkeypatch):
    def run(name):
        short = ["sources=[trace_reduced,convolution]", "fine_tuning.frozen=[front_end]", "fine_tuning.steps=6"]
        short += ["fine_tuning.verdict_share=1.5", "augment.speeds=[]", "augment.noise_copies=0", "max_hours=0.005"]
        return main(["verifier", f"model_dir={tiny_run}", *TINY_DATA, *short, "test=false", f"out={tmp_path / name}"])

    def save_and_stop(*arguments, **options):
        save(*arguments, **options)
        raise KeyboardInterrupt

    assert run("whole") == 0
    save, stops = trainers._AtomicCheckpointIO.save_checkpoint, 0
    monkeypatch.setattr(trainers._AtomicCheckpointIO, "save_checkpoint", save_and_stop)
    while stops < 9 and run("stopped") == 130:
        stops += 1
    assert 2 < stops < 9 and metrics_of(tmp_path / "stopped")["scored_on"] == "validation"
    assert_close(*(read_model_folder(tmp_path / name)[1] for name in ("stopped", "whole")), atol=0, rtol=0)


def test_a_users_own_isolated_words_need_no_other_sound_and_costs_set_the_threshold(corpus, tmp_path):

    for utterance in corpus.train:
        samples = read_audio(utterance.audio).samples
        for number, (word, start, end) in enumerate(utterance.word_segments):
            if word in ("one", "six", "four"):
                path = tmp_path / "words" / utterance.speaker / f"{utterance.id}-{number}.wav"
                path.parent.mkdir(parents=True, exist_ok=True)
                soundfile.write(path, samples[int(16000 * (start - 0.03)) : int(16000 * (end + 0.03))], 16000)
                path.with_suffix(".txt").write_text(word)
    data = ["data=folder", f"data.root={tmp_path / 'words'}"]
    assert main(["train", *data, "model=word", *TINY_SCHEDULE, f"out={tmp_path / 'first'}"]) == 0
    costs = ["threshold.false_rejection_cost=1", "threshold.false_acceptance_cost=3"]
    chosen = ["sources=[convolution,discriminant]", "fine_tuning.steps=60", "fine_tuning.frozen=[front_end]"]
    out = tmp_path / "second"
    assert main(["verifier", f"model_dir={tmp_path / 'first'}", *data, *costs, *chosen, f"out={out}"]) == 0
    assert metrics_of(out)["threshold"] == pytest.approx(3 / (1 + 3))
    results = Recognizer.load(out).recognize(sorted((corpus.oov_root / "test/noise").iterdir()))
    assert not any(result.accepted for result in results)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model_dir=null", "model_dir is missing"),
        ("oov_root={tmp}/nowhere", "is not a folder"),
        ("oov_root={tmp}", "has no usable audio under train/ or test/"),
        ("sources=[oracle]", "sources=oracle: is not known"),
        ("+evidence.trace_full.hidden=-1", "evidence.trace_full.hidden=-1: is out of range"),
        ("fine_tuning.frozen=[tongue]", "fine_tuning.frozen=tongue: is not known"),
        ("threshold.rejection_rate=5", "threshold.rejection_rate=5.0: is out of range"),
        ("threshold.false_rejection_cost=2", "go together"),
        ("keywords=[eleven]", '"eleven" is not a word'),
        ("+evidence.mine._target_=nowhere.Source", "nowhere.Source cannot be imported"),
    ],
)
def test_bad_input_gets_one_clear_error(tiny_run, tmp_path, capsys, override, message):
    arguments = [f"model_dir={tiny_run}", *TINY_DATA, override.format(tmp=tmp_path), f"out={tmp_path / 'run'}"]
    assert main(["verifier", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run/model").exists()


def test_a_damaged_sound_is_listed_and_passed_over(corpus, tmp_path):

    shutil.copytree(corpus.oov_root / "train/noise", tmp_path / "Train" / "door bell")
    (tmp_path / "Train/door bell/broken.wav").write_text("not audio")
    shutil.copytree(corpus.oov_root / "test/noise", tmp_path / "dev" / "knock")
    sounds = find_oov(tmp_path)
    assert list(sounds.validation) == ["knock"]
    assert ({kind: len(files) for kind, files in sounds.train.items()}, sounds.test) == ({"door bell": 8}, {})
    assert ["broken.wav" in problem for problem in sounds.problems] == [True]
