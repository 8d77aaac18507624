import math

import dtw as peer
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.ops.backends import choose_backend
from hmmtorch.ops.step_patterns import STEP_PATTERNS, StepPattern
from hmmtorch.ops.warping import registered

PEER_PATTERNS = {
    **{name: value for name, value in vars(peer.stepPattern).items() if isinstance(value, peer.StepPattern)},
    "itakura": peer.stepPattern._asymmetricItakura,
}
PEER_PATTERNS = {name: pattern for name, pattern in PEER_PATTERNS.items() if not name.startswith("_")}
WINDOWS = [{}, {"window": 2}, {"window": 1, "window_type": "slantedband"}, {"window_type": "itakura"}]
SIZES = [(9, 9), (7, 11), (12, 8), (1, 1), (1, 3), (10, 2), (5, 6), (11, 12)]
# Triton's interpreter takes milliseconds for each diagonal.
TINY = [(4, 5), (3, 1)]


@pytest.fixture(autouse=True)
def no_fallback_on_a_cpu(monkeypatch):
    if not torch.cuda.is_available():
        monkeypatch.setattr(registered, "passes_self_check", lambda *_: True)


def pairs(sizes, device="cpu", dimension=3, whole=False):
    """x, y and their lengths, with NaN for padding. Whole numbers make many paths tie."""
    generator = torch.Generator().manual_seed(1)
    lengths = torch.tensor(sizes).T
    batch = []
    for own in lengths:
        frames = torch.randn(len(sizes), max(own), dimension, generator=generator, dtype=torch.float64)
        frames[torch.arange(max(own)) >= own[:, None]] = math.nan
        batch.append(frames.round() if whole else frames)
    return [tensor.to(device) for tensor in (*batch, *lengths)]


def interpreted(device):
    return device.type == "cpu" and choose_backend(device) == "triton"


def peer_warp(x, y, step="symmetric2", window=None, window_type="sakoechiba", metric="euclidean", **ends):
    if window is not None:
        ends["window_args"] = {"window_size": window}
    if window is not None or window_type == "itakura":
        ends["window_type"] = window_type
    try:
        return peer.dtw(x.cpu().numpy(), y.cpu().numpy(), metric, PEER_PATTERNS[step], **ends)
    except ValueError as error:
        assert "No warping path" in str(error) or "All-NaN" in str(error)
        return None


def assert_equal_to_peer(x, y, n, m, **settings):
    traced, plain = ht.dtw(x, y, n, m, return_path=True, **settings), ht.dtw(x, y, n, m, **settings)
    for pair in range(len(x)):
        theirs = peer_warp(x[pair, : n[pair]], y[pair, : m[pair]], **settings)
        path = [] if theirs is None else np.stack([theirs.index1, theirs.index2], axis=1).tolist()
        assert traced.path[pair].tolist() == path + [[-1, -1]] * (traced.path.shape[1] - len(path))
        for ours in (traced, plain):
            assert ours.cost[pair].item() == pytest.approx(math.inf if theirs is None else theirs.distance, abs=1e-11)
            if theirs is not None and not math.isnan(theirs.normalizedDistance):
                assert ours.distance[pair].item() == pytest.approx(theirs.normalizedDistance, abs=1e-12)


@pytest.mark.parametrize("step", PEER_PATTERNS)
def test_every_pattern_and_window_equals_dtw_python_even_in_ties(step):
    for window in WINDOWS:
        assert_equal_to_peer(*pairs(SIZES), step=step, **window)
        assert_equal_to_peer(*pairs(SIZES, whole=True), step=step, metric="cityblock", **window)


@pytest.mark.parametrize(
    "settings",
    [
        {"metric": "cosine"},
        {"step": "symmetricP1", "metric": "sqeuclidean", "window": 1},
        {"step": "typeIIc", "metric": "cityblock", "window_type": "itakura"},
        {"open_end": True, "window": 2, "window_type": "slantedband"},
        {"step": "asymmetricP1", "open_begin": True, "open_end": True},
    ],
    ids=str,
)
def test_every_back_end_equals_dtw_python(device, settings):
    assert_equal_to_peer(*pairs(TINY if interpreted(device) else SIZES, device), **settings)


@pytest.mark.parametrize("step", ["asymmetric", "asymmetricP0", "asymmetricP05", "typeIIIc", "typeIVc"])
def test_open_ends_equal_dtw_python(step):
    for begin, end in (True, True), (True, False), (False, True):
        assert_equal_to_peer(*pairs([(4, 15), (6, 7), (3, 3)]), step=step, open_begin=begin, open_end=end)


