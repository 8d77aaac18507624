"""A setting that has no effect on a run is refused before it, or named at its end."""

from dataclasses import replace

import pytest
from tiny import TINY_DATA, TINY_SCHEDULE

from hmmtorch.recipes.cli import main
from hmmtorch.recipes.train import TrainRecipe
from hmmtorch.recipes.unused_settings import Given
from hmmtorch.settings import Settings

TRAIN = ["train", *TINY_DATA, *TINY_SCHEDULE, "test=false", "monitor=false"]


def test_only_a_use_of_the_users_own_value_counts_as_reading_it():
    recipe = TrainRecipe.from_dict({"schedule": {"growth": 3, "final_passes": 7}})
    given = Given(dict.fromkeys(["schedule.growth", "schedule.final_passes", "schedule", "module.width"], True))
    with given.recording(recipe):
        copy = replace(recipe.schedule, growth=5)
        assert copy != recipe.schedule and "growth" in repr(recipe) and recipe.to_dict()
        assert given.unread == {"schedule.growth": 3, "schedule.final_passes": 7}
        assert (copy.growth, copy.final_passes) == (5, 7)
        assert given.unread == {"schedule.growth": 3}
    assert Settings.__getattribute__ is object.__getattribute__


@pytest.mark.parametrize(
    ("overrides", "condition"),
    [
        ("model.tied_states=50", "without model.context=none"),
        ("features.lpc_order=5", "with features.kind=lpc or"),
        ("features.energy_normalization=peak features.energy_range=9", "with features.energy;"),
        ("criterion=mmi criterion.rivals=2", "with criterion.name=mce"),
        ("criterion.learning_rate=0.1", "with criterion.name=ml, mmi or mce"),
        ("lang.min_tied_frames=9", "with module"),
        ("criterion=mmi criterion.weight_decay=0.1", "where a network learns"),
        ("criterion=mmi criterion.front_end_learning_rate=0.1", "where the front-end learns"),
        ("emissions=neural network.frozen=[transitions] network.learning_rate=0.1", "for Gaussians and transitions"),
    ],
)
def test_a_key_of_a_method_that_was_not_chosen_is_refused_before_the_run_starts(tmp_path, capsys, overrides, condition):
    assert main([*TRAIN, *overrides.split(), f"out={tmp_path / 'run'}"]) == 1
    assert f"has no effect here. It counts only {condition}" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_key_that_nothing_read_is_named_once_and_no_other_is(tmp_path, capsys):
    command = [*TRAIN, "schedule.bootstrap_hours=1", "seed=3", "emissions.variance_floor=0.02", f"out={tmp_path}"]
    command.append("trainer.progress=true")
    assert main(command) == 0
    said = capsys.readouterr().err
    idle = [line.partition(":")[0] for line in said.splitlines() if "has no effect" in line]
    assert idle == ["seed", "schedule.bootstrap_hours"]
    assert said.rindex("has no effect") < said.index("pass 1:")
    # The finished run reads nothing, and must not blame the keys for that.
    assert main(command) == 0
    assert "None of its steps" not in capsys.readouterr().err


def test_a_trained_model_decides_which_keys_count_before_it_is_trained_further(tiny_run, tmp_path, capsys):
    command = ["train", *TINY_DATA, f"init={tiny_run}", "criterion=mmi", "criterion.epochs=1", "test=false"]
    assert main([*command, "criterion.network_learning_rate=0.1", f"out={tmp_path / 'run'}"]) == 1
    assert "only where a network learns" in capsys.readouterr().err and not (tmp_path / "run").exists()
    assert main([*command, "schedule.first_passes=2", "criterion.learning_rate=0.02", f"out={tmp_path / 'run'}"]) == 0
    before, _, after = capsys.readouterr().err.partition("pass 1:")
    assert before.count("has no effect") == before.count("schedule.first_passes: has no effect") == 1
    assert after and "has no effect" not in after


def test_a_key_that_only_a_later_step_might_have_read_is_named_at_the_end(tmp_path, capsys):
    network = "emissions=neural emissions.hidden_size=8 network.epochs=1 network.frame_epochs=1 network.boost=0.5"
    assert main([*TRAIN, *network.split(), f"out={tmp_path}"]) == 0
    assert "network.boost: has no effect in this run. None of its steps" in capsys.readouterr().err
