from itertools import pairwise

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from sampled_speech import SampledData, sampled_examples, stored_example
from small_models import LEXICON, random_model

import hmmtorch as ht
from hmmtorch.emissions.kinds import EmissionsConfig, flat_start
from hmmtorch.graphs.grammars import word_loop
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.training.trainers import fit_stage

TRUTH = random_model(components=1, spread=3)


def recognizer_of(model):
    return ht.Recognizer(HmmEngine(model, LEXICON, word_loop(LEXICON)))


def flat_recognizer(data, **settings):
    frames = torch.cat([example.features() for example in data.examples()])
    emissions = flat_start(EmissionsConfig(**settings), frames, TRUTH.units.pdf_count)
    return recognizer_of(TRUTH.replaced(units=TRUTH.units, emissions=emissions))


def likelihoods(recognizer, data, passes):
    """The total log-likelihood before each pass."""
    totals, frames = [], sum(example.frames for example in data.examples() if example.frames > 3)
    record = LambdaCallback(on_train_epoch_end=lambda _, task: totals.append(-frames * task.figures["train/loss"]))
    fit_stage(ht.BaumWelch(recognizer), data, callbacks=[record], max_epochs=passes)
    return totals


def is_finite(model):
    return all(tensor.isfinite().all() for tensor in model.state_dict().values())


@pytest.mark.parametrize("kind", ["diagonal", "full", "tied", "discrete"])
def test_a_pass_never_lowers_the_likelihood(tmp_path, kind):
    data = SampledData(sampled_examples(TRUTH, tmp_path), 4)
    plain = {"variance_smoothing": 0, "covariance_smoothing": 0, "min_occupancy": 1e-3, "codebook_size": 16}
    totals = likelihoods(flat_recognizer(data, kind=kind, **plain), data, 6)
    assert totals[-1] > totals[0] + 100
    assert all(after > before - 1e-2 for before, after in pairwise(totals))


def test_the_true_model_is_a_fixed_point(tmp_path):
    data = SampledData(sampled_examples(TRUTH, tmp_path, 600))
    recognizer = recognizer_of(random_model(components=1, spread=3))
    likelihoods(recognizer, data, 1)
    assert (recognizer.model.emissions.means - TRUTH.emissions.means).abs().max() < 0.4
    for unit in "abcd":
        own, true = (
            m.current_units().topologies[m.units.hmms[unit].topology].matrix for m in (recognizer.model, TRUTH)
        )
        assert abs(own - true).max() < 0.1


def test_batching_does_not_change_the_model(tmp_path):
    examples, models = sampled_examples(TRUTH, tmp_path), []
    for seconds in 0.01, 100:
        data = SampledData(examples, seconds)
        models.append(flat_recognizer(data))
        likelihoods(models[-1], data, 3)
    torch.testing.assert_close(*(recognizer.model.state_dict() for recognizer in models), atol=1e-4, rtol=1e-4)


def test_a_state_that_sees_no_frame_keeps_its_parameters(tmp_path):
    data = SampledData(sampled_examples(TRUTH, tmp_path, words=("ab",)))
    recognizer = recognizer_of(random_model(1))
    unseen = list(recognizer.model.units.hmms["d"].pdfs)
    before = recognizer.model.emissions.means[unseen], recognizer.model.emissions.variances[unseen]
    likelihoods(recognizer, data, 2)
    assert is_finite(recognizer.model)
    torch.testing.assert_close(
        (recognizer.model.emissions.means[unseen], recognizer.model.emissions.variances[unseen]), before
    )


@pytest.mark.parametrize("kept", [[1.0, 1, 0], [0.0, 0, 0]], ids=["a constant feature", "digital silence"])
def test_features_that_never_vary_leave_the_model_finite(tmp_path, kept):
    data = SampledData(sampled_examples(TRUTH, tmp_path, change=lambda rows: rows * torch.tensor(kept) - 20))
    recognizer = flat_recognizer(data)
    totals = likelihoods(recognizer, data, 2)
    ht.BaumWelch(recognizer).split(2)
    assert torch.tensor(totals + likelihoods(recognizer, data, 2)).isfinite().all()
    assert is_finite(recognizer.model)
    assert recognizer.model.emissions.variances.min() > 1e-4


def test_utterances_with_no_path_are_noted_and_change_nothing(tmp_path):
    examples = sampled_examples(TRUTH, tmp_path, 10)
    hopeless = [stored_example(tmp_path / f"short{n}", ("ab", "da"), torch.ones(n, 3)) for n in (0, 1, 3)]
    recognizers = [recognizer_of(random_model(1)) for _ in range(2)]
    assert likelihoods(recognizers[0], SampledData(examples), 2) == pytest.approx(
        likelihoods(recognizers[1], SampledData(examples + hopeless), 2)
    )
    fit_stage(task := ht.BaumWelch(recognizers[1]), SampledData(examples + hopeless), max_epochs=1)
    assert [problem.split(":")[0] for problem in task.problems] == ["short0", "short1", "short3"]
