import numpy as np
import pytest
from scipy import stats

from hmmtorch.errors import InputError
from hmmtorch.metrics.intervals import bootstrap, central_interval, paired_interval, wer_interval, wilson_interval
from hmmtorch.metrics.scoring import ErrorCounts

RIGHT, WRONG = ErrorCounts(hits=1), ErrorCounts(substitutions=1)


@pytest.mark.parametrize(("k", "n"), [(0, 10), (3, 10), (81, 263), (7, 7)])
def test_wilson_interval_is_scipys(k, n):
    low, high = stats.binomtest(k, n).proportion_ci(method="wilson")
    assert wilson_interval(k, n) == pytest.approx((100 * low, 100 * high))


def test_the_bootstrap_of_isolated_words_is_binomial():
    expected = stats.binom.ppf([0.025, 0.975], 1000, 0.1) / 10
    assert wer_interval([WRONG] * 100 + [RIGHT] * 900) == pytest.approx(expected, abs=0.11)


def test_no_errors_still_leave_room_for_some():
    assert wer_interval({str(n): RIGHT for n in range(100)}) == pytest.approx((0, 3.699), abs=1e-3)


def test_pairing_resamples_only_the_differences():
    change = paired_interval([WRONG] * 200 + [RIGHT] * 800, [RIGHT] * 50 + [WRONG] * 150 + [RIGHT] * 800)
    assert (change.absolute, change.relative) == (-5, -25)
    assert change.absolute_interval == pytest.approx(-stats.binom.ppf([0.975, 0.025], 1000, 0.05) / 10, abs=0.11)
    with pytest.raises(InputError, match="same utterances"):
        paired_interval({"a": RIGHT}, {"b": RIGHT})


def test_the_bootstrap_of_a_mean_over_groups_has_the_width_that_theory_gives():
    means = np.random.default_rng(1).normal(size=400)
    values, groups = means.repeat(5), np.arange(400).repeat(5)
    low, high = central_interval(bootstrap(lambda weights: np.average(values, weights=weights), groups, 2000))
    assert high - low == pytest.approx(2 * 1.96 * means.std() / 20, rel=0.1)
    assert np.isnan(central_interval(bootstrap(np.mean, np.empty(0)))).all()
