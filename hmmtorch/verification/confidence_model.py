"""From the evidence on words to calibrated confidences, and a decision on each utterance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from hmmtorch.verification.fusion import Fusion

_CERTAIN = 40.0


@dataclass(frozen=True)
class WordEvidence:
    """The evidence on the W words of U utterances: `values` (W, width) by source, and each word's utterance (W,).

    `counted` (W,) marks the words that an utterance's confidence rests on.
    """

    values: Mapping[str, Tensor]
    owners: Tensor
    counted: Tensor
    utterance_count: int

    @classmethod
    def joined(cls, parts: Sequence["WordEvidence"]) -> "WordEvidence":
        firsts = torch.tensor([0, *(part.utterance_count for part in parts)]).cumsum(0).tolist()
        return cls(
            {name: torch.cat([part.values[name] for part in parts]) for name in parts[0].values},
            torch.cat([part.owners + first for part, first in zip(parts, firsts, strict=False)]),
            torch.cat([part.counted for part in parts]),
            firsts[-1],
        )

    def to(self, device: torch.device | str) -> "WordEvidence":
        values = {name: own.to(device) for name, own in self.values.items()}
        return WordEvidence(values, self.owners.to(device), self.counted.to(device), self.utterance_count)

    def take(self, wanted: Tensor) -> "WordEvidence":
        """Those on the utterances that `wanted` (U,) marks."""
        rows = wanted[self.owners]
        values = {name: own[rows] for name, own in self.values.items()}
        return WordEvidence(values, (wanted.cumsum(0) - 1)[self.owners[rows]], self.counted[rows], int(wanted.sum()))

    def totals(self, values: Tensor) -> Tensor:
        """(W, ...) -> (U, ...): the sum over each utterance's counted words."""
        blank = values.new_zeros(self.utterance_count, *values.shape[1:])
        return blank.index_add(0, self.owners[self.counted], values[self.counted])

    @property
    def word_counts(self) -> Tensor:
        return self.totals(torch.ones_like(self.owners))

    def means(self) -> dict[str, Tensor]:
        """(U, width) by source: the mean over each utterance's counted words, or NaN where none has a value."""
        known = {name: own.isfinite() for name, own in self.values.items()}
        counts = {name: self.totals(known[name].to(own)) for name, own in self.values.items()}
        sums = {name: self.totals(own.where(known[name], 0)) for name, own in self.values.items()}
        return {name: (sums[name] / count.clamp(min=1)).where(count > 0, torch.nan) for name, count in counts.items()}

    def alone(self, name: str) -> Tensor:
        """(U,): the mean of one source's first value; -inf where there is none."""
        means = replace(self, values={name: self.values[name]}).means()[name][:, 0].double()
        return means.where(means.isfinite(), -torch.inf)


class LogOdds(NamedTuple):
    """The log odds of being right, for `words` (W,) and `utterances` (U,). An utterance without a word has -inf."""

    words: Tensor
    utterances: Tensor
    accepted: Tensor


class ConfidenceModel(nn.Module):
    """An utterance is right if it is in the vocabulary, and if all of its words are then right.

    Each of the `gates` tells the vocabulary from one kind of other sound, by the utterance's mean evidence, and `words`
    tells right words from wrong. An utterance is accepted if its log odds exceed `threshold`.
    """

    gate_calibration: Tensor
    word_calibration: Tensor
    utterance_calibration: Tensor
    threshold: Tensor

    def __init__(self, words: Fusion, gates: Sequence[Fusion]) -> None:
        super().__init__()
        self.words, self.gates = words, nn.ModuleList(gates)
        for name, inputs in ("gate", 1), ("word", 1), ("utterance", 3):
            self.register_buffer(f"{name}_calibration", torch.eye(inputs + 1, dtype=torch.float64)[0])
        self.register_buffer("threshold", torch.zeros((), dtype=torch.float64))

    @property
    def fusions(self) -> list[Any]:
        return [self.words, *self.gates]

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(name for fusion in self.fusions for name in fusion.widths))

    def widened(self, name: str, width: int) -> "ConfidenceModel":
        """A copy that also reads the source `name`, with no weight as yet."""
        words, *gates = (fusion.widened(name, width) for fusion in self.fusions)
        model = ConfidenceModel(words, gates).to(self.threshold.device)
        model.load_state_dict(dict(self.named_buffers(recurse=False)), strict=False)
        return model

    def forward(self, evidence: WordEvidence) -> LogOdds:
        evidence = evidence.to(self.threshold.device)
        inside, words = self.inside_log_odds(evidence), self.word_log_odds(evidence)
        utterances = _both(inside, _affine(self.summaries(evidence, words), self.utterance_calibration))
        utterances = utterances.where(evidence.word_counts > 0, -torch.inf)
        return LogOdds(_both(inside[evidence.owners], words), utterances, utterances > self.threshold)

    def inside_log_odds(self, evidence: WordEvidence) -> Tensor:
        """(U,): of being in the vocabulary."""
        means = evidence.means()
        outside = [-gate(means) for gate in self.gates] or [
            self.threshold.new_full((evidence.utterance_count,), -_CERTAIN)
        ]
        return _affine(-torch.stack(outside, 1).logsumexp(1, keepdim=True), self.gate_calibration)

    def word_log_odds(self, evidence: WordEvidence) -> Tensor:
        """(W,): of being right, in an utterance that is in the vocabulary."""
        return _affine(self.words(evidence.values)[:, None], self.word_calibration)

    @staticmethod
    def summaries(evidence: WordEvidence, words: Tensor) -> Tensor:
        """(U, 3): the log odds that independent words are all right, their mean's lead on that, and their log count."""
        counts = evidence.word_counts.clamp(min=1).to(words)
        log_odds = _log_odds(evidence.totals(logsigmoid(words)))
        return torch.stack([log_odds, evidence.totals(words) / counts - log_odds, counts.log()], 1)


def _affine(inputs: Tensor, calibration: Tensor) -> Tensor:
    return inputs @ calibration[:-1] + calibration[-1]


def _both(first: Tensor, second: Tensor) -> Tensor:
    return _log_odds(logsigmoid(first) + logsigmoid(second))


def _log_odds(log_probabilities: Tensor) -> Tensor:
    return log_probabilities - (-log_probabilities.expm1()).clamp(min=torch.finfo(log_probabilities.dtype).tiny).log()
