"""What the ops ask of a GPU, counted without one: waits, uploads, lanes, memory and float64."""

import json

import pytest
import torch
from subprocesses import run_python
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hmmtorch as ht
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.ops import device_check, trellis_backends
from hmmtorch.recipes import gpu
from hmmtorch.recipes.cli import main


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return json.loads(run_python("-m", "device_counts", tmp_path_factory.mktemp("counts") / "model").splitlines()[-1])


@pytest.mark.slow
def test_an_op_reads_and_uploads_nothing(counts):
    assert counts["control"] == {"reads": 1, "uploads": 1, "downloads": 0, "waits": 3}
    assert counts["ops"] == {"reads": 0, "uploads": 0, "downloads": 0, "waits": 0}


@pytest.mark.slow
def test_a_batch_of_em_never_waits_over_all_paths_or_in_a_band(counts):
    assert list(map(set, counts["em"])) == [{0}, {0}]


@pytest.mark.slow
def test_mistakes_get_the_same_errors_on_every_device(counts):
    on_cpu, on_device = counts["refusals"]
    assert all(on_cpu) and "holds the blank" in on_cpu[0] and on_device == on_cpu


@pytest.mark.slow
def test_a_device_without_float64_works_or_is_refused_by_name(counts):
    assert counts["float32 gap"] < 1e-5 and all(counts["float32 em"])
    assert all("The device standin has no float64" in said for said in counts["float32 refusals"])


@pytest.mark.slow
def test_the_gpu_command_prints_its_tables(counts):
    status, text = counts["table"]
    assert status == 0 and "| forward_backward | float32 | 4 of 4 |" in text and "| 2 | 9 | 5 |" in text


@pytest.mark.parametrize("device", ["triton"], indirect=True)
def test_the_gpu_command_names_a_faulty_kernel(device, monkeypatch, capsys):
    monkeypatch.setattr("hmmtorch.ops.triton_backend.steps.TritonSteps._launch", lambda *_, **__: None)
    monkeypatch.setattr(trellis_backends, "PROBE_FRAMES", 2)
    monkeypatch.setattr(device_check, "STEP_PATTERNS", ["symmetric1"])
    monkeypatch.setattr(device_check, "DTW_FRAMES", 4)
    monkeypatch.setattr(gpu, "SIZES", [])
    assert main(["gpu", "--device", "cpu"]) == 1
    text = capsys.readouterr().out
    assert "| best_path | float64 | 0 of 5 | its results differ" in text, text
    assert "| dtw | float32 | 1 of 1 |" in text, text


@pytest.mark.parametrize("device", ["triton"], indirect=True)
@pytest.mark.parametrize(("name", "batch"), [("an4", 32), ("librispeech", 8)])
def test_most_lanes_hold_an_arc_on_training_graphs(device, data_root, name, batch, monkeypatch):
    used = [0, 0]

    def launch(steps, kernel, segment, tensors, STATES, ARCS, **_):
        """The lanes of the kernels' loops: tiles of states by falling degree, each as wide as its highest."""
        sizes, order, starts = tensors[:3]
        for size, degrees in zip(sizes, starts.diff().gather(1, order.long()), strict=True):
            used[0] += int(degrees.sum())
            used[1] += sum(STATES * ARCS * -(-int(tile.max()) // ARCS) for tile in degrees[:size].split(STATES))

    monkeypatch.setattr("hmmtorch.ops.triton_backend.steps.TritonSteps._launch", launch)
    lines = (data_root / "an4/etc/an4_train.transcription").read_text().splitlines()[::29]
    texts, lexicon = [line.split()[1:-2] for line in lines], data_root / "an4/etc/an4.dic"
    if name == "librispeech":
        lines = min((data_root / "librispeech/train").rglob("*.trans.txt")).read_text().splitlines()
        texts, lexicon = [line.split()[1:] for line in lines], data_root / "english/cmudict.dict"
    lang = ht.Lang(lexicon)
    texts = [words for words in texts if all(map(lang.lexicon.find, words))][:batch]
    graph = lang.training_graphs(list(map(tuple, texts)))(lang.transitions())
    ht.posteriors(torch.zeros(len(texts), 1, int(graph.pdf.max()) + 1), graph)
    assert used[0] >= 0.7 * used[1] > 0


def test_what_the_gaussians_keep_for_their_gradient_does_not_grow_with_the_components(monkeypatch):
    monkeypatch.setattr(DiagonalMixture, "_suits_kernels", lambda *_: False)
    frames, kept = torch.randn(4, 300, 3, requires_grad=True), {}
    for components in 1, 32:
        shape, sizes = (20, components, 3), kept.setdefault(components, [])
        mixture = DiagonalMixture(torch.ones(shape[:2]) / components, torch.randn(shape), torch.ones(shape))
        with torch.autograd.graph.saved_tensors_hooks(lambda x, own=sizes: own.append(x.numel()) or x, lambda x: x):
            mixture(frames)
    assert max(kept[32]) <= 4 * 300 * 20 and sum(kept[32]) - sum(kept[1]) < 4 * 300 * 20 * 4


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function.namespace == "hmmtorch":
            with self:
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *arguments)
        assert "cdist_backward" not in function.__name__
        result = function(*arguments, **keywords or {})
        self.size = max([self.size, *(x.numel() for x in tree_leaves(result) if torch.is_tensor(x))])
        return result


@pytest.mark.parametrize("device", ["torch"], indirect=True)
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock", "cosine"])
def test_soft_dtw_holds_no_tensor_of_every_difference(device, metric):
    x, y = torch.randn(2, 2, 20, 30, requires_grad=True)
    with Largest() as largest:
        ht.dtw(x, y, gamma=1.0, metric=metric).cost.sum().backward()
    assert 2 * 20 * 20 * 3 <= largest.size < 2 * 20 * 20 * 30 / 3
