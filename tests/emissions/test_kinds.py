"""What every kind of emissions must do."""

import json

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.kinds import EmissionsConfig, flat_start, from_alignment, from_description, register
from hmmtorch.errors import InputError
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.settings import plain

KINDS = ["diagonal", "full", "tied", "discrete", "neural"]
LENGTHS = torch.tensor([37, 0, 1, 70])
PDFS = torch.tensor([[3, 0, -1], [1, -1, -1], [2, 2, 1], [0, 1, 3]])


def small_config(kind):
    return EmissionsConfig(kind=kind, components=2, codebook_size=6, hidden_size=8, layers=3, covariance_smoothing=0)


def fitted(kind, dtype=torch.float32):
    torch.manual_seed(0)
    pdf_ids = torch.arange(400) % 4
    return from_alignment(small_config(kind), torch.randn(400, 3, dtype=dtype) + pdf_ids[:, None], pdf_ids, 4)


@pytest.fixture(params=KINDS)
def emissions(request):
    return fitted(request.param)


def padded_with_nan(columns):
    values = torch.rand(4, 70, columns)
    return values.masked_fill((torch.arange(70) >= LENGTHS[:, None])[..., None], torch.nan)


def test_an_utterance_scores_the_same_alone_as_in_a_batch(emissions):
    features = padded_with_nan(3).requires_grad_()
    scores = emissions(features, LENGTHS, PDFS)
    for row, (length, pdfs) in enumerate(zip(LENGTHS, PDFS, strict=True)):
        alone = emissions(features[row : row + 1, :length])[0]
        assert_close(scores[row, :length, pdfs >= 0], alone[:, pdfs[pdfs >= 0]])
    scores.sum().backward()
    gradients = [parameter.grad for parameter in emissions.parameters()]
    gradients += [] if emissions.kind == "discrete" else [features.grad]
    assert all(values.isfinite().all() for values in [scores, *gradients])


def test_statistics_add_over_utterances(emissions):
    features, occupancy = padded_with_nan(3), padded_with_nan(3)
    total = emissions.empty_statistics()
    for row, (length, pdfs) in enumerate(zip(LENGTHS, PDFS, strict=True)):
        dense = torch.zeros(length, 4).index_add(1, pdfs[pdfs >= 0], occupancy[row, :length, pdfs >= 0])
        for name, sums in emissions.statistics(features[row : row + 1, :length], None, dense[None]).items():
            total[name] += sums
    occupancy.masked_fill_((PDFS < 0)[:, None], torch.nan)
    assert_close(emissions.statistics(features, LENGTHS, occupancy, PDFS), total, rtol=1e-5, atol=1e-5)
    assert all(sums.dtype == torch.float64 for sums in total.values())


def test_an_empty_batch_has_no_scores_and_no_statistics(emissions):
    assert emissions(torch.zeros(0, 5, 3)).shape == (0, 5, 4)
    of_frames = emissions.statistics(torch.randn(1, 5, 3), None, torch.ones(1, 5, 4))
    zeros = {name: torch.zeros_like(sums) for name, sums in of_frames.items()}
    assert_close(emissions.statistics(torch.zeros(0, 5, 3), None, torch.zeros(0, 5, 4)), zeros)
    assert_close(emissions.empty_statistics(), zeros)


def test_an_update_without_data_changes_nothing(emissions):
    before = {name: tensor.clone() for name, tensor in emissions.state_dict().items()}
    emissions.update(emissions.empty_statistics())
    assert_close(dict(emissions.state_dict()), before, rtol=0, atol=0)


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_an_update_never_lowers_the_likelihood(kind):
    emissions = fitted(kind, torch.float64)
    features, occupancy = torch.randn(2, 200, 3).double() ** 3, torch.rand(2, 200, 4).double()
    totals = []
    for _ in range(6):
        totals.append((emissions(features) * occupancy).sum())
        emissions.update(emissions.statistics(features, None, occupancy))
    assert torch.stack(totals).diff().min() > -1e-9
    assert totals[-1] > totals[0]


@pytest.mark.parametrize("kind", KINDS)
def test_constant_features_and_unseen_pdfs_leave_the_model_finite(kind):
    emissions = from_alignment(small_config(kind), torch.full((200, 3), -23.03), torch.arange(200) % 2, 3)
    assert emissions(torch.randn(1, 5, 3) * 100).isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind):
    emissions = fitted(kind, torch.float64)
    names, parameters = zip(*emissions.named_parameters(), strict=True)

    def scores(features, *values):
        return torch.func.functional_call(emissions, dict(zip(names, values, strict=True)), features)

    features = torch.randn(1, 5, 3, dtype=torch.float64, requires_grad=kind != "discrete")
    assert torch.autograd.gradcheck(scores, (features, *parameters), fast_mode=True)


