import csv

import pytest
from tiny import TINY_DATA, TINY_SCHEDULE

from hmmtorch.corpora import DataConfig
from hmmtorch.recipes.cli import main
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.settings import settings
from hmmtorch.recipes.train_settings import TrainRecipe


@pytest.mark.parametrize(
    ("name", "units", "gaussians"), [("an4", "phone", 5), ("commands", "syllable", 4), ("fsdd", "syllable", 4)]
)
def test_each_experiment_finds_its_corpus_and_has_the_published_sizes(name, units, gaussians):
    config = compose("train", [f"experiment=study_{name}", "features=rc", "corpora=/speech"])
    plan = settings(TrainRecipe, config)
    assert (settings(DataConfig, config.data).root, config.features.kind) == (f"/speech/{name}", "rc")
    assert (plan.model.units, plan.model.context, plan.emissions.components) == (units, "none", gaussians)
    assert (plan.augment.speeds, config.features.channels, config.features.energy) == ((), 26, True)
    if units == "phone":
        assert [plan.model.states_by_class[kind] for kind in ("consonant", "vowel")] == [3, 5]
    else:
        assert (plan.model.states, plan.model.states_per_phone) == (6, 0)


def test_the_mandarin_study_has_the_published_sizes():
    plan = settings(TrainRecipe, compose("train", ["experiment=study_mandarin", "features=rc", "corpora=/speech"]))
    assert (plan.data.root, plan.model.context, plan.emissions.components) == ("/speech/mandarin_sentences", "none", 5)
    assert [plan.model.states_by_class[kind] for kind in ("initial", "final")] == [3, 5]


def test_a_sweep_over_front_ends_ends_in_one_table(tmp_path, capsys):
    tiny = [*TINY_DATA, *TINY_SCHEDULE, "schedule.first_passes=3", "emissions.components=1", "refit=false"]
    assert main(["train", "--multirun", "features=lpc39,plp", *tiny, f"out={tmp_path}"]) == 0
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert {row["features"] for row in rows} == {"lpc39", "plp"}
    assert all(float(row["test_wer_low"]) <= float(row["test_wer"]) <= float(row["test_wer_high"]) for row in rows)
    assert (tmp_path / "summary.md").read_text() in capsys.readouterr().out
    better, worse = (float(row["test_errors"]) for row in rows)
    assert f"{100 * (worse - better) / max(better, 1):+.1f} (" in (tmp_path / "summary.md").read_text()
