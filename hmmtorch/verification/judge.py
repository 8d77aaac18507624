"""From the evidence on words to calibrated confidences, and a decision on each utterance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from hmmtorch.verification.fusion import Fusion


@dataclass(frozen=True)
class Findings:
    """The evidence on the W words of U utterances: `values` (W, width) by source, and each word's utterance (W,).

    `counted` (W,) marks the words that an utterance's confidence rests on.
    """

    values: Mapping[str, Tensor]
    owners: Tensor
    counted: Tensor
    utterance_count: int

    @classmethod
    def joined(cls, parts: Sequence["Findings"]) -> "Findings":
        firsts = torch.tensor([0, *(part.utterance_count for part in parts)]).cumsum(0).tolist()
        return cls(
            {name: torch.cat([part.values[name] for part in parts]) for name in parts[0].values},
            torch.cat([part.owners + first for part, first in zip(parts, firsts, strict=False)]),
            torch.cat([part.counted for part in parts]),
            firsts[-1],
        )

    def take(self, wanted: Tensor) -> "Findings":
        """Those on the utterances that `wanted` (U,) marks."""
        rows = wanted[self.owners]
        values = {name: own[rows] for name, own in self.values.items()}
        return Findings(values, (wanted.cumsum(0) - 1)[self.owners[rows]], self.counted[rows], int(wanted.sum()))

    def totals(self, values: Tensor) -> Tensor:
        """(W,) -> (U,): the sum over each utterance's counted words."""
        return values.new_zeros(self.utterance_count).index_add(0, self.owners[self.counted], values[self.counted])

    @property
    def word_counts(self) -> Tensor:
        return self.totals(torch.ones_like(self.owners))

    def alone(self, name: str) -> Tensor:
        """(U,): the mean of one source's first value over each utterance's words; -inf where there is none."""
        values = self.values[name][:, 0].double()
        known = values.isfinite()
        means = self.totals(values.where(known, 0)) / self.totals(known.double())
        return means.where(means.isfinite(), -torch.inf)


class Verdicts(NamedTuple):
    """The log odds of being right, for `words` (W,) and `utterances` (U,). An utterance without a word has -inf."""

    words: Tensor
    utterances: Tensor
    accepted: Tensor


class Judge(nn.Module):
    """Fuses some sources, whose `widths` it is given by name. It stays on the CPU.

    An utterance is right if all of its words are. It is accepted if its log odds exceed `threshold`.
    """

    word_calibration: Tensor
    utterance_calibration: Tensor
    threshold: Tensor

    def __init__(self, widths: Mapping[str, int], kind: str, hidden: int) -> None:
        super().__init__()
        self.widths, self.hidden = dict(widths), hidden
        self.fusion = Fusion(kind, list(widths.values()), hidden)
        self.register_buffer("word_calibration", torch.tensor([1.0, 0.0], dtype=torch.float64))
        self.register_buffer("utterance_calibration", torch.tensor([1.0, 0.0, 0.0, 0.0], dtype=torch.float64))
        self.register_buffer("threshold", torch.zeros((), dtype=torch.float64))

    def forward(self, findings: Findings) -> Verdicts:
        words = self.word_log_odds(findings)
        utterances = self.summaries(findings, words) @ self.utterance_calibration[:-1] + self.utterance_calibration[-1]
        utterances = utterances.where(findings.word_counts > 0, -torch.inf)
        return Verdicts(words, utterances, utterances > self.threshold)

    def inputs(self, findings: Findings) -> Tensor:
        return torch.cat([findings.values[name] for name in self.widths], 1)

    def word_log_odds(self, findings: Findings) -> Tensor:
        return self.fusion(self.inputs(findings)) * self.word_calibration[0] + self.word_calibration[1]

    @staticmethod
    def summaries(findings: Findings, words: Tensor) -> Tensor:
        """(U, 3): the log odds that independent words are all right, their mean's lead on that, and their log count."""
        counts = findings.word_counts.clamp(min=1).double()
        all_right = findings.totals(logsigmoid(words)).clamp(max=-1e-300)
        log_odds = all_right - (-all_right.expm1()).log()
        return torch.stack([log_odds, findings.totals(words) / counts - log_odds, counts.log()], 1)

    def describe(self) -> dict[str, Any]:
        return {"widths": self.widths, "kind": self.fusion.kind, "hidden": self.hidden}
