import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht

TARGETS, TARGET_LENGTHS = torch.tensor([[1, 1, 3], [2, 3, -1], [0, 0, 0], [2, 2, 2]]), [3, 2, 0, 3]


def random_loss(blank, **settings):
    loss, generator = ht.HMMLoss(3, blank=blank, **settings).double(), torch.Generator().manual_seed(0)
    for logits in loss.parameters():
        torch.nn.init.normal_(logits, generator=generator)
    return loss


@pytest.mark.parametrize("reduction", ["none", "mean", "sum"])
@pytest.mark.parametrize("layout", ["padded", "joined", "one utterance"])
def test_without_parameters_it_is_ctc(reduction, layout):
    logits = torch.randn(7, 4, 4, generator=torch.Generator().manual_seed(0), requires_grad=True)
    log_probs, lengths = logits.log_softmax(2), torch.tensor([7, 5, 3, 4])
    arguments = {
        "padded": (log_probs, TARGETS, lengths, torch.tensor(TARGET_LENGTHS)),
        "joined": (log_probs, TARGETS[TARGETS > 0].int(), tuple(lengths.tolist()), tuple(TARGET_LENGTHS)),
        "one utterance": (log_probs[:, 0], TARGETS[0], lengths[0], torch.tensor(3)),
    }[layout]
    losses = [kind(reduction=reduction, zero_infinity=True)(*arguments) for kind in (ht.HMMLoss, torch.nn.CTCLoss)]
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(loss.sum(), logits, retain_graph=True) for loss in losses))


def test_without_blanks_durations_are_geometric(device):
    loss = random_loss(None, reduction="sum")
    log_probs = torch.randn(4, 1, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    stay, p = loss.stay_logits.sigmoid(), log_probs[:, 0].exp()
    paths = sum(p[:n, 2].prod() * p[n:, 0].prod() * stay[2] ** (n - 1) * stay[0] ** (3 - n) for n in (1, 2, 3))
    expected = -(paths * (1 - stay[2]) * (1 - stay[0])).log()
    found = loss.to(device)(log_probs.to(device), torch.tensor([[2, 0]]), [4], [2])
    assert_close(found.cpu(), expected)


@pytest.mark.parametrize("blank", [0, None])
@pytest.mark.parametrize("labels", [[1], [1, 2], [2, 2, 1]])
def test_learned_transitions_are_a_distribution_over_durations(blank, labels):
    lengths = torch.arange(1, 301)
    arguments = torch.tensor([labels] * 300), lengths, [len(labels)] * 300
    losses = random_loss(blank, reduction="none")(torch.zeros(300, 300, 3, dtype=torch.float64), *arguments)
    assert (-losses).exp().sum().item() == pytest.approx(1, abs=1e-9)


def test_training_finds_each_class_mean_duration():
    durations = {0: 2, 1: 5, 2: 10}
    targets = torch.tensor(list(itertools.permutations(durations)))
    frames = torch.tensor([[label for label in row for _ in range(durations[label])] for row in targets.tolist()])
    loss = ht.HMMLoss(3, blank=None)
    optimizer = torch.optim.Rprop(loss.parameters(), lr=0.2)
    for _ in range(40):
        optimizer.zero_grad()
        loss(torch.eye(3)[frames.T].log(), targets, [17] * 6, [3] * 6).backward()
        optimizer.step()
    assert (1 + loss.stay_logits.exp()).tolist() == pytest.approx([2, 5, 10], rel=1e-2)


def test_too_few_frames_cost_infinity_and_none_for_no_labels_cost_nothing():
    losses = ht.HMMLoss(reduction="none")(torch.zeros(4, 4, 4), TARGETS, [3, 0, 0, 4], TARGET_LENGTHS)
    assert losses.tolist() == [math.inf, math.inf, 0, math.inf]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_probs": torch.zeros(5)}, r"log_probs must have shape \(frames, batch, classes\)"),
        ({"log_probs": torch.zeros(5, 2, 4)}, "log_probs has 4 classes, but this HMMLoss was made for 3"),
        ({"targets": torch.tensor([[1, 3], [1, 1]])}, r"targets\[1\] is 3"),
        ({"targets": torch.tensor([[1, 0], [1, 1]])}, "targets holds the blank"),
        ({"targets": torch.tensor([1, 2])}, "target_lengths add up to 3, but targets holds 2"),
        ({"target_lengths": [3, 1]}, r"target_lengths\[0\] is 3"),
        ({"input_lengths": [5]}, r"input_lengths must have shape \(2,\)"),
        ({"input_lengths": [5, 6]}, r"lengths\[1\] is 6"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"log_probs": torch.zeros(5, 2, 3), "targets": torch.tensor([[1, 2], [1, 0]])}
    with pytest.raises(ht.InputError, match=message):
        ht.HMMLoss(3)(**{**good, "input_lengths": [5, 5], "target_lengths": [2, 1], **change})
