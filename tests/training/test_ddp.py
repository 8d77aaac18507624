import ddp_training
import pytest
import torch
from subprocesses import output_of, start_python
from torch.testing import assert_close


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::lightning")
def test_two_processes_give_the_model_that_one_gives(tiny_run, tmp_path):
    two = start_python(ddp_training.__file__, tiny_run, tmp_path, 2)
    ddp_training.train_each_way(tiny_run, tmp_path, 1)
    output_of(two)
    for name in "verifier", "em", "mmi":
        (weights, figures, sizes), (shared, shared_figures, _) = (
            torch.load(tmp_path / f"{name}{n}.pt") for n in (1, 2)
        )
        # There is an odd number of batches, some of an odd size, and some with nothing for the second process.
        assert any(size % 2 for size in sizes) if name == "verifier" else len(sizes) % 2 == 1 and {1, 3} <= set(sizes)
        assert_close(shared, weights, atol=1e-5, rtol=0)
        assert shared_figures == pytest.approx(figures, rel=1e-6)
    with pytest.raises(AssertionError):
        assert_close(torch.load(tmp_path / "unshared2.pt")[0], weights, atol=1e-2, rtol=0)
