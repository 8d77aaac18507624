import json
import shutil
from itertools import combinations, count
from types import SimpleNamespace

import numpy as np
import pytest
from tiny import TINY_DATA, TINY_LARGE_VOCABULARY, TINY_SCHEDULE

from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.formats.topologies import read_topologies, write_topologies
from hmmtorch.formats.transcript_list import read_transcript_set
from hmmtorch.graphs.topology import left_to_right, parallel_paths
from hmmtorch.htk.formats.models import read_htk_models
from hmmtorch.metrics.scoring import score
from hmmtorch.recipes.cli import main
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.settings import settings
from hmmtorch.recognizer import Recognizer
from hmmtorch.topology_search.config import SearchConfig
from hmmtorch.topology_search.fitness import Fitness
from hmmtorch.topology_search.segment_start import Folds
from hmmtorch.training.trainers import make_trainer

SMALL = ["search.sizes=[1,1.67]", "search.folds=3", "search.population=4", "search.generations=3"]
TINY = ["topology", *TINY_DATA, *TINY_SCHEDULE, *SMALL]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("topology") / "run"
    assert main([*TINY, "controls=true", f"out={folder}"]) == 0
    return folder


@pytest.fixture(scope="module")
def corpus():
    return load_corpus(settings(DataConfig, compose("topology", TINY_DATA).data))


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("hmmtorch.recipes.topology.topology_report", lambda *arguments: None)


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def matrices_of(model):
    units = Recognizer.load(model).hmm_engine().model.current_units()
    return {unit: units.topologies[units.hmm(unit).topology].matrix for unit in units.speech_units}


def arcs_of(matrices):
    return {unit: (matrix > 0).tolist() for unit, matrix in matrices.items()}


def test_the_saved_models_make_the_errors_that_the_metrics_give(run, corpus):
    metrics, said = metrics_of(run), {u.id: u.words for u in corpus.test}
    assert score(said, read_transcript_set(run / "hyp.txt")).total.wer == metrics["test_wer"] < 20
    for model, prefix in ("model", ""), ("baseline", "baseline_"):
        results = Recognizer.load(run / model).recognize([u.audio.path for u in corpus.test])
        heard = {name: result.text.split() for name, result in zip(said, results, strict=True)}
        assert score(said, heard).total.wer == metrics[f"{prefix}test_wer"]
        assert 0 < metrics[f"{prefix}test_per"] < 50
    assert metrics["fitness_error"] < metrics["baseline_fitness_error"]
    assert set(metrics["controls"]) == {"same_size", "uniform", "own_best", "random"}
    assert metrics["controls"]["same_size"]["parameters"] > 0.9 * metrics["parameters"]
    assert (run / "report.html").read_text(encoding="utf-8").count("<figure>") >= 3


def test_the_baseline_is_left_to_right_and_the_winner_is_not(run):
    chain = (left_to_right(3).matrix > 0).tolist()
    assert all(arcs == chain for arcs in arcs_of(matrices_of(run / "baseline")).values())
    assert any(arcs != chain for arcs in arcs_of(matrices_of(run / "model")).values())


def test_the_topologies_reach_the_file_and_htk(run, tmp_path):
    assert main(["convert", str(run / "model"), str(tmp_path)]) == 0
    hmms, written = read_htk_models(tmp_path / "hmmdefs").hmms, read_topologies(run / "topologies.txt")
    for unit, matrix in matrices_of(run / "model").items():
        np.testing.assert_allclose(written[unit], matrix, rtol=1e-3)
        np.testing.assert_allclose(hmms[unit].transitions, matrix, rtol=1e-4)


@pytest.mark.parametrize("recipe", [["train", "features=plp"], ["topology", "model=triphone"]], ids=lambda r: r[0])
def test_other_models_take_the_file(run, tmp_path, no_report, capsys, recipe):
    file = run / "topologies.txt"
    assert main([*recipe, *TINY_DATA, *TINY_SCHEDULE, f"model.topologies={file}", f"out={tmp_path}"]) == 0
    assert arcs_of(matrices_of(tmp_path / "model")) == arcs_of(read_topologies(file))
    assert metrics_of(tmp_path)["test_wer"] < 30
    assert ("Set model.straighten=true" in capsys.readouterr().err) == ("model=triphone" in recipe)


@pytest.mark.parametrize("recipe", ["train", "topology"])
def test_errors_in_a_phone_loop_are_given_once_and_called_phone_errors(run, tmp_path, capsys, recipe):
    given = [f"model.topologies={run}/topologies.txt", "decode.grammar=phone_loop", f"out={tmp_path}"]
    assert main([recipe, *TINY_DATA, *TINY_SCHEDULE, *given]) == 0
    for text in capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8"):
        assert text.count("Test phone error") == 1 and "word error" not in text


def test_the_large_vocabulary_recipe_straightens_parallel_paths_and_says_so(tmp_path, no_report, capsys):
    write_topologies(file := tmp_path / "paths", {"s": parallel_paths(8).matrix}, {"s": np.full(8, 0.5)})
    command = ["train", *TINY_LARGE_VOCABULARY, f"model.topologies={file}", "test=false", f"out={tmp_path}/run"]
    assert main(command) == 0
    np.testing.assert_array_equal(matrices_of(tmp_path / "run/model")["s"] > 0, left_to_right(4).matrix > 0)
    assert "set model.straighten=false" in capsys.readouterr().err


