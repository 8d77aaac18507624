"""The private names of torch still mean what the ops take them to mean."""

from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad

from hmmtorch.ops import torch_private


def test_transforms_are_seen_and_seen_through():
    x, seen = torch.arange(6.0).view(2, 3), []

    def look(row):
        seen.append([torch_private.is_transformed(), torch_private.is_wrapped(row), torch_private.is_batched(row)])
        assert torch_private.unwrapped(row).shape == x.shape
        return row.sum()

    for call in look, torch.vmap(look), torch.func.grad(look):
        call(x)
    with forward_ad.dual_level():
        look(x)
    assert seen == [[False, False, False], [True, True, True], [True, True, False], [True, False, False]]


def test_a_fake_tensor_is_told_from_a_real_one():
    with FakeTensorMode():
        fake = torch.ones(1)
    assert torch_private.is_fake(fake) and not torch_private.is_fake(torch.ones(1))


def test_an_assertion_on_a_cpu_raises_with_its_message():
    torch_private.assert_without_waiting(torch.tensor(True), "unheard")
    with pytest.raises(RuntimeError, match="heard"):
        torch_private.assert_without_waiting(torch.tensor(False), "heard")


@pytest.mark.skipif(not Path("/proc/cpuinfo").exists(), reason="needs Linux's list of the processor's features")
def test_bfloat16_is_seen_where_the_processor_has_it():
    assert torch_private.cpu_multiplies_bfloat16() == ("avx512_bf16" in Path("/proc/cpuinfo").read_text())
