"""Evidence that is trained by gradient to tell the words, or the units, from each other and from all other sound."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from hmmtorch.settings import check_choice, check_range
from hmmtorch.verification.criterion import IMPOSSIBLE, Criterion, class_log_odds
from hmmtorch.verification.evidence import Evidence, imported_class
from hmmtorch.verification.segments import Segments
from hmmtorch.verification.words import Scope, Words

# Past this many words, aligning each segment to every word at each step of training costs too much.
MOST_ALIGNED_WORDS = 32
TRACE_CONTENTS = ("full", "reduced", "duration")
# Keeps the mean of a state that no frame visits at zero, with a finite gradient.
_PRIOR_FRAMES = 0.5
_TRACE_GAIN = 0.3
_FIT_SCALE, _WORST_FIT = 0.2, -12.0


class Classifier(Evidence):
    """One output for each word or unit, and a last one for none of them. A subclass gives `logits`.

    Its values are the log odds of the claimed class against all else, against the other classes, and against none.
    """

    width = 3
    smoothing = 0.05
    centre: Tensor
    scale: Tensor

    def __init__(self, scope: Scope, level: str = "word") -> None:
        super().__init__(scope)
        self.level, self.needs_vocabulary = level, level == "word"
        self.outputs = len(scope.classes(level)) + 1
        self.register_buffer("centre", torch.zeros(scope.dimension))
        self.register_buffer("scale", torch.ones(scope.dimension))

    def logits(self, segments: Segments) -> Tensor:
        """(n, outputs)."""
        raise NotImplementedError

    def standardized(self, segments: Segments) -> Tensor:
        """(n, T, D): the features with zero mean and unit variance, and zero on padding."""
        return ((segments.features - self.centre) / self.scale).where(segments.valid[..., None], 0)

    def forward(self, words: Words) -> Tensor:
        segments = words.at(self.level)
        logits, labels = self._logits_once(segments), segments.labels.clamp(min=0)
        own = logits.gather(1, labels[:, None])[:, 0]
        among_classes = class_log_odds(logits[:, :-1], labels) if self.outputs > 2 else torch.zeros_like(own)
        values = torch.stack([class_log_odds(logits, labels), among_classes, own - logits[:, -1]], 1)
        return words.per_word(self.level, values.where(segments.labels[:, None] >= 0, torch.nan))

    def fit(self, batches: Sequence[Words]) -> None:
        frames = torch.cat([words.features[words.valid] for words in batches])
        self.centre.copy_(frames.mean(0))
        self.scale.copy_(frames.std(0, correction=0).clamp(min=1e-6))

    def loss(self, words: Words, criterion: Criterion) -> Tensor:
        segments = words.at(self.level)
        return criterion.of_classes(self._logits_once(segments), segments.truths, self.smoothing)

    def _logits_once(self, segments: Segments) -> Tensor:
        return segments.remember(self, lambda: self.logits(segments))


class Discriminant(Classifier):
    """The models' own log-likelihoods, against that of a free choice of state at each frame.

    It has only a few parameters, so its loss falls almost wholly on the recogniser and keeps that accurate.
    """

    # Smoothed labels would draw every word's model towards the other words.
    smoothing = 0.0

    def __init__(self, scope: Scope, scale: float = 0.05, level: str = "auto") -> None:
        super().__init__(scope, scope.level(level, MOST_ALIGNED_WORDS))
        self.acoustic_scale = check_range("scale", scale, 1e-6, 10.0)
        self.bias = nn.Parameter(torch.zeros(self.outputs))
        self.frame_cost = nn.Parameter(torch.tensor(0.5))

    def logits(self, segments: Segments) -> Tensor:
        free = segments.scores.logsumexp(2).where(segments.valid, 0).sum(1, keepdim=True)
        fits = self.acoustic_scale * (segments.log_likelihoods - free)
        none = -self.acoustic_scale * 4 * self.frame_cost * segments.lengths[:, None]
        logits = torch.cat([fits, none], 1) + 4 * self.bias
        return logits.where(logits > IMPOSSIBLE, IMPOSSIBLE)


class TraceNetwork(Classifier):
    """The trace MLP: every model's trace, joined, feeds `hidden` units, or with 0 a linear layer.

    A trace holds each state's share of the frames and the mean of their features: statics and deltas (`full`),
    statics (`reduced`) or none (`duration`). Frames are weighted by state posteriors at this `scale` of the scores,
    which makes the trace differentiable, or lie on the best path if it is None. With `fit`, each state also has its
    frames' mean log posterior among all states. A `network` of your own, given as its `_target_` and any arguments, is
    built with the numbers of inputs and outputs first, and takes the place of the MLP.
    """

    def __init__(
        self,
        scope: Scope,
        content: str = "full",
        hidden: int = 24,
        scale: float | None = 0.3,
        dropout: float = 0.1,
        level: str = "auto",
        fit: bool = False,
        network: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(scope, scope.level(level, MOST_ALIGNED_WORDS))
        blocks = 2 - TRACE_CONTENTS.index(check_choice("content", content, TRACE_CONTENTS))
        self.columns = min(blocks * scope.static_dimension, scope.dimension)
        self.uses_durations = content == "duration"
        self.acoustic_scale = scale if scale is None else check_range("scale", scale, 1e-6, 10.0)
        self.dropout = nn.Dropout1d(check_range("dropout", dropout, 0.0, 0.99))
        self.states = sum(scope.classes(self.level).column_counts())
        self.has_fit = bool(fit)
        inputs = self.states * (self.columns + 1 + self.has_fit)
        if network is not None:
            arguments = dict(network)
            own = imported_class(arguments.pop("_target_", ""), nn.Module, "network._target_")
            self.layers = own(inputs, self.outputs, **arguments)
        elif check_range("hidden", hidden, 0, 4096, whole=True):
            self.layers = nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, self.outputs))
        else:
            self.layers = nn.Sequential(nn.Linear(inputs, self.outputs))

    def trace(self, segments: Segments) -> Tensor:
        """(n, states, 1 + columns): each state's share of the frames, then the mean of its standardised features."""
        occupancy = segments.occupancy(self.acoustic_scale)
        frames = occupancy.sum(1)[..., None]
        means = occupancy.mT @ self.standardized(segments)[..., : self.columns] / (frames + _PRIOR_FRAMES)
        parts = [frames / segments.lengths[:, None, None], means]
        if self.has_fit:
            log_posteriors = (_FIT_SCALE * segments.scores).log_softmax(2).index_select(2, segments.class_pdfs)
            fits = log_posteriors.clamp(min=_WORST_FIT) - _WORST_FIT / 2
            parts.append((occupancy * fits).sum(1)[..., None] / (frames + _PRIOR_FRAMES))
        return torch.cat(parts, 2)

    def logits(self, segments: Segments) -> Tensor:
        trace = self.trace(segments)
        # Shares are near 0.1, and their ratios matter more than their differences.
        inputs = torch.cat([(10 * trace[..., :1] + 0.1).log() + 0.5, trace[..., 1:]], 2)
        return self.layers(_TRACE_GAIN * self.dropout(inputs).flatten(1))


