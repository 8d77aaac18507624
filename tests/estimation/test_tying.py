import numpy as np
import pytest
from scipy.stats import norm

from hmmtorch.estimation.tying import StateInContext, clustered_questions, gaussian_log_likelihood, tie_states
from hmmtorch.graphs.topology import left_to_right, silence
from hmmtorch.graphs.units import UnitSet, leaves

FLOOR = np.array([1e-3])
MEANS = {"m": 0.0, "n": 0.2, "s": 9.0, "z": 9.3, "a": 20.0}
UNITS = UnitSet.untied({**dict.fromkeys(MEANS, left_to_right(1)), "sil": silence()})


def moments(mean, frames=200):
    return frames * np.array([1, mean, mean**2 + 1])


def gathered():
    """`a` sounds different after a nasal. It was never heard after `z`."""
    table = {StateInContext(unit, 0, "a", "a"): moments(mean) for unit, mean in MEANS.items() if unit != "a"}
    after = {"m": 24, "n": 24, "s": 20, "a": 20}
    return table | {StateInContext("a", 0, left, right): moments(after[left]) for left in after for right in "ms"}


def test_the_likelihood_is_that_of_a_fitted_gaussian():
    x = np.random.default_rng(0).normal(3, 2, 50)
    found = gaussian_log_likelihood(np.array([50, x.sum(), (x**2).sum()]), FLOOR) - 25 * np.log(2 * np.pi)
    assert found == pytest.approx(norm.logpdf(x, x.mean(), x.std()).sum())


def test_the_first_split_is_the_one_in_the_data_and_serves_unseen_contexts():
    questions = clustered_questions(gathered(), FLOOR)
    assert {("left", frozenset("mn")), ("right", frozenset("sz"))} <= set(questions)
    tied = tie_states(UNITS, gathered(), questions, FLOOR, "cross_word", UNITS.pdf_count + 1, 100)
    assert tied.pdf_count == UNITS.pdf_count + 1
    assert tied.hmm("a", "m", "s") == tied.hmm("a", "n", "z") != tied.hmm("a", "s", "s") == tied.hmm("a", "z", "n")
    assert UnitSet.from_dict(tied.to_dict()).hmm("a", "n", "a") == tied.hmm("a", "n", "a")


def test_no_split_leaves_a_state_too_few_frames():
    tied = tie_states(UNITS, gathered(), clustered_questions(gathered(), FLOOR), FLOOR, "word", 100, 801)
    assert len(leaves(tied.trees["a"].states[0])) == 1
