import os
import subprocess
import sys
from importlib.util import find_spec

import pytest
import torch
from hydra.errors import InstantiationException

from hmmtorch.recipes.cli import main


def wrapped_by_hydra(*_):
    raise InstantiationException("Error in call to target") from torch.OutOfMemoryError("Tried to allocate 2 GiB")


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (raising(torch.OutOfMemoryError("CUDA out of memory.")), "the GPU ran out of memory"),
        (raising(RuntimeError("CUDA error: out of memory\nCUDA kernel errors")), "the GPU ran out of memory"),
        (raising(RuntimeError("CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate")), "the GPU ran out of memory"),
        (wrapped_by_hydra, "the GPU ran out of memory"),
        (lambda *_: torch.empty(1 << 60, dtype=torch.uint8), ": ran out of memory"),
        (raising(OSError(28, "No space left on device", "log.csv")), "log.csv: cannot be written"),
    ],
)
@pytest.mark.parametrize(
    ("command", "place"),
    [(["train"], "hmmtorch.recipes.train.run"), (["recognize", ".", "a.wav"], "hmmtorch.recipes.recognize.load_model")],
)
def test_a_shortage_is_one_line(failure, message, command, place, monkeypatch, capsys):
    monkeypatch.setattr(place, failure)
    assert main(command) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_any_other_failure_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr("hmmtorch.recipes.recognize.load_model", raising(RuntimeError("shapes differ")))
    with pytest.raises(RuntimeError, match="shapes differ"):
        main(["recognize", ".", "a.wav"])


def test_a_model_too_large_to_load_is_not_called_damaged(tiny_run, monkeypatch, capsys):
    monkeypatch.setattr("safetensors.torch.load", raising(MemoryError()))
    assert main(["info", str(tiny_run)]) == 1
    assert "ran out of memory" in capsys.readouterr().err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(
    "command", ["-m hmmtorch --help >/dev/full", "-u -m hmmtorch score --help >/dev/full", "-m hmmtorch --help >&-"]
)
def test_output_that_is_lost_is_one_line(command):
    done = subprocess.run(["sh", "-c", f'"$0" {command}', sys.executable], capture_output=True, text=True)
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and line.startswith("hmmtorch: standard output")


@pytest.mark.skipif(not find_spec("triton"), reason="needs Triton")
def test_a_command_that_loaded_triton_ends_quietly():
    script = "import triton; from hmmtorch.recipes.cli import run; run()"
    done = subprocess.run([sys.executable, "-c", script, "--version"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
