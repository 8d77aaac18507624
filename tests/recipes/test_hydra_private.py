"""What the recipes use of Hydra's internals, which a new Hydra may change."""

import hydra
import pytest
from hydra.errors import HydraException

from hmmtorch.recipes.hydra_private import in_quotes, is_sweep, multirun
from hmmtorch.recipes.launch import compose


def test_a_sweep_is_told_from_one_value():
    assert [is_sweep(f"a={value}") for value in ("1,2", "range(3)", "[1,2]", "'1,2'")] == [True, True, False, False]
    with pytest.raises(HydraException):
        is_sweep("a=(")


@pytest.mark.parametrize("text", ['it\'s "so"', "ends in \\", "a,b [x]"])
def test_quoted_text_reads_back(text):
    assert compose("train", [f"out={in_quotes(text)}"]).out == text


def test_multirun_calls_the_job_with_each_config(tmp_path):
    seeds = []
    quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none", f"hydra.sweep.dir={tmp_path}"]
    with hydra.initialize_config_module("hmmtorch.conf", version_base="1.3"):
        multirun("train", lambda config: seeds.append(config.seed), ["seed=4,2", *quiet])
    assert seeds == [4, 2]
