"""Two processes inside a SLURM allocation, whose variables the tests set, by each way of starting them."""

import json
import os
import sys

import pytest
import torch
from subprocesses import free_port, output_of, run_python, start_python
from tiny import TINY_DATA

from hmmtorch.formats.model_folder import read_model_folder
from hmmtorch.recipes.cli import main

SHORT = ["train", *TINY_DATA, "emissions.components=1", "schedule.first_passes=2", "schedule.final_passes=0"]
SHORT += ["schedule.batch_frames=3000", "monitor=false", "test=false", "trainer.progress=false"]
# What `sbatch -n 4` gives its script, and so everything that the script starts.
BATCH = {
    "SLURM_JOB_ID": 4242,
    "SLURM_JOB_NAME": "train.sh",
    "SLURM_NTASKS": 4,
    "SLURM_NNODES": 1,
    "ENVIRONMENT": "BATCH",
}
BATCH |= {"SLURM_PROCID": 0, "SLURM_LOCALID": 0, "SLURM_NODEID": 0, "SLURM_NODELIST": "127.0.0.1"}
SBATCH = """#!/bin/bash
script="${@: -1}"
export SLURM_JOB_ID=4242 SLURM_JOB_NAME=job SLURM_NODEID=0 SLURM_NNODES=1 SLURM_JOB_NUM_NODES=1 SLURM_NODELIST=127.0.0.1
export SLURM_NTASKS=$(sed -n 's/^#SBATCH --ntasks-per-node=//p' "$script") ENVIRONMENT=BATCH
bash "$script" > "$(dirname "$0")/job.log" 2>&1 &
echo "Submitted batch job 4242"
"""
SRUN = """#!/bin/bash
command=("${@: -5}")
for ((rank = 0; rank < SLURM_NTASKS; rank++)); do
    SLURM_STEP_ID=0 SLURM_PROCID=$rank SLURM_LOCALID=$rank "${command[@]//%j/4242}" &
done
wait
"""


def two(tmp_path):
    probe = f"trainer.callbacks.ranks={{_target_:probes.RankProbe,folder:{tmp_path / 'ranks'}}}"
    return ["trainer=ddp_cpu", probe, f"out={tmp_path / 'run'}"]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The weights from one process, which is itself run inside `sbatch -n 4`."""
    out = tmp_path_factory.mktemp("alone")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in BATCH.items():
            patch.setenv(name, str(value))
        assert main([*SHORT, "trainer.devices=auto", f"out={out}"]) == 0
    return read_model_folder(out)[1]


def check(tmp_path, output, alone, run="run"):
    assert sorted(path.name for path in (tmp_path / "ranks").iterdir()) == ["0 of 2 writes", "1 of 2"]
    assert output.count("Validation word error rate") == 1 and "Traceback" not in output
    torch.testing.assert_close(read_model_folder(tmp_path / run)[1], alone, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_srun(tmp_path, alone):
    step = BATCH | {"SLURM_NTASKS": 2, "SLURM_STEP_ID": 0, "MASTER_PORT": free_port()}
    tasks = [step | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank} for rank in (0, 1)]
    processes = [start_python("-m", "hmmtorch", *SHORT, *two(tmp_path), **task) for task in tasks]
    check(tmp_path, "".join(map(output_of, processes)), alone)


@pytest.mark.slow
def test_torchrun(tmp_path, alone):
    torchrun = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    )
    check(tmp_path, run_python(*torchrun, "-m", "hmmtorch", *SHORT, *two(tmp_path), **BATCH), alone)


@pytest.mark.slow
def test_lightnings_own_launcher_in_a_job_of_the_local_launcher(tmp_path, alone):
    sweep = "--multirun", "hydra/launcher=local"
    check(tmp_path, run_python("-m", "hmmtorch", *SHORT, *sweep, *two(tmp_path), **BATCH), alone, "run/0_train")


@pytest.mark.slow
def test_the_submitit_config_starts_a_task_for_each_device(tmp_path, alone, monkeypatch, request):
    """`sbatch` and `srun` are stand-ins, which run the job here."""
    (tmp_path / "bin").mkdir()
    for name, text in {"sbatch": SBATCH, "srun": SRUN, "sacct": "#!/bin/sh\n"}.items():
        (tmp_path / "bin" / name).write_text(text)
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(request.config.rootpath / "tests/support"), *sys.path]))
    monkeypatch.setenv("MASTER_PORT", str(free_port()))
    assert main([*SHORT, "--multirun", "hydra/launcher=slurm", *two(tmp_path)]) == 0
    check(tmp_path, (tmp_path / "bin/job.log").read_text(), alone, "run/0_train")
    assert json.loads((tmp_path / "run/.jobs/0.json").read_text())["value"] > 0


def test_srun_with_the_wrong_number_of_tasks_is_refused(tmp_path, monkeypatch, capsys):
    for name, value in (BATCH | {"SLURM_STEP_ID": 0}).items():
        monkeypatch.setenv(name, str(value))
    assert main([*SHORT, *two(tmp_path)]) == 1
    assert "srun started 4 tasks" in capsys.readouterr().err
