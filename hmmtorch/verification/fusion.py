"""Fusing the evidence on words into calibrated confidences, and a decision on each utterance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, logsigmoid

from hmmtorch.settings import check_choice, check_range
from hmmtorch.verification.words import group_means

FUSIONS = ("linear", "mlp", "cascade")
# The precision of a Gaussian prior on each weight, with standardised inputs.
_RIDGE = 1.0
_MOST_DEVIATIONS = 8.0
_NEWTON_STEPS = 30
# A source must lower the held-out loss by this share to be chosen.
_LEAST_GAIN = 0.003
# The log odds of being in the vocabulary, for a verifier that was shown no other sound.
_CERTAIN = 40.0


class Labelled(NamedTuple):
    """For each of N rows, whether it is `right`, and its weight in a loss."""

    right: Tensor
    weights: Tensor

    @classmethod
    def evenly(cls, right: Tensor) -> "Labelled":
        return cls(right, torch.ones(len(right), dtype=torch.float64))

    def take(self, rows: Tensor) -> "Labelled":
        return Labelled(self.right[rows], self.weights[rows])

    def loss(self, log_odds: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(log_odds, self.right.double(), self.weights, reduction="sum")


class Fusion(nn.Module):
    """A linear model, an MLP or a cascade, from several sources' values (N, width) to log odds (N,), in float64.

    `widths` names the sources. NaN counts as an average value.
    A cascade gives each source a linear score of its own and takes the lowest, so a word must pass every threshold.
    """

    centre: Tensor
    scale: Tensor
    membership: Tensor

    def __init__(self, kind: str, widths: Mapping[str, int], hidden: int = 3) -> None:
        super().__init__()
        self.widths, self.hidden = dict(widths), hidden
        self.kind, size = check_choice("fusion.kind", kind, FUSIONS), sum(widths.values())
        check_range("fusion.hidden", hidden, 1, 256, whole=True)
        units = {"linear": 1, "mlp": hidden, "cascade": len(widths)}[kind]
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))
        membership = torch.eye(len(widths)).repeat_interleave(torch.tensor([*widths.values()]), 0)
        self.register_buffer("membership", membership if kind == "cascade" else torch.ones(1), persistent=False)
        self.weight, self.bias = nn.Parameter(torch.zeros(size, units)), nn.Parameter(torch.zeros(units))
        if kind == "mlp":
            self.output, self.output_bias = nn.Parameter(torch.zeros(units)), nn.Parameter(torch.zeros(()))
        self.double()

    def forward(self, values: Mapping[str, Tensor]) -> Tensor:
        return self._log_odds(self._standardized(values))

    def standardize(self, values: Mapping[str, Tensor]) -> Tensor:
        """Take each input's centre and scale from `values`, and return those in that form."""
        finite = self._joined(values)
        self.centre.copy_(finite.nanmean(0).nan_to_num(0))
        deviations = (finite - self.centre).square().nanmean(0).sqrt()
        self.scale.copy_(deviations.where(deviations > 1e-6, 1))
        return self._standardized(values)

    @torch.no_grad()
    def fit(self, values: Mapping[str, Tensor], labels: Labelled) -> "Fusion":
        """Each unit starts as a logistic regression on its own inputs. An MLP or a cascade is then refined."""
        x = self.standardize(values)
        for unit, columns in enumerate(self.membership.expand_as(self.weight).T.bool()):
            solution = logistic_regression(x[:, columns], labels)
            self.weight[columns, unit], self.bias[unit] = solution[:-1], solution[-1]
        if self.kind == "mlp":
            # Near zero tanh is straight, so this starts close to the linear model.
            noise = torch.randn(self.weight.shape, generator=torch.Generator().manual_seed(0))
            self.weight.mul_(0.15).add_(0.1 * noise)
            self.bias.mul_(0.15)
            self.output.fill_(1 / 0.15 / len(self.output))
        if self.kind != "linear":
            self._descend(x, labels)
        return self

    @torch.no_grad()
    def widened(self, name: str, width: int) -> "Fusion":
        """A copy that also has weights, all zero, for another source."""
        other = Fusion(self.kind, self.widths | {name: width}, self.hidden).to(self.weight.device)
        # In a cascade the new source has a unit of its own, which starts near the others' top.
        other.bias.fill_(_MOST_DEVIATIONS)
        for key, old in self.state_dict().items():
            getattr(other, key)[tuple(map(slice, old.shape))].copy_(old)
        return other

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "widths": self.widths, "hidden": self.hidden}

    def _joined(self, values: Mapping[str, Tensor]) -> Tensor:
        joined = torch.cat([values[name] for name in self.widths], 1).to(self.weight)
        return joined.where(joined.isfinite(), torch.nan)

    def _standardized(self, values: Mapping[str, Tensor]) -> Tensor:
        deviations = (self._joined(values) - self.centre) / self.scale
        return deviations.nan_to_num(0).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)

    def _log_odds(self, x: Tensor) -> Tensor:
        units = x @ (self.weight * self.membership) + self.bias
        return units.tanh() @ self.output + self.output_bias if self.kind == "mlp" else units.amin(1)

    @torch.enable_grad()
    def _descend(self, x: Tensor, labels: Labelled) -> None:
        optimizer = torch.optim.LBFGS(self.parameters(), max_iter=100, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            optimizer.zero_grad()
            size = self.weight.square().sum()
            size = 10 * size + self.output.square().sum() / 10 if self.kind == "mlp" else size
            loss = (labels.loss(self._log_odds(x)) + _RIDGE * size / 2) / len(x)
            loss.backward()
            return loss.detach()

        optimizer.step(objective)
        self.zero_grad()


def logistic_regression(x: Tensor, labels: Labelled, prior: Tensor | None = None, ridge: float = _RIDGE) -> Tensor:
    """Weights for the columns of `x` (N, K), then a bias: (K + 1,). A ridge pulls them towards `prior`, or zero."""
    x = nn.functional.pad(x, (0, 1), value=1)
    prior = x.new_zeros(x.shape[1]) if prior is None else prior
    solution, targets = torch.zeros_like(prior), labels.right.double()
    # Newton's method from zero never overshoots by much, since the curvature is greatest there.
    for _ in range(_NEWTON_STEPS):
        p = torch.sigmoid(x @ solution)
        gradient = (labels.weights * (p - targets)) @ x + ridge * (solution - prior)
        hessian = (x.T * (labels.weights * p * (1 - p))) @ x + ridge * torch.eye(len(prior))
        step = torch.linalg.solve(hessian, gradient)
        solution = solution - step
        if step @ gradient < 1e-6:
            break
    return solution


def choose_sources(values: Mapping[str, Tensor], labels: Labelled, folds: Tensor, most: int) -> list[str]:
    """Add the source that most lowers a linear model's held-out loss, until none does. `folds` (N,) split the rows."""
    standard = {name: Fusion("linear", {name: x.shape[1]}).standardize(values) for name, x in values.items()}

    def held_out_loss(names: list[str]) -> float:
        x = torch.cat([standard[name] for name in names], 1)
        log_odds = x.new_zeros(len(x))
        for held_out in folds == folds.unique()[:, None]:
            rest = held_out if held_out.all() else ~held_out
            solution = logistic_regression(x[rest], labels.take(rest))
            log_odds[held_out] = x[held_out] @ solution[:-1] + solution[-1]
        return float(labels.loss(log_odds))

    chosen: list[str] = []
    lowest = torch.inf
    while len(chosen) < min(most, len(values)):
        losses = {name: held_out_loss([*chosen, name]) for name in values if name not in chosen}
        best = min(losses, key=losses.__getitem__)
        if losses[best] > lowest * (1 - _LEAST_GAIN):
            break
        chosen, lowest = [*chosen, best], losses[best]
    return chosen


@dataclass(frozen=True)
class WordEvidence:
    """The evidence on the W words of U utterances: `values` (W, width) by source, and each word's utterance (W,).

    `counted` (W,) marks the words that an utterance's confidence rests on.
    """

    values: Mapping[str, Tensor]
    owners: Tensor
    counted: Tensor
    utterance_count: int

    def to(self, device: torch.device | str) -> "WordEvidence":
        values = {name: columns.to(device) for name, columns in self.values.items()}
        return WordEvidence(values, self.owners.to(device), self.counted.to(device), self.utterance_count)

    def take(self, wanted: Tensor) -> "WordEvidence":
        """Those on the utterances that `wanted` (U,) marks."""
        rows = wanted[self.owners]
        values = {name: columns[rows] for name, columns in self.values.items()}
        return WordEvidence(values, (wanted.cumsum(0) - 1)[self.owners[rows]], self.counted[rows], int(wanted.sum()))

    def totals(self, values: Tensor) -> Tensor:
        """(W,) -> (U,): the sum over each utterance's counted words."""
        return values.new_zeros(self.utterance_count).index_add(0, self.owners[self.counted], values[self.counted])

    @property
    def word_counts(self) -> Tensor:
        return self.totals(torch.ones_like(self.owners))

    @cached_property
    def means(self) -> dict[str, Tensor]:
        """(U, width) by source: the mean over each utterance's counted words, or NaN where none has a value."""
        finite = {name: values.where(values.isfinite(), torch.nan) for name, values in self.values.items()}
        owners = self.owners[self.counted]
        return {name: group_means(finite[name][self.counted], owners, self.utterance_count) for name in finite}

    def alone(self, name: str) -> Tensor:
        """(U,): the mean of one source's first value; -inf where there is none."""
        means = self.means[name][:, 0].double()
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

    def __init__(self, words: Fusion, *gates: Fusion) -> None:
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
        model = ConfidenceModel(*(fusion.widened(name, width) for fusion in self.fusions)).to(self.threshold.device)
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
        certain = self.threshold.new_full((evidence.utterance_count,), _CERTAIN)
        outside = [-gate(evidence.means) for gate in self.gates] or [-certain]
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
