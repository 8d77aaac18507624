import math

import pytest
import torch
from sklearn.linear_model import LogisticRegression

from hmmtorch.verification.fusion import (
    ConfidenceModel,
    Fusion,
    Labelled,
    WordEvidence,
    choose_sources,
    logistic_regression,
)


def labelled(right):
    return Labelled(right, torch.ones(len(right), dtype=torch.float64))


def normal(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=torch.float64)


def test_logistic_regression_matches_scikit_learn():
    x = normal(400, 3)
    labels = Labelled(x[:, 0] - x[:, 1] + normal(400) > 0.5, normal(400).abs())
    peer = LogisticRegression(C=1.0, fit_intercept=False, tol=1e-10)
    peer.fit(torch.nn.functional.pad(x, (0, 1), value=1), *labels)
    assert logistic_regression(x, labels).tolist() == pytest.approx(peer.coef_[0].tolist(), abs=1e-4)


@pytest.mark.parametrize(("kind", "least", "most"), [("linear", 0.7, 0.88), ("mlp", 0.95, 1), ("cascade", 0.97, 1)])
def test_only_the_mlp_and_the_cascade_learn_that_two_tests_must_both_pass(kind, least, most):
    x = normal(600, 2)
    right = (x > -0.6).all(1)
    values = {"a": x[:, :1], "b": x[:, 1:]}
    fusion = Fusion(kind, {"a": 1, "b": 1}).fit(values, labelled(right))
    assert least <= ((fusion(values) > 0) == right).double().mean() <= most


def test_a_missing_value_counts_as_an_average_one():
    x = normal(200, 2) + 5
    fusion = Fusion("linear", {"a": 2}).fit({"a": x}, labelled(x.sum(1) > 10))
    missing, average, high = fusion({"a": torch.tensor([[torch.nan, 6], [x[:, 0].mean(), 6], [9, 6]])}).tolist()
    assert missing == pytest.approx(average)
    assert missing < high


def test_greedy_selection_skips_noise_and_copies():
    a, b, noise, other = normal(2000, 4).T
    values = {"noise": noise[:, None], "weak": b[:, None], "strong": a[:, None], "copy": 2 * a[:, None]}
    chosen = choose_sources(values, labelled(2 * a + b + other > 0), torch.arange(2000) % 3, most=4)
    assert chosen in (["strong", "weak"], ["copy", "weak"])


@torch.no_grad()
def test_an_utterance_is_right_if_it_passes_every_gate_and_all_its_counted_words_are_right():
    words, *gates = (Fusion("linear", {"a": 1}) for _ in range(3))
    words.weight.fill_(1)
    # Odds of 8 to 1 against each of two kinds of other sound leave a probability of 0.8.
    for gate in gates:
        gate.bias.fill_(math.log(8))
    probabilities = torch.tensor([0.9, 0.8, 0.6, 0.01, 0.7])
    owners, counted = torch.tensor([0, 0, 2, 2, 3]), torch.tensor([True, True, True, False, False])
    verdicts = ConfidenceModel(words, *gates)(WordEvidence({"a": probabilities.logit()[:, None]}, owners, counted, 4))
    assert verdicts.words.sigmoid().tolist() == pytest.approx((0.8 * probabilities).tolist())
    assert verdicts.utterances.sigmoid().tolist() == pytest.approx([0.8 * 0.72, 0, 0.8 * 0.6, 0])
    assert verdicts.accepted.tolist() == [True, False, False, False]
