"""Every recipe on a stand-in for a GPU, which refuses to mix devices, against the same recipe on the CPU."""

import json

import pytest
import torch
from subprocesses import output_of, start_python
from tiny import TINY_DATA, TINY_SCHEDULE

from hmmtorch.formats.model_folder import read_model_folder
from hmmtorch.recipes.cli import main

# The CPU's kernels for features and Gaussians fail here, so none of that work can have stayed behind.
SCRIPT = """
import json, sys
import stand_in_device as device
from hmmtorch.emissions import diagonal_cpu
from hmmtorch.features import cpu
from hmmtorch.recipes.cli import main

diagonal_cpu.pack = cpu.analyse = cpu.finish = None
for name, arguments in json.loads(sys.argv[1]).items():
    device.counts.clear()
    device.shortcuts["cpu_kernels"] = name not in ("train", "dtw")
    assert main([*arguments, *device.OVERRIDES, f"out={sys.argv[2]}/{name}"]) == 0
    json.dump(device.counts, open(f"{sys.argv[2]}/{name}.json", "w"))
"""
FEW = [*TINY_DATA, "data.train_voices=4", "data.utterances_per_voice=6", "trainer.progress=false"]
TRAIN = [*FEW, *TINY_SCHEDULE, "emissions.components=1", "schedule.first_passes=3", "schedule.final_passes=0"]
STAGES = "model=adapted model.lda_dimension=12 emissions=neural emissions.hidden_size=16 emissions.layers=2"
STAGES += " schedule.realignments=1 model.word_position=true model.learn_pauses=true"
STAGES += (
    " emissions.dropout=0 emissions.time_masking=0 emissions.feature_masking=0 network.epochs=2 network.frame_epochs=1"
)
SEARCH = "search.sizes=[1,2] search.folds=2 search.population=4 search.generations=2 search.generators=[presets]"
SOURCES = "sources=[trace_full,discriminant,anti_unit,garbage_ergodic,cohort_top,posterior] trainer.precision=64-true"
SOURCES += (
    " fine_tuning.frozen=[front_end] fine_tuning.verdict_share=0.5 augment.speeds=[] +evidence.trace_full.dropout=0"
)
MODULE = "module=small module.bands=16 module.channels=2 module.width=8 module.blocks=1 network.epochs=1 refit=false"
MODULE += " module.dropout=0 module.warp=0 module.stretch=0 module.time_masking=0 module.band_masking=0"
MODULE += " trainer.precision=64-true monitor=false"
OPS = {"dtw": "hmmtorch::dtw_costs"}


def recipes(model):
    return {
        "train": ["train", *TRAIN, "monitor=true"],
        "stages": ["train", *TRAIN, *STAGES.split()],
        # Adam turns a gradient that is all rounding error into a whole step, unless that error is float64's.
        "mce": ["train", *FEW, f"init={model}", "criterion=mce", "criterion.epochs=1", "trainer.precision=64-true"],
        "module": ["train", *FEW, f"init={model}", *MODULE.split()],
        "map": ["train", *FEW, f"init={model}", "experiment=adapt", "monitor=false"],
        "dtw": ["dtw", *FEW[:4], "data.test_voices=1", "data.validation_voices=1", "templates.length=12"],
        "topology": ["topology", *TRAIN, *SEARCH.split()],
        "verifier": ["verifier", *FEW, f"model_dir={model}", *SOURCES.split(), "fine_tuning.steps=4"],
    }


@pytest.fixture(scope="module")
def runs(tiny_run, tmp_path_factory):
    there, here, commands = tmp_path_factory.mktemp("device"), tmp_path_factory.mktemp("cpu"), recipes(tiny_run)
    process = start_python("-c", SCRIPT, json.dumps(commands), there, HMMTORCH_CACHE=there / "cache")
    for name, arguments in commands.items():
        assert main([*arguments, f"out={here / name}"]) == 0
    output_of(process)
    return there, here


@pytest.mark.slow
@pytest.mark.parametrize("name", recipes(None))
def test_a_recipe_runs_on_the_device_and_gives_what_the_cpu_gives(runs, name):
    there, here = runs
    assert json.loads((there / f"{name}.json").read_text())[OPS.get(name, "hmmtorch::forward_backward")] > 0
    assert (there / name / "hyp.txt").read_text() == (here / name / "hyp.txt").read_text()
    theirs, ours = (read_model_folder(folder / name)[1] for folder in runs)
    torch.testing.assert_close(theirs, ours, atol=1e-2, rtol=1e-2)
