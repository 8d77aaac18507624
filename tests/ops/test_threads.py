import numpy as np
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
