import numpy as np
import pytest
from numba import njit

from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.simd import LANES

pytestmark = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@njit
def exp_and_log(x, exps, logs):
    for i in range(0, len(x), LANES):
        values = simd.load_first(x, i, len(x) - i)
        simd.store_first(exps, i, simd.exp(values), len(x) - i)
        simd.store_first(logs, i, simd.log(simd.maximum(values, -values)), len(x) - i)


@njit
def arithmetic(x, order, out):
    mode = simd.flush_denormals()
    a, b = simd.load(x, 1), simd.gather(x, 2, order, 0)
    a += 1
    simd.store(out, 0, simd.where((a > b) & (b < 20), simd.fma(a, 2, b), 3 - a / b))
    simd.store(out, LANES, simd.cast(simd.sqrt(simd.minimum(a, b)), out) * simd.splat(2.0))
    simd.restore_denormals(mode)
    reductions = simd.reduce_sum(a), simd.reduce_max(a), simd.lane(a, 3), simd.first_lane(a > 7)
    return reductions, simd.any_lane(a >= 18), simd.any_lane(a > 18)


def test_exp_and_log_match_numpy(dtype):
    x = np.concatenate([np.linspace(-86, 86, 100_000), [1e-30, 1.0, 0.0]]).astype(dtype)
    exps, logs = np.full((2, len(x) + 1), 7, dtype)
    exp_and_log(x, exps, logs)
    tolerance = 3 * np.finfo(dtype).eps
    np.testing.assert_allclose(exps[:-1], np.exp(x.astype(float)), rtol=tolerance)
    np.testing.assert_allclose(logs[:-2], np.log(np.abs(x[:-1].astype(float))), rtol=tolerance)
    assert (exps[-2], logs[-2]) == (1, -np.inf)
    assert exps[-1] == logs[-1] == 7


def test_exp_saturates(dtype):
    x = np.array([-np.inf, -1e30, -800, 800, np.inf, np.nan], dtype)
    exps, logs = np.empty((2, len(x)), dtype)
    exp_and_log(x, exps, logs)
    np.testing.assert_array_equal(exps, [0, 0, 0, np.inf, np.inf, np.nan])


def test_arithmetic_matches_numpy(dtype):
    x, order, out = np.arange(1, 33, dtype=dtype), np.arange(LANES)[::-1].copy(), np.empty((2, 16))
    a, b = x[1:17] + 1, x[2 + order]
    assert arithmetic(x, order, out) == ((a.sum(), 18, 6, 5), True, False)
    np.testing.assert_allclose(out[0], np.where(a > b, 2 * a + b, 3 - a / b), rtol=1e-6)
    np.testing.assert_allclose(out[1], 2 * np.sqrt(np.minimum(a, b)), rtol=1e-6)
    assert np.finfo(dtype).tiny / dtype(4) > 0
