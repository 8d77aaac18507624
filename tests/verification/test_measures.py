from statistics import NormalDist

import numpy as np
import pytest
import torch
from sklearn.metrics import mutual_info_score, roc_auc_score

from hmmtorch.verification import measures
from hmmtorch.verification.calibration import threshold_for


def two_normals(count, gap=2.0):
    random = np.random.default_rng(0)
    right = random.random(count) < 0.7
    return random.standard_normal(count) + gap * right, right


def test_the_equal_error_rate_of_two_normals_is_the_tail_beyond_their_midpoint():
    curve = measures.error_curve(*two_normals(200_000))
    assert measures.equal_error_rate(curve) == pytest.approx(NormalDist().cdf(-1), abs=0.003)


@pytest.mark.parametrize(("scores", "expected"), [([0, 1, 2, 3], 0), ([3, 2, 1, 0], 1), ([1, 1, 1, 1], 0.5)])
def test_the_equal_error_rate_at_the_extremes(scores, expected):
    curve = measures.error_curve(np.array(scores), np.array([False, False, True, True]))
    assert measures.equal_error_rate(curve) == expected


@pytest.mark.parametrize("limit", [1.0, 0.1])
def test_roc_areas_match_scikit_learn_with_ties(limit):
    scores, right = two_normals(500)
    scores = scores.round(0)
    # scikit-learn rescales a partial area so that chance gives a half.
    least = limit**2 / 2
    area = least + (2 * roc_auc_score(right, scores, max_fpr=limit) - 1) * (limit - least)
    assert measures.roc_area(measures.error_curve(scores, right), limit) == pytest.approx(area / limit)


def test_a_measure_without_wrong_trials_is_nan():
    curve = measures.error_curve(np.arange(3.0), np.ones(3, bool))
    assert np.isnan([measures.equal_error_rate(curve), measures.roc_area(curve)]).all()


def test_efficiency_is_mutual_information_over_entropy():
    scores, right = two_normals(500)
    expected = mutual_info_score(scores > 1, right) / mutual_info_score(right, right)
    assert measures.efficiency(scores > 1, right) == pytest.approx(expected)


def test_calibration_error_weighs_each_bin_by_its_trials():
    confidences, right = np.array([0.2, 0.2, 0.2, 1.0]), np.array([True, False, False, False])
    assert measures.calibration_error(confidences, right) == pytest.approx(0.75 * (1 / 3 - 0.2) + 0.25)


def test_repeating_each_speakers_trials_does_not_narrow_the_interval():
    scores, right = two_normals(200)
    groups = np.arange(200)
    once = measures.bootstrap_interval(measures.equal_error_rate, scores, right, groups)
    repeated = measures.bootstrap_interval(measures.equal_error_rate, *(np.tile(a, 9) for a in (scores, right, groups)))
    assert once[0] < NormalDist().cdf(-1) < once[1]
    assert repeated == pytest.approx(once)


@pytest.mark.parametrize(("rate", "silent", "rejected"), [(0.05, 0, 5), (0.05, 2, 5), (0.05, 9, 9), (0.0, 0, 0)])
def test_the_threshold_rejects_the_share_asked_for(rate, silent, rejected):
    scores = torch.cat([torch.full((silent,), -torch.inf), torch.arange(100.0 - silent)])
    assert int((scores <= threshold_for(scores, rate)).sum()) == rejected


@pytest.mark.parametrize(("count", "rate"), [(12, 0.05), (16, 0.05), (30, 0.05), (16, 0.1)])
def test_a_threshold_from_a_few_scores_rejects_no_more_new_ones_than_it_must(count, rate):
    """The k-th lowest of N uniform scores has the mean k / (N + 1), so the nearest gap is half of 1 / (N + 1) away."""
    draws = torch.rand(2000, count, generator=torch.Generator().manual_seed(0))
    rejected = np.mean([max(threshold_for(scores, rate), 0) for scores in draws])
    assert rejected < rate + 0.5 / (count + 1)


def test_equal_scores_are_accepted_together():
    assert threshold_for(torch.ones(100), 0.05) < 1
