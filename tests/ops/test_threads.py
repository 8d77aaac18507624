from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from hmmtorch.ops.threads import run_over_batch, threads_for_kernels


def test_kernels_keep_the_threads_that_torch_lends_and_gets_back():
    before, spans = torch.get_num_threads(), []
    torch.set_num_threads(2)
    try:
        with threads_for_kernels():
            assert torch.get_num_threads() == 1
            run_over_batch(lambda *span: spans.append(span), np.full(4, 1e9))
        assert (sorted(spans), torch.get_num_threads()) == ([(0, 2), (2, 4)], 2)
    finally:
        torch.set_num_threads(before)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("failing", [0, 2])
def test_an_error_in_any_thread_reaches_the_caller(two_threads, failing):
    def kernel(first, last):
        if first == failing:
            raise ValueError(first)

    with pytest.raises(ValueError, match=str(failing)):
        run_over_batch(kernel, np.full(4, 1e9))


def test_several_threads_can_call_at_once(two_threads):
    def squares(count):
        out = np.zeros(count)
        run_over_batch(lambda a, b: np.square(np.arange(a, b), out=out[a:b]), np.full(count, 1e9))
        return out.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(squares, range(2, 40))) == [[n * n for n in range(count)] for count in range(2, 40)]
