from itertools import pairwise

import pytest
import torch
from sampled_speech import sampled_examples, stored_example
from small_models import LEXICON, random_model

from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.models.start import flat_model
from hmmtorch.training.baum_welch import baum_welch_pass
from hmmtorch.training.data import SpeechData
from hmmtorch.training.runner import Runner
from hmmtorch.training.state import TrainingState

TRUTH = random_model(components=1, spread=3)


def flat_state(data, **settings):
    return TrainingState(flat_model(TRUTH.front_end, TRUTH.units, EmissionsConfig(**settings), data), LEXICON)


def likelihoods(state, data, passes):
    return [float(baum_welch_pass(state, data, Runner())["log_likelihood"]) for _ in range(passes)]


def is_finite(model):
    return all(tensor.isfinite().all() for tensor in model.state_dict().values())


@pytest.mark.parametrize("kind", ["diagonal", "full", "tied", "discrete"])
def test_a_pass_never_lowers_the_likelihood(tmp_path, kind):
    data = SpeechData(sampled_examples(TRUTH, tmp_path), 400)
    plain = {"variance_smoothing": 0, "covariance_smoothing": 0, "min_occupancy": 1e-3, "codebook_size": 16}
    totals = likelihoods(flat_state(data, kind=kind, **plain), data, 6)
    assert totals[-1] > totals[0] + 100
    assert all(after > before - 1e-2 for before, after in pairwise(totals))


def test_the_true_model_is_a_fixed_point(tmp_path):
    data = SpeechData(sampled_examples(TRUTH, tmp_path, 600))
    state = TrainingState(random_model(components=1, spread=3), LEXICON)
    likelihoods(state, data, 1)
    assert (state.model.emissions.means - TRUTH.emissions.means).abs().max() < 0.4
    for unit in "abcd":
        own, true = (m.current_units().topologies[m.units.hmms[unit].topology].matrix for m in (state.model, TRUTH))
        assert abs(own - true).max() < 0.1


def test_batching_does_not_change_the_model(tmp_path):
    examples, models = sampled_examples(TRUTH, tmp_path), []
    for frames in 1, 10_000:
        data = SpeechData(examples, frames)
        models.append(flat_state(data))
        likelihoods(models[-1], data, 3)
    torch.testing.assert_close(*(state.model.state_dict() for state in models), atol=1e-4, rtol=1e-4)


def test_a_state_that_sees_no_frame_keeps_its_parameters(tmp_path):
    data = SpeechData(sampled_examples(TRUTH, tmp_path, words=("ab",)))
    state = TrainingState(random_model(1), LEXICON)
    unseen = list(state.model.units.hmms["d"].pdfs)
    before = state.model.emissions.means[unseen], state.model.emissions.variances[unseen]
    likelihoods(state, data, 2)
    assert is_finite(state.model)
    torch.testing.assert_close((state.model.emissions.means[unseen], state.model.emissions.variances[unseen]), before)


@pytest.mark.parametrize("kept", [[1.0, 1, 0], [0.0, 0, 0]], ids=["a constant feature", "digital silence"])
def test_features_that_never_vary_leave_the_model_finite(tmp_path, kept):
    data = SpeechData(sampled_examples(TRUTH, tmp_path, change=lambda rows: rows * torch.tensor(kept) - 20))
    state = flat_state(data)
    totals = likelihoods(state, data, 2)
    state.model = state.model.replaced(emissions=state.model.emissions.grow(2))
    assert torch.tensor(totals + likelihoods(state, data, 2)).isfinite().all()
    assert is_finite(state.model)
    assert state.model.emissions.variances.min() > 1e-4


def test_utterances_with_no_path_are_noted_and_change_nothing(tmp_path):
    examples = sampled_examples(TRUTH, tmp_path, 10)
    hopeless = [stored_example(tmp_path / f"short{n}", ("ab", "da"), torch.ones(n, 3)) for n in (0, 1, 3)]
    states = [TrainingState(random_model(1), LEXICON) for _ in range(2)]
    assert likelihoods(states[0], SpeechData(examples), 2) == pytest.approx(
        likelihoods(states[1], SpeechData(examples + hopeless), 2)
    )
    assert [state.unusable for state in states] == [[], [10, 11, 12]]