def test_scores_follow_the_features_dtype_and_ignore_autocast(emissions):
    features = torch.randn(1, 9, 3)
    assert_close(emissions(features.double()), emissions(features).double(), rtol=1e-5, atol=1e-5)
    with torch.autocast("cpu"):
        under_autocast = emissions(features)
        assert emissions(features.bfloat16()).dtype == torch.float32
    if emissions.kind != "neural":
        assert_close(under_autocast, emissions(features))


def test_scoring_and_an_update_run_on_a_fake_gpu(emissions, fake_gpu):
    with FakeTensorMode():
        for module in emissions.modules():
            for table in module._parameters, module._buffers:
                for name, old in table.items():
                    table[name] = torch.empty(old.shape, dtype=old.dtype, device=fake_gpu).requires_grad_(
                        old.requires_grad
                    )
        features, lengths = torch.empty(2, 9, 3, device=fake_gpu), torch.tensor([9, 4])
        for pdfs in None, torch.zeros(2, 3, dtype=torch.long, device=fake_gpu):
            with torch.no_grad():
                scores = emissions.train()(features, lengths, pdfs)
            emissions.update(emissions.statistics(features, lengths, scores, pdfs))
            assert scores.device.type == fake_gpu


def test_selected_pdfs_are_independent_copies(emissions):
    features, pdfs = torch.randn(1, 9, 3), torch.tensor([3, 3, 0, 1, 2])
    before = emissions(features)
    selected = emissions.select(pdfs)
    assert_close(selected(features), before[..., pdfs])
    selected.update(selected.statistics(features, None, torch.rand(1, 9, 5) * 9))
    assert_close(emissions(features), before, rtol=0, atol=0)


def test_saved_emissions_give_the_same_scores(emissions):
    emissions = emissions.select(torch.tensor([2, 0, 0]))
    state = safetensors.torch.load(safetensors.torch.save(emissions.state_dict()))
    loaded = from_description(json.loads(json.dumps(emissions.describe())), state)
    features = torch.randn(1, 9, 3)
    assert_close(loaded(features), emissions(features), rtol=0, atol=0)
    assert loaded.describe() == emissions.describe()


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_model_loads_whole_or_is_refused(kind):
    emissions = fitted(kind)
    values = st.sampled_from([None, -1, "os.system", [], {}, {"layers": 64, "hidden_size": 8192}, 1e99])
    tensors = st.sampled_from([torch.tensor(1.0), torch.zeros(0), torch.zeros(4, 1), torch.ones(2, 2, 2).long()])

    @given(
        st.dictionaries(st.sampled_from(list(emissions.describe())), values, max_size=1),
        st.dictionaries(st.sampled_from(list(emissions.state_dict())), tensors, max_size=1),
    )
    def check(description, state):
        try:
            loaded = from_description(emissions.describe() | description, emissions.state_dict() | state)
        except InputError:
            return
        assert loaded(torch.zeros(1, 2, loaded.dimension)).shape == (1, 2, loaded.pdf_count)

    check()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(5, 3),), r"\(batch, frames, 3\)"),
        ((torch.zeros(1, 5, 2),), r"\(batch, frames, 3\)"),
        ((torch.zeros(1, 5, 3), torch.tensor([6])), "lengths run from 6"),
        ((torch.zeros(1, 5, 3), torch.tensor([1, 1])), "lengths are"),
        ((torch.zeros(1, 5, 3), None, torch.tensor([[4]])), "pdfs run from 4"),
    ],
)
def test_a_bad_batch_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fitted("diagonal")(*arguments)


@pytest.mark.parametrize(
    "setting",
    [{"kind": "gmm"}, {"components": 0}, {"components": 2.5}, {"dropout": float("nan")}, {"codebook_method": "x"}],
)
def test_a_bad_setting_is_refused_by_name(setting):
    with pytest.raises(InputError, match=f"emissions.{next(iter(setting))}[= ]"):
        flat_start(EmissionsConfig(**setting), torch.randn(9, 2), 2)


@pytest.mark.parametrize("name", [*KINDS, "linear"])
def test_each_shipped_config_starts(name):
    settings = plain(compose("train", [f"emissions={name}"]).emissions)
    emissions = flat_start(EmissionsConfig(**settings), torch.randn(300, 2), 5)
    assert (emissions.kind, emissions.pdf_count) == (settings["kind"], 5)


def test_a_registered_kind_starts_and_loads():
    @register("mine")
    class Mine(DiagonalMixture):
        pass

    emissions = fitted("mine")
    assert type(from_description(emissions.describe(), emissions.state_dict())) is Mine