class ConvolutionalNetwork(Classifier):
    """A second opinion that owes nothing to the alignment: residual convolutions over time, pooled by max and mean.

    With `dilated`, each residual layer reaches twice as far as the last, up to 4 steps, so that a word is seen whole.
    """

    def __init__(
        self,
        scope: Scope,
        channels: int = 64,
        layers: int = 5,
        dropout: float = 0.1,
        level: str = "auto",
        dilated: bool = False,
    ) -> None:
        super().__init__(scope, scope.level(level))
        self.reads_scores = self.level == "unit"
        sizes = [
            scope.dimension,
            *[check_range("channels", channels, 1, 1024, whole=True)]
            * check_range("layers", layers, 1, 32, whole=True),
        ]
        self.layers = nn.ModuleList(
            _Convolution(size, channels, 2 if n < 2 else 1, 2 ** ((n - 2) % 3) if dilated and n > 2 else 1)
            for n, size in enumerate(sizes[:-1])
        )
        self.output = nn.Sequential(
            nn.Dropout(check_range("dropout", dropout, 0.0, 0.99)), nn.Linear(2 * channels, self.outputs)
        )

    def logits(self, segments: Segments) -> Tensor:
        x, lengths = self.standardized(segments), segments.lengths
        for layer in self.layers:
            x, lengths = layer(x, lengths)
        return self.output(torch.cat([x.amax(1), x.sum(1) / lengths[:, None]], 1))


class _Convolution(nn.Module):
    """Three frames wide. Its output is never negative, and is zero on padding."""

    def __init__(self, inputs: int, outputs: int, stride: int, dilation: int) -> None:
        super().__init__()
        self.stride, self.dilation = stride, dilation
        # As one matrix product with the channels last, this takes half the CPU time of Conv1d.
        self.linear = nn.Linear(3 * inputs, outputs, bias=False)
        self.norm = nn.BatchNorm1d(outputs)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        padded = functional.pad(x, (0, 0, self.dilation, self.dilation))
        taps = torch.cat(
            [padded[:, tap : tap + x.shape[1] : self.stride] for tap in range(0, 3 * self.dilation, self.dilation)], 2
        )
        y = self.norm(self.linear(taps).flatten(0, 1)).relu().unflatten(0, taps.shape[:2])
        lengths = (lengths + self.stride - 1) // self.stride
        y = y * (torch.arange(y.shape[1], device=y.device) < lengths[:, None])[..., None]
        return y + x if self.stride == 1 else y, lengths
