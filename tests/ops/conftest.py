import pytest
import torch

from hmmtorch.ops import backends

CUDA = pytest.param("cuda", marks=pytest.mark.gpu)


@pytest.fixture(params=["numba", "torch", "triton", CUDA])
def device(request, monkeypatch):
    """Runs a test on every back end, and gives the device for its scores."""
    if request.param == "cuda":
        yield torch.device("cuda")
        assert all(backends._verdicts.values()), "a kernel fell back to the reference"
        return
    monkeypatch.setenv("HMMTORCH_BACKEND", request.param)
    if request.param == "triton":
        pytest.importorskip("triton")
        if torch.cuda.is_available():
            pytest.skip("Triton's kernels run on the GPU instead")
        monkeypatch.setenv("TRITON_INTERPRET", "1")
        # The self-check has its own tests. Here it would be slow, and its fallback would hide a fault.
        monkeypatch.setattr("hmmtorch.ops.trellis_backends.passes_self_check", lambda *_: True)
    yield torch.device("cpu")


@pytest.fixture
def is_interpreted(device):
    """Whether the kernels run under Triton's interpreter, which takes milliseconds a frame."""
    return device.type == "cpu" and backends.choose_backend(device) == "triton"
