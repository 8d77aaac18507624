"""From waveform to loss, and an EM update, away from the CPU. Fake tensors refuse to mix devices, or to be read."""

import copy

import pytest
import torch
from small_models import em_update
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import hmmtorch as ht
from hmmtorch.emissions.kinds import EmissionsConfig, flat_start
from hmmtorch.estimation.reestimation import expectation
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.graphs import topology
from hmmtorch.graphs.grammars import word_loop
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import grammar_graph, transcript_graphs
from hmmtorch.losses.criteria import mmi_loss
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.text.lexicon import Lexicon

LEXICON = Lexicon({"ah": [("a",)], "baa": [("b", "a")]})
PAUSES = {"sil": topology.silence(), "sp": topology.short_pause()}
UNITS = UnitSet.untied({"a": topology.left_to_right(3), "b": topology.bakis(3), **PAUSES})
WAVES, SAMPLE_COUNTS = 0.1 * torch.randn(2, 4000, generator=torch.Generator().manual_seed(0)), [4000, 3000]


def small_model(kind):
    front_end = ht.FrontEnd(FrontEndConfig(sample_rate=8000, cepstra=3, deltas=1))
    config = EmissionsConfig(kind=kind, codebook_size=4, hidden_size=8, layers=2)
    emissions = flat_start(config, front_end(WAVES)[0].flatten(0, 1), UNITS.pdf_count)
    return AcousticModel(front_end, UNITS, emissions.grow(2)).eval()


def small_graphs():
    return transcript_graphs([["baa", "ah"], ["ah"]], LEXICON, UNITS), grammar_graph(word_loop(LEXICON), LEXICON, UNITS)


def loss_and_em_update(model, waves, truth, grammar):
    """The losses, their gradient by the waveform, and the statistics by which the model was updated."""
    scores, lengths = model(waves.requires_grad_(), torch.tensor(SAMPLE_COUNTS))
    transitions = model.transitions()
    loss = mmi_loss(scores, truth(transitions), grammar(transitions), lengths, 0.1, truth.pdfs)
    loss = loss + ht.posteriors(scores, grammar(transitions), lengths).square().sum((1, 2))
    loss = loss + ht.HMMLoss(reduction="none")(scores.transpose(0, 1), torch.tensor([[1, 2], [3, 0]]), lengths, [2, 1])
    (gradient,) = torch.autograd.grad(loss.sum(), waves)
    with torch.no_grad():
        features, _ = model.front_end(waves, torch.tensor(SAMPLE_COUNTS))
    for best_path in True, False:
        step = expectation(model, features, lengths, truth, best_path=best_path)
    statistics = step.statistics(model.emissions, features, lengths)
    em_update(model, statistics)
    return [loss, gradient, *statistics.values(), *model.state_dict().values()]


def gradients_of_the_right_shape(outputs, inputs, *_):
    return [torch.empty_like(tensor) for tensor in ([inputs] if torch.is_tensor(inputs) else inputs)]


@pytest.mark.parametrize(("kind", "device"), [("diagonal", "gpu"), ("diagonal", "meta"), ("neural", "meta")])
def test_no_tensor_stays_on_the_cpu_and_no_value_is_read(kind, device, fake_gpu, monkeypatch):
    device = fake_gpu if device == "gpu" else device
    if device == "cuda" and not torch.cuda.is_available():
        # Autograd's engine needs a driver even for fake CUDA tensors, so backward passes run on the "meta" device.
        monkeypatch.setattr(torch.autograd, "grad", gradients_of_the_right_shape)
    model, graphs = small_model(kind), small_graphs()
    with FakeTensorMode(allow_non_fake_inputs=True):
        for module in model.modules():
            for table in module._parameters, module._buffers:
                for name, old in table.items():
                    if old is not None:
                        table[name] = torch.empty_like(old, device=device, requires_grad=old.requires_grad)
        found = loss_and_em_update(model, torch.empty(WAVES.shape, device=device), *graphs)
    assert {tensor.device.type for tensor in found} == {device}
    assert found[0].shape == (2,) and found[1].shape == WAVES.shape


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_the_code_that_a_gpu_runs_gives_what_the_cpu_kernels_give(device, monkeypatch):
    model = small_model("diagonal")
    expected = loss_and_em_update(copy.deepcopy(model), WAVES.clone(), *small_graphs())
    if device == "cpu":
        monkeypatch.setenv("HMMTORCH_BACKEND", "torch")
        monkeypatch.setattr(type(model.emissions), "_suits_kernels", lambda *_: False)
    found = loss_and_em_update(model.to(device), WAVES.clone().to(device), *small_graphs())
    assert_close(found, expected, rtol=1e-3, atol=1e-3, check_device=False)


@pytest.mark.parametrize("kind", ["diagonal", "full", "tied"])
def test_gaussians_are_scored_by_float64_products_which_tf32_never_touches(kind):
    products = []

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **keywords or {})
            if function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm", "convolution"):
                products.append(result.dtype)
            return result

    emissions = small_model(kind).emissions
    with FakeTensorMode(allow_non_fake_inputs=True), Products():
        features = torch.empty(2, 9, emissions.dimension)
        emissions.statistics(features, None, emissions(features))
    assert set(products) == {torch.float64}