def test_at_equal_size_the_baseline_is_trains_own_and_train_remakes_the_winner(tmp_path, no_report):
    common, search = [*TINY_DATA, *TINY_SCHEDULE], ["search.equal_size=true", "search.generators=[paths]"]
    assert main(["topology", *common, *SMALL, *search, f"out={tmp_path}/search"]) == 0
    file, metrics = tmp_path / "search/topologies.txt", metrics_of(tmp_path / "search")
    assert metrics["parameters"] <= 1.05 * metrics["baseline_parameters"]
    assert {len(matrix) - 2 for matrix in matrices_of(tmp_path / "search/baseline").values()} == {3, 5}
    assert main(["train", *common, f"model.topologies={file}", f"out={tmp_path}/train"]) == 0
    searched, trained = (Recognizer.load(tmp_path / name).model.emissions for name in ("search", "train"))
    assert trained.parameter_count() == pytest.approx(searched.parameter_count(), rel=0.03)
    assert (trained.component_counts == searched.component_counts).float().mean() > 0.9


@pytest.mark.slow
def test_thai_trains_aligns_and_searches(data_root, tmp_path, no_report):
    corpus = ["data=folder", f"data.root={data_root}/thai", "data.tones=true", *TINY_SCHEDULE, "emissions.components=1"]
    search = ["search.generators=[paths]", "search.objectives=[bic]", "search.folds=2", "search.fitness_frames=3000"]
    search += ["data.validation_share=0", "data.test_share=0.5", "test=false"]
    assert main(["topology", *corpus, *SMALL, *search, f"out={tmp_path}"]) == 0
    assert {"aː˧", "kʰ", "t̚"} <= read_topologies(tmp_path / "topologies.txt").keys()
    clip = data_root / "thai/clips/common_voice_th_23664069.opus"
    aligned = Recognizer.load(tmp_path / "model").align(clip, "ฉันกล้าพูดได้ว่าคุณควรจะ")
    assert [phone.text for phone in aligned.phones[3:6]] == ["k", "l", "aː˥˩"] and not aligned.unknown


def test_a_run_that_was_stopped_while_selecting_resumes_to_the_same_result(run, tmp_path, monkeypatch, no_report):
    out, evaluate, calls = tmp_path / "run", Fitness.__call__, []
    shutil.copytree(run, out, ignore=shutil.ignore_patterns("metrics.json", "model", "baseline", "topologies.txt"))
    log = out / "checkpoints" / "evaluations.jsonl"
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:-5]))
    monkeypatch.setattr("hmmtorch.topology_search.search.find_candidates", None)
    monkeypatch.setattr(Fitness, "__call__", lambda *arguments: calls.append(1) or evaluate(*arguments))
    assert main([*TINY, "controls=true", f"out={out}"]) == 0
    # Beside the five that were lost, the validation set hears the default, and the generations' leaders.
    assert len(calls) == 7 < len(lines)
    assert (out / "topologies.txt").read_bytes() == (run / "topologies.txt").read_bytes()
    assert all(metrics_of(out)[key] == metrics_of(run)[key] for key in ("history", "test_per", "controls"))


def test_whole_words_with_no_time_keep_their_defaults(tmp_path):
    assert main([*TINY, "model=word", "search.minutes=0", f"out={tmp_path}"]) == 0
    metrics = metrics_of(tmp_path)
    assert metrics["fitness"] == "words" and metrics["test_per"] == metrics["baseline_test_per"]
    assert arcs_of(matrices_of(tmp_path / "model")) == arcs_of(matrices_of(tmp_path / "baseline"))


def test_a_slow_machine_finds_the_same_topologies(run, tmp_path, monkeypatch, no_report):
    hours = count(step=3600)
    monkeypatch.setattr("hmmtorch.topology_search.config.time", SimpleNamespace(monotonic=lambda: next(hours)))
    assert main([*TINY, "test=false", f"out={tmp_path}"]) == 0
    assert metrics_of(tmp_path)["history"] == metrics_of(run)["history"]
    assert (tmp_path / "topologies.txt").read_bytes() == (run / "topologies.txt").read_bytes()


def test_no_speaker_is_in_two_folds(run, corpus):
    folds = Folds(Recognizer.load(run / "baseline"), corpus, 3, seed=0, trainer=make_trainer())
    speakers = [{example.speaker for example in examples} for examples in folds.examples]
    assert all(one and not one & other for one, other in combinations(speakers, 2))
    held_out, training = folds.held_out(1, 10**6), folds.training(1)
    for unit, segments in folds.training().items():
        assert sorted(x.tobytes() for x in segments) == sorted(x.tobytes() for x in [*held_out[unit], *training[unit]])


def test_the_config_file_and_the_class_have_the_same_defaults():
    assert settings(SearchConfig, compose("topology", []).search) == SearchConfig()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("search.folds=1", "search.folds=1: is out of range"),
        ("search.fitness=letters", "Use one of auto, phones, words"),
        ("search.sizes=[0]", "search.sizes"),
        ("search.generators=[gorw]", '"gorw" is not known'),
        ("search.objectives=[no_such_module.score]", '"no_such_module.score" is not known'),
        ("model.topologies=missing.txt", "missing.txt: cannot be read"),
        ("init=model", "hmmtorch train"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_is_written(tmp_path, capsys, override, message):
    assert main([*TINY, override, f"out={tmp_path}/run"]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