def path_costs(local, pattern, i, j, first_weight):
    """The cost of every path from the first cell to (i, j), by enumeration."""
    if (i, j) == (0, 0):
        yield first_weight * local[0, 0]
    for move in pattern.moves:
        row, column, cost = i, j, 0
        if i >= sum(step[0] for step in move) and j >= sum(step[1] for step in move):
            for down, across, weight in reversed(move):
                row, column, cost = row - down, column - across, cost + weight * local[row, column]
            yield from (before + cost for before in path_costs(local, pattern, row, column, first_weight))


@pytest.mark.parametrize("gamma", [0.0, 0.7])
def test_cost_and_gradient_of_a_users_pattern_equal_enumeration(device, gamma):
    pattern = StepPattern([[(1, 1, 1.5)], [(0, 1, 0.5), (1, 0, 2)], [(1, 2, 3)], [(1, 0, 0.25)]], "N")
    x, y, n, m = pairs([(4, 4), (3, 2), (1, 3)], device)
    frames = x.requires_grad_(), y.requires_grad_()
    warp = ht.dtw(x, y, n, m, pattern, gamma=gamma, first_weight=2)
    expected = []
    for pair in (0, 1):
        local = (x[pair, : n[pair], None] - y[pair, : m[pair]]).norm(dim=2)
        costs = torch.stack(list(path_costs(local, pattern, len(local) - 1, local.shape[1] - 1, 2)))
        expected.append(-gamma * (-costs / gamma).logsumexp(0) if gamma else costs.min())
    assert_close(warp.cost[:2], torch.stack(expected))
    assert_close(warp.distance[:2], torch.stack(expected) / n[:2])
    assert warp.cost[2] == math.inf
    # The pair without a path sends back an infinite gradient, which must go nowhere.
    ours = torch.autograd.grad(warp.cost.square().sum(), frames)
    assert_close(ours, torch.autograd.grad(torch.stack(expected).square().sum(), frames))


@pytest.mark.parametrize(
    "settings",
    [
        {"gamma": 0.0, "metric": "cosine"},
        {"gamma": 0.5, "window": 2},
        {"gamma": 0.1, "step": "symmetricP05", "metric": "sqeuclidean"},
        {"gamma": 1.0, "metric": "cosine", "open_end": True},
        {"gamma": 1.0, "metric": "cityblock", "step": "asymmetricP1", "open_begin": True, "open_end": True},
    ],
    ids=str,
)
def test_gradcheck(settings):
    x, y, n, m = pairs([(5, 6), (4, 3)], dimension=2)
    frames = x.nan_to_num().requires_grad_(), y.nan_to_num().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, y: ht.dtw(x, y, n, m, **settings).distance, frames)


@pytest.mark.parametrize("settings", [{}, {"open_end": True}, {"step": "typeIVc", "open_begin": True}], ids=str)
def test_soft_cost_rises_to_the_hard_cost_as_gamma_shrinks(settings):
    batch = pairs([(9, 9), (7, 11), (12, 8)])
    hard = ht.dtw(*batch, **settings).cost
    gaps = torch.stack([hard - ht.dtw(*batch, gamma=gamma, **settings).cost for gamma in (3, 1, 0.3, 1e-6)])
    assert (gaps.diff(dim=0) < 0).all()
    assert gaps[-1].abs().max() < 1e-5


@pytest.mark.parametrize("gamma", [0.0, 1e-3])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_equal_frames_have_no_distance_and_a_finite_gradient(metric, gamma):
    x = (100 * torch.randn(2, 40, 13, generator=torch.Generator().manual_seed(0))).requires_grad_()
    cost = ht.dtw(x, x.detach(), metric=metric, gamma=gamma).cost
    assert cost.tolist() == [0, 0]
    assert (torch.autograd.grad(cost.sum(), x)[0].abs() < 1e-6).all()


def test_nearly_equal_frames_keep_their_digits_in_single_precision(device):
    x = 100 * torch.randn(1, 4, 13, generator=torch.Generator().manual_seed(0)).to(device)
    y = x + 1e-4
    gaps = (x.double() - y.double()).norm(dim=2)[0]
    assert ht.dtw(x, y).cost.item() == pytest.approx((2 * gaps.sum() - gaps[0]).item(), rel=1e-5)


