import inspect
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.ops import backends
from hmmtorch.ops.warping import reference, registered
from hmmtorch.ops.warping.rules import make_rules

COMPILE_FOR_GPUS = """
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from hmmtorch.ops.warping import triton_kernels as kernels

types = {
    "*i64": "low high x_lengths origins cells counts ends path", "*fp64": "weights numbers total", "*i8": "choices",
    "*fp32": "x y local path_weights shares row_gradient flow gradient", "i32": "rows columns dimension open_begin",
}
types = {name: kind for kind, names in types.items() for name in names.split()}
values = {"METRIC": 0, "TILE": kernels.TILE, "BLOCK": kernels.BLOCK, "MOVES": 3, "STEPS": 2}
jobs = [(kernels.accumulate_kernel, True), (kernels.accumulate_kernel, False), (kernels.spread_kernel, True),
        (kernels.distance_kernel, False), (kernels.trace_kernel, False)]
for kernel, soft in jobs:
    known = {**types, "reached": "*fp32" if soft else "*i8"}
    signature = {name: known.get(name, "constexpr") for name in kernel.arg_names}
    constants = {name: {**values, "SOFT": soft}[name] for name in kernel.arg_names if name not in known}
    for architecture in (80, 90):
        built = triton.compile(ASTSource(kernel, signature, constants), target=GPUTarget("cuda", architecture, 32))
        print(f"sm_{architecture}" in built.asm["ptx"] and len(built.asm["cubin"]) > 0, "bar.sync" in built.asm["ptx"])
"""


def batch():
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, 5, 3, generator=generator), torch.randn(2, 6, 3, generator=generator)
    return x, y, torch.tensor([5, 3]), torch.tensor([6, 4])


def every_form(x, y, n, m):
    hard = ht.dtw(x, y, n, m, "symmetricP1", window=3, return_path=True).distance
    soft = ht.dtw(x, y, n, m, gamma=0.5, metric="cosine", open_end=True).distance
    return hard + soft + ht.dtw_all_pairs(x.detach(), y, n, m).distance.sum(dim=1)


def test_ops_pass_opcheck():
    x, y, n, m = batch()
    rules = make_rules()
    _, local, shares = registered.soft(x, y, n, m, 0.5, *rules)
    for op, arguments in (
        (registered.costs, (x, y, n, m, True)),
        (registered.path, (x, y, n, m)),
        (registered.soft, (x, y, n, m, 0.5)),
        (registered.soft_gradient, (x, y, n, local, shares, y[..., 0])),
    ):
        assert set(torch.library.opcheck(op, (*arguments, *rules)).values()) == {"SUCCESS"}


def test_compiles_as_one_graph():
    x, *others = batch()
    x.requires_grad_()
    results = every_form(x, *others), torch.compile(every_form, fullgraph=True, backend="aot_eager")(x, *others)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(result.sum(), x) for result in results))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_frames_are_summed_in_single_precision_under_autocast(dtype):
    x, y, n, m = batch()
    x, y = x.to(dtype).requires_grad_(), y.to(dtype)
    with torch.autocast("cpu", dtype):
        result = every_form(x, y, n, m)
    assert_close(result, every_form(x.float(), y.float(), n, m))
    assert torch.autograd.grad(result.sum(), x)[0].dtype == dtype


def test_runs_on_a_fake_gpu(fake_gpu):
    with FakeTensorMode():
        x, y = torch.empty(2, 5, 3, device=fake_gpu), torch.empty(2, 6, 3, device=fake_gpu)
        result = every_form(x, y, torch.tensor([5, 3]), None)
    assert result.shape == (2,) and result.device.type == fake_gpu


def test_kernels_compile_for_sm_80_and_sm_90_with_their_barriers():
    pytest.importorskip("triton")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run([sys.executable, "-c", COMPILE_FOR_GPUS], env=environment, capture_output=True, text=True)
    lines = [line.split() for line in run.stdout.splitlines()]
    assert [built for built, _ in lines] == ["True"] * 10, run.stderr
    assert [barrier for _, barrier in lines[:6]] == ["True"] * 6


@pytest.fixture
def unchecked_triton(monkeypatch):
    pytest.importorskip("triton")
    if torch.cuda.is_available():
        pytest.skip("Triton's kernels run on the GPU instead")
    monkeypatch.setenv("HMMTORCH_BACKEND", "triton")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(backends, "_verdicts", {})


def test_no_length_or_address_can_cause_a_compilation(unchecked_triton):
    kernels = [own for name, own in vars(registered.triton_kernels()).items() if name.endswith("_kernel")]
    assert len(kernels) == 4
    for kernel in kernels:
        sizes = [name for name in inspect.signature(kernel.fn).parameters if not name.isupper()]
        assert kernel.kwargs["do_not_specialize"] == kernel.kwargs["do_not_specialize_on_alignment"] == sizes


def test_each_size_of_step_pattern_passes_a_self_check_of_its_own(unchecked_triton):
    for step, frames in ("symmetric1", 2), ("symmetric2", 3), ("symmetricP1", 3), ("symmetricP1", 4):
        ht.dtw(torch.zeros(1, frames, 1), torch.ones(1, frames, 1), step=step)
    assert list(backends._verdicts.values()) == [True, True]
    assert registered._kernels(torch.zeros(1), make_rules()).__name__.endswith("triton_kernels")


def test_a_wrong_kernel_is_caught_and_the_reference_takes_over(unchecked_triton, monkeypatch):
    wrong = {**vars(reference), "distances": lambda *arguments: 1.01 * reference.distances(*arguments)}
    monkeypatch.setattr(registered, "triton_kernels", lambda: SimpleNamespace(**wrong))
    with pytest.warns(RuntimeWarning, match="dtw with 3 moves.* failed its self-check"):
        cost = ht.dtw(torch.zeros(1, 1, 1), torch.ones(1, 1, 1)).cost
    assert cost.item() == 1
