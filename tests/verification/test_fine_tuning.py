import math

import pytest
import torch
from torch.testing import assert_close

from hmmtorch.features.augment import AugmentConfig
from hmmtorch.models.extraction import padded
from hmmtorch.training.config import TrainingConfig
from hmmtorch.verification.config import FineTuning
from hmmtorch.verification.criterion import Criterion
from hmmtorch.verification.fine_tuning import VerifierTraining, fine_tune, unfrozen
from hmmtorch.verification.held_out import deal_folds, retrained
from hmmtorch.verification.training_words import WordBatch, perturbed, training_words
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import Words

TRACE = {"trace": {"kind": "trace", "scale": 0.05}}


@pytest.fixture(scope="module")
def lessons(engine, trials, heard):
    return [lesson for own in training_words(engine, trials, heard, AugmentConfig()) for lesson in own]


def trace_verifier(engine, spans):
    torch.manual_seed(0)
    verifier = Verifier(engine, engine.lexicon, TRACE)
    verifier.sources["trace"].fit([Words.of(verifier.scope, engine.model, spans[:20])])
    return verifier


@pytest.mark.parametrize("criterion", ["cross_entropy", "mve"])
def test_the_trace_loss_has_the_gradient_that_finite_differences_give(engine, spans, lessons, criterion):
    """Only the trace is trained here, so the Gaussians and transitions are reached through the posteriors alone."""
    model, moments = unfrozen(engine.model, []), (torch.zeros(39), torch.ones(39))
    config = FineTuning(perturbation=0.0)
    module = (
        VerifierTraining(model, trace_verifier(engine, spans), config, Criterion(criterion), moments).double().eval()
    )
    chosen = lessons[0], lessons[9]
    waves, counts = padded([lesson.copies[0].example.wave(engine.sample_rate).double() for lesson in chosen])
    batch = WordBatch([lesson.span for lesson in chosen], (waves.requires_grad_(), counts))
    inputs = {"waves": waves, **dict(model.named_parameters())}
    assert {name.split(".")[0] for name in inputs} == {"waves", "front_end", "transitions", "emissions"}

    def loss():
        return module.loss(module.words(batch), module.sources)

    gradients = torch.autograd.grad(loss(), list(inputs.values()))
    for (name, values), gradient in zip(inputs.items(), gradients, strict=True):
        direction = torch.randn_like(values) * (1e-8 if name == "waves" else 1e-6)
        if name.endswith("variances"):
            # A variance that lies on its floor has no two-sided slope.
            direction *= values > model.emissions.variance_floor.log() + 1e-3
        with torch.no_grad():
            values += direction
            above = loss()
            values -= 2 * direction
            below = loss()
            values += direction
        assert abs(above - below) > 1e-13, name
        assert_close((gradient * direction).sum(), (above - below) / 2, rtol=1e-3, atol=0, msg=name)


@pytest.mark.parametrize(
    ("frozen", "moved"),
    [
        (["all"], set()),
        (["front_end", "variances", "weights"], {"transitions.logits", "emissions.mean_offsets"}),
        (["emissions", "transitions"], {"front_end.framer.preemphasis", "front_end.filter_bank.log_gain"}),
    ],
)
def test_only_what_is_not_frozen_moves(engine, spans, lessons, frozen, moved):
    verifier, config = trace_verifier(engine, spans), FineTuning(frozen=frozen, steps=2, batch_words=4, align_every=1)
    start, weight = unfrozen(engine.model, frozen).state_dict(), verifier.sources["trace"].layers[0].weight.clone()
    tuned = fine_tune(engine.model, verifier, lessons, config, Criterion(), seed=0).state_dict()
    assert {name for name in start if not torch.equal(start[name], tuned[name])} == moved
    assert all(torch.equal(start[name], values) for name, values in engine.model.state_dict().items())
    assert not torch.equal(weight, verifier.sources["trace"].layers[0].weight)


def test_mve_counts_errors_by_their_costs():
    criterion = Criterion("mve", false_rejection_cost=1, false_acceptance_cost=3)
    log_odds, right = torch.tensor([-99.0, 99, 99, 99, -99]), torch.tensor([True, True, False, False, False])
    assert criterion.of_claims(log_odds, right).item() == pytest.approx((0.5 + 2 * 1.5) / 5)
    # Right; one word taken for another; other sound taken for a word; other sound refused; no truth.
    logits, truths = 99 * torch.eye(3)[[0, 1, 0, 2, 1]], torch.tensor([0, 0, 2, 2, -1])
    assert criterion.of_classes(logits, truths).item() == pytest.approx((0.5 + 1.5 + 1.5) / 4)


def test_cross_entropy_of_no_opinion_is_the_log_of_the_choices():
    assert Criterion().of_classes(torch.zeros(2, 5), torch.tensor([1, 4])).item() == pytest.approx(math.log(5))


def test_perturbing_keeps_the_padding_out_and_fades_to_nothing(engine, blank, spans):
    words, moments = Words.of(blank.scope, engine.model, spans[:6]), (torch.ones(39), torch.full((39,), 2.0))
    results = []
    for features in words.features, words.features.masked_fill(~words.valid[..., None], 1e6):
        torch.manual_seed(0)
        results.append(perturbed(features, words.valid, *moments, blank.scope, 1.0))
    assert torch.equal(*results)
    assert (results[0] - words.features).abs().mean() > 0.05
    assert_close(perturbed(words.features, words.valid, *moments, blank.scope, 0.0), words.features)


def test_folds_keep_speakers_whole_unless_there_are_too_few(trials):
    def sizes(chosen):
        folds = deal_folds(chosen, 2, 0)
        return len({(t.example.speaker, fold) for t, fold in zip(chosen, folds, strict=True)}), folds.count(0)

    assert sizes(trials) == (8, 32)
    assert sizes(trials[:8]) == (2, 4)


def test_a_retrained_recogniser_forgets_the_speakers_that_it_was_not_given(engine, corpus, trials):
    kept, left_out = trials[:32], trials[32:]
    fold = retrained(engine, TrainingConfig(), corpus, kept)

    def gain(chosen):
        frames = torch.cat([trial.example.features() for trial in chosen])[None]
        return (fold.model.emissions(frames).amax(2) - engine.model.emissions(frames).amax(2)).mean()

    assert gain(left_out) < -1
    assert gain(kept) > 0
