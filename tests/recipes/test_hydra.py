"""A user's own configs, `_target_`, and sweeps."""

import csv
import json

import pytest
from tiny import TINY_DATA, TINY_SCHEDULE

import hmmtorch as ht
from hmmtorch.recipes.cli import main
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.settings import plain, settings
from hmmtorch.recipes.train_settings import TrainRecipe
from hmmtorch.recipes.verifier import VerifierRecipe
from hmmtorch.settings import preset, preset_names

TRAIN = ["train", *TINY_DATA, *TINY_SCHEDULE, "test=false"]
OWN_FILES = {
    "features/few.yaml": "defaults: [mfcc, _self_]\ncepstra: 8\nlpc_order: 5\n",
    "logger/csv.yaml": "# @package trainer.logger\n_target_: lightning.pytorch.loggers.CSVLogger\nsave_dir: ${out}\n",
    "experiment/mine.yaml": """# @package _global_
defaults: [/logger: csv, override /features: few, _self_]
patience: 9
trainer:
  num_workers: 1
  callbacks:
    stop: {_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: val/wer, patience: "${patience}"}
    best: {_target_: lightning.pytorch.callbacks.ModelCheckpoint, monitor: val/loss, dirpath: "${out}/best"}
""",
    "whole.yaml": "defaults: [train, _self_]\nseed: 5\n",
}


@pytest.fixture
def users_configs(tmp_path):
    for name, text in OWN_FILES.items():
        (path := tmp_path / "my configs" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return ["--config-dir", str(tmp_path / "my configs")]


def rows_of(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_users_own_groups_bring_a_front_end_a_logger_and_callbacks(users_configs, tmp_path, capsys):
    assert main([*TRAIN, *users_configs, "experiment=mine", "monitor=true", f"out={tmp_path / 'run'}"]) == 0
    assert "features.lpc_order: has no effect" in capsys.readouterr().err
    assert ht.Recognizer.load(tmp_path / "run").model.front_end.dimension == 27
    history = json.loads((tmp_path / "run/metrics.json").read_text())["history"]
    [log] = tmp_path.glob("run/*/version_*/metrics.csv")
    logged = {int(row["step"]): float(row["val/accuracy"]) for row in rows_of(log) if row["val/accuracy"]}
    assert logged == pytest.approx({row["iteration"]: row["accuracy"] for row in history})
    assert list(tmp_path.glob("run/best/*.ckpt"))
    assert main([*TRAIN, *users_configs, "experiment=mine", f"out={tmp_path / 'other'}"]) == 1
    assert "monitor=true" in capsys.readouterr().err


def test_a_users_own_primary_config(users_configs, capsys):
    assert main(["train", *users_configs, "--config-name", "whole", "--cfg"]) == 0
    assert "\nseed: 5\n" in capsys.readouterr().out


def test_a_trainer_setting_is_part_of_the_runs_identity_only_if_it_can_change_the_model(tmp_path, capsys):
    assert main([*TRAIN, "trainer.precision=64-true", f"out={tmp_path}"]) == 0
    assert main([*TRAIN, "trainer.precision=64-true", "trainer.num_workers=1", f"out={tmp_path}"]) == 0
    assert main([*TRAIN, f"out={tmp_path}"]) == 1
    assert "other settings" in capsys.readouterr().err


def test_a_failed_job_is_a_row_and_the_others_go_on(tmp_path, capsys):
    crash = "trainer.callbacks.bug._target_=probes.Crash", "trainer.callbacks.bug.on=true,false"
    assert main([*TRAIN, "--multirun", *crash, "model.states=0,4", f"out={tmp_path}"]) == 1
    out, err = capsys.readouterr()
    rows = {
        (row["trainer.callbacks.bug.on"].lower(), row["model.states"]): row for row in rows_of(tmp_path / "summary.csv")
    }
    assert "a bug of the user's" in rows["true", "4"]["error"] and "out of range" in rows["false", "0"]["error"]
    assert rows["false", "4"]["error"] == "" and float(rows["false", "4"]["validation_wer"]) < 30
    assert out.count("| failed") + out.count(" failed |") >= 3 and "Traceback" not in err
    assert "model.states=4, in 3_" in out.split("Best job")[1]


def test_an_optuna_sweep_goes_past_a_failed_trial_and_names_the_best(tmp_path, capsys):
    optuna = ["hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1", "objective=parameters"]
    out = tmp_path / "a sweep (1)"
    assert main([*TRAIN, "--multirun", *optuna, "model.states=choice(0,2,4)", f"out={out}"]) == 1
    sizes = {row["model.states"]: row["parameters"] for row in rows_of(out / "summary.csv")}
    assert sizes["0"] == "" and int(sizes["2"]) < int(sizes["4"])
    assert f"Best job, by parameters of {int(sizes['2']):.4g}: model.states=2" in capsys.readouterr().out
    assert "model.states: 2" in (out / "optimization_results.yaml").read_text()


def test_a_sweep_whose_every_job_fails_still_ends_in_its_summary(tmp_path, capsys):
    optuna = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2"]
    assert main([*TRAIN, "--multirun", *optuna, "schedule.growth=interval(0,0.5)", f"out={tmp_path}"]) == 1
    assert len(rows_of(tmp_path / "summary.csv")) == 2 and "none is the best" in capsys.readouterr().out


@pytest.mark.parametrize("group", ["data", "augment", "model", "emissions", "criterion", "experiment", "trainer"])
def test_every_shipped_config_composes_to_what_the_library_reads_without_hydra(group):
    for name in preset_names(group):
        recipe, kind = ("verifier", VerifierRecipe) if name == "all_sources" else ("train", TrainRecipe)
        config = compose(recipe, [f"{group}={name}"])
        settings(kind, config)
        if group not in ("experiment", "trainer"):
            composed, written = plain(config[group]), preset(f"{group}/{name}")
            # These two refer to other settings.
            composed.get("states_by_class", {}).pop("consonant", None)
            assert {key: value for key, value in composed.items() if key in written or key != "components"} == written


@pytest.mark.parametrize("corpus", preset_names("data"))
def test_the_library_knows_each_corpuss_default_front_end(corpus):
    assert plain(compose("train", [f"data={corpus}"]).features) == preset(f"features/default/{corpus}")


def test_an_optuna_study_in_a_database_is_taken_up_again(tmp_path):
    import optuna

    storage = f"sqlite:///{tmp_path}/study.db"
    sweeper = [f"hydra.sweeper.{each}" for each in (f"storage='{storage}'", "study_name=mine", "n_trials=1")]
    command = [*TRAIN, "--multirun", "hydra/sweeper=optuna", *sweeper, "emissions.variance_floor=interval(0.01,0.3)"]
    assert [main([*command, f"out={tmp_path / name}"]) for name in "ab"] == [0, 0]
    assert [trial.state.name for trial in optuna.load_study("mine", storage).trials] == ["COMPLETE"] * 2
