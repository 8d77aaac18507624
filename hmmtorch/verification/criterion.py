"""The two losses of a verifier: cross-entropy, and a smoothed count of its errors."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

CRITERIA = ("cross_entropy", "mve")
# Finite, so that a zero gradient times it is still zero.
IMPOSSIBLE = -1e4
_MVE_SLOPE = 0.5


@dataclass(frozen=True)
class Criterion:
    """Minimum verification error (`mve`) weighs each kind of error by its cost. Both give a mean over words.

    With a `count`, the sum over words is divided by that, and not by their number.
    """

    name: str = "cross_entropy"
    false_rejection_cost: float = 1.0
    false_acceptance_cost: float = 1.0
    count: int | None = None

    def of_claims(self, log_odds: Tensor, right: Tensor) -> Tensor:
        """For `log_odds` (N,) that each claim is `right` (N,). A value that is not finite is passed over."""
        usable = log_odds.isfinite()
        log_odds, right = log_odds[usable], right[usable]
        if self.name == "mve":
            losses = self._rejections(log_odds).where(right, self._acceptances(log_odds))
        else:
            losses = functional.binary_cross_entropy_with_logits(log_odds, right.to(log_odds), reduction="none")
        return losses.sum() / (self.count or max(len(losses), 1))

    def of_classes(self, logits: Tensor, truths: Tensor, smoothing: float = 0.0) -> Tensor:
        """For `logits` (N, C + 1), the last for none of the classes. A negative truth (N,) is passed over.

        Cross-entropy spreads `smoothing` of each label over all classes.
        MVE counts the rejection of the true class and the acceptance of the likeliest other one.
        """
        usable = (truths >= 0) & (logits.gather(1, truths.clamp(min=0)[:, None])[:, 0] > IMPOSSIBLE)
        logits, truths = logits[usable], truths[usable]
        if self.name == "mve":
            is_true = functional.one_hot(truths, logits.shape[1]).bool()
            impostors = logits.masked_fill(is_true, -torch.inf)[:, :-1].argmax(1)
            losses = self._rejections(class_log_odds(logits, truths)).where(~is_true[:, -1], 0)
            losses = losses + self._acceptances(class_log_odds(logits, impostors)).where(impostors != truths, 0)
        else:
            surprise, possible = -logits.log_softmax(1), logits > IMPOSSIBLE
            typical = surprise.where(possible, 0).sum(1) / possible.sum(1)
            losses = surprise.gather(1, truths[:, None])[:, 0].lerp(typical, smoothing)
        return losses.sum() / (self.count or max(len(losses), 1))

    def _rejections(self, log_odds: Tensor) -> Tensor:
        return self._share * torch.sigmoid(-_MVE_SLOPE * log_odds)

    def _acceptances(self, log_odds: Tensor) -> Tensor:
        return (2 - self._share) * torch.sigmoid(_MVE_SLOPE * log_odds)

    @property
    def _share(self) -> float:
        return 2 * self.false_rejection_cost / (self.false_rejection_cost + self.false_acceptance_cost)


def class_log_odds(logits: Tensor, labels: Tensor) -> Tensor:
    """The log odds of class `labels[n]` against all the others. (N, C), (N,) -> (N,)."""
    return logits.gather(1, labels[:, None])[:, 0] - logits.scatter(1, labels[:, None], -torch.inf).logsumexp(1)