@pytest.mark.parametrize("settings", [{}, {"window": 3}, {"gamma": 0.5}, {"open_end": True}], ids=str)
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_all_pairs_equals_each_pair(settings, backend, monkeypatch):
    monkeypatch.setenv("HMMTORCH_BACKEND", backend)
    monkeypatch.setattr(registered, "CPU_CHUNK_CELLS", 4000)
    x, y, n, m = pairs([(3 + 5 * k % 7, 3 * k % 10) for k in range(19)])
    x, n = x[:3].requires_grad_(), n[:3]
    i, j = torch.cartesian_prod(torch.arange(3), torch.arange(19)).T
    expected = ht.dtw(x[i], y[j], n[i], m[j], **settings).distance.view(3, 19)
    assert_close(ht.dtw_all_pairs(x.detach(), y, n, m, **settings).distance, expected)
    ours = ht.dtw_all_pairs(x, y, n, m, **settings).distance
    assert_close(torch.autograd.grad(ours.sum(), x), torch.autograd.grad(expected.sum(), x))


def test_all_pairs_keeps_no_table_for_the_backward_pass():
    x, sizes = torch.randn(4, 30, 2, dtype=torch.float64, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        ht.dtw_all_pairs(x, x, gamma=1.0)
    assert max(sizes) < 30 * 30


def test_threads_give_the_same_costs():
    x, threads = torch.randn(70, 30, 13, generator=torch.Generator().manual_seed(0)), torch.get_num_threads()
    results = []
    for count in (1, 3):
        torch.set_num_threads(count)
        results.append(ht.dtw_all_pairs(x, x).cost)
    torch.set_num_threads(threads)
    assert torch.equal(*results)


@pytest.mark.parametrize("settings", [{}, {"return_path": True}, {"gamma": 1.0}], ids=str)
def test_empty_and_spoilt_sequences_leave_their_batch_alone(settings):
    x, y, n, m = pairs([(5, 6), (0, 3), (4, 0), (0, 0), (5, 5)])
    x[4, 2, 0] = math.nan
    cost = ht.dtw(x, y, n, m, **settings).cost
    assert cost[0] == ht.dtw(x[:1], y[:1], **settings).cost and cost[1:4].isinf().all() and cost[4].isnan()
    assert ht.dtw(x[:0], y[:0], **settings).cost.shape == (0,)
    assert ht.dtw(x[:, :0], y[:, :0], **settings).cost.isinf().all()
    assert ht.dtw_all_pairs(x, y[:0], gamma=settings.get("gamma", 0)).cost.shape == (5, 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": "symetric2"}, "not a step pattern"),
        ({"window": -1}, "not a radius"),
        ({"window": 0.1}, "not a radius"),
        ({"window_type": "slantedband"}, "needs a radius"),
        ({"metric": "l2"}, "not a frame distance"),
        ({"gamma": math.nan}, "gamma"),
        ({"open_begin": True}, "asymmetric"),
        ({"x_lengths": [4, 5]}, r"x_lengths\[1\] is 5"),
        ({"y_lengths": [1]}, "y_lengths must have shape"),
        ({"x": torch.zeros(4, 3)}, r"x\[None\]"),
        ({"y": torch.zeros(2, 4, 2)}, "3 values and y's 2"),
        ({"y": torch.zeros(3, 4, 3)}, "dtw_all_pairs"),
        ({"x": torch.zeros(1, 40000, 1), "y": torch.zeros(1, 40000, 1), "return_path": True}, "limit"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ht.InputError, match=message):
        ht.dtw(**{"x": torch.zeros(2, 4, 3), "y": torch.zeros(2, 4, 3), **settings})


@pytest.mark.parametrize(
    "moves", [[], [[]], [[(0, 0, 1)]], [[(1, -1, 1)]], [[(1, 1, -1)]], [(1, 1, 1)], [[(99, 1, 1)]]]
)
def test_a_pattern_that_cannot_be_walked_is_refused(moves):
    with pytest.raises(ht.InputError, match="step pattern"):
        StepPattern(moves)


def test_smoothed_myers_weights_that_dtw_python_lacks():
    assert STEP_PATTERNS["typeIIIds"].moves[3] == ((1, 2, 2.0), (1, 0, 2.0))
    assert STEP_PATTERNS["typeIVa"].moves[8] == ((1, 3, 1.0), (1, 0, 0.0), (1, 0, 0.0))
