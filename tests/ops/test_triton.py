"""What can be shown of the GPU path without a GPU, besides the op tests under Triton's interpreter."""

import os
import subprocess
import sys

import pytest
import torch
from graph_kinds import assortment, dense, results
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import hmmtorch as ht
from hmmtorch.ops import backends, trellis_backends
from hmmtorch.ops.inference import _trellis

pytest.importorskip("triton")
on_triton = pytest.mark.parametrize("device", ["triton", pytest.param("cuda", marks=pytest.mark.gpu)], indirect=True)

# Catches each launch of the real ops, and compiles the kernel for exactly those arguments.
COMPILE_FOR_GPUS = """
import torch, triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from hmmtorch.ops import trellis_backends
from hmmtorch.ops.triton_backend import kernels as triton_kernels

TYPES = {torch.float64: "*fp64", torch.int64: "*i64", torch.int32: "*i32"}

class Compiling:
    def __init__(self, kernel):
        self.kernel = kernel

    def __getitem__(self, grid):
        return self.compile

    def compile(self, *arguments, num_warps=4, **constants):
        types = [TYPES[x.dtype] if torch.is_tensor(x) else "i32" for x in arguments] + ["constexpr"] * len(constants)
        source = ASTSource(self.kernel, dict(zip(self.kernel.arg_names, types, strict=True)), constants)
        for architecture in 80, 90:
            code = triton.compile(source, GPUTarget("cuda", architecture, 32), {"num_warps": num_warps}).asm
            is_built = f"sm_{architecture}" in code["ptx"] and len(code["cubin"]) > 0
            print(self.kernel.__name__, is_built, "barrier" in code["ttir"] and "bar.sync" in code["ptx"])

for name in "advance", "retreat", "trace":
    setattr(triton_kernels, name, Compiling(getattr(triton_kernels, name)))
thin, thick = trellis_backends.THIN_TILES, trellis_backends.THICK_TILE
for op, dtype, tile in ("forward_backward", 32, thin[0]), ("covariance", 64, thick), ("best_path", 32, thin[-1]):
    trellis_backends.probe(op, True, tile, torch.device("cpu"), getattr(torch, f"float{dtype}"))
"""


def test_kernels_compile_for_sm_80_and_sm_90_with_their_barriers():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run([sys.executable, "-c", COMPILE_FOR_GPUS], env=environment, capture_output=True, text=True)
    expected = {"advance True True", "retreat True True", "trace True False"}
    assert set(run.stdout.splitlines()) == expected and run.returncode == 0, run.stderr


@on_triton
@pytest.mark.parametrize("kind", ["one each", "dense"])
def test_graphs_that_span_several_tiles_match_the_reference(device, kind, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    graph = ht.Graph.batch(assortment(generator, 37)[2:]) if kind == "one each" else dense(37, generator)
    scores, lengths = 20 * torch.randn(2, 3, 37, generator=generator), [2, 3]
    monkeypatch.setattr("hmmtorch.ops.triton_backend.steps.TRACE_ARCS", 16)
    ours = results(scores.to(device), graph, lengths)
    monkeypatch.setenv("HMMTORCH_BACKEND", "torch")
    assert_close(ours, results(scores, graph, lengths), rtol=3e-5, atol=3e-5)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.calls.append(function)
        return function(*arguments, **keywords or {})


@on_triton
def test_the_host_does_the_same_work_however_many_frames_there_are(device, monkeypatch):
    def calls(frames):
        trellis = _trellis(torch.zeros(2, frames, 3, device=device), dense(3), None)
        with Recorder() as recorder:
            monkeypatch.setattr(
                "hmmtorch.ops.triton_backend.steps.TritonSteps._launch", lambda _, name, *a, **k: note(name)
            )
            note = recorder.calls.append
            trellis_backends.run("forward_backward", trellis, True, True)
            trellis_backends.run("best_path", trellis)
        return recorder.calls

    monkeypatch.setattr(trellis_backends, "passes_self_check", lambda *_: True)
    short = calls(3)
    assert short == calls(3000)
    assert [name for name in short if isinstance(name, str)] == ["advance", "retreat", "advance", "trace"]


@pytest.mark.parametrize("device", ["torch", "triton"], indirect=True)
def test_every_tensor_is_made_on_the_device_of_the_scores(device):
    trellis = _trellis(torch.zeros(1, 2, 3), dense(3), None)
    costs = torch.ones_like(trellis.scores), torch.ones(trellis.counts_shape)
    for op, arguments in ("forward_backward", (True, True)), ("covariance", costs), ("best_path", ()):
        expected = trellis_backends.run(op, trellis, *arguments)
        with torch.device("meta"):
            found = trellis_backends.run(op, trellis, *arguments)
        assert_close(found, expected)


@pytest.fixture
def unchecked(device, monkeypatch):
    """The kernels as they stand before their first use."""
    monkeypatch.setattr(trellis_backends, "passes_self_check", backends.passes_self_check)
    monkeypatch.setattr(backends, "_verdicts", {})
    if device.type == "cpu":
        monkeypatch.setattr(trellis_backends, "PROBE_FRAMES", 2)
    yield
    backends._verdicts.clear()


@on_triton
def test_the_kernels_pass_their_self_check(device, unchecked):
    results(torch.zeros(1, 2, 3, device=device), dense(3))
    assert list(backends._verdicts.values()) == [True] * 4


@on_triton
@pytest.mark.parametrize("fault", ["differ from the reference", "no C compiler"])
def test_a_faulty_kernel_warns_once_and_the_reference_takes_over(device, unchecked, fault, monkeypatch):
    def launch(*arguments, **constants):
        if fault == "no C compiler":
            raise RuntimeError(fault)

    monkeypatch.setattr("hmmtorch.ops.triton_backend.steps.TritonSteps._launch", launch)
    graph = ht.Graph.dense(torch.zeros(2, 2), torch.zeros(2))
    with pytest.warns(RuntimeWarning, match=f"failed its self-check.*{fault}") as caught:
        totals = [ht.log_likelihood(torch.zeros(1, frames, 2, device=device), graph).exp().item() for frames in (3, 4)]
    assert totals == pytest.approx([8, 16]) and len(caught) == 1


@pytest.mark.parametrize(
    ("kind", "has_triton", "backend"), [("cuda", 1, "triton"), ("cuda", 0, "torch"), ("mps", 1, "torch")]
)
def test_each_device_gets_its_back_end(kind, has_triton, backend, monkeypatch):
    monkeypatch.delenv("HMMTORCH_BACKEND", raising=False)
    monkeypatch.setattr(backends, "_has_triton", lambda: has_triton)
    assert backends.choose_backend(torch.device(kind)) == backend
