"""Evidence that is trained by gradient to tell the words, or the units, from each other and from all other sound."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from hmmtorch.emissions.base import valid_frames
from hmmtorch.emissions.mixture import global_moments
from hmmtorch.ops.padding import padded
from hmmtorch.settings import check_choice, check_range
from hmmtorch.verification.evidence import IMPOSSIBLE, Criterion, Evidence, class_log_odds, imported_class
from hmmtorch.verification.words import UNKNOWN, Scope, Segments, Words

# Past this many words, aligning each segment to every word at each step of training costs too much.
MOST_ALIGNED_WORDS = 32
TRACE_CONTENTS = ("full", "reduced", "duration")
# Keeps the mean of a state that no frame visits at zero, with a finite gradient.
_PRIOR_FRAMES = 0.5
_TRACE_GAIN = 0.3
_FIT_SCALE, _WORST_FIT = 0.2, -12.0
# Where a unit is sampled: so many seconds outside each end, and at these shares of its length.
_OUTSIDE_SECONDS, _INSIDE_SHARES = (0.025, 0.07), (0.125, 0.375, 0.625, 0.875)
# In training, the deviations of a unit's boundaries in seconds, and of an offset to its standardised features.
_JITTER_SECONDS, _OFFSET = 0.008, 0.3
_UNIT_SMOOTHING = 0.02
# A place that falls on the edge between two frames takes the later one, in any dtype.
_ROUNDING = 1e-3


class _FeatureNetwork(Evidence):
    """A source that standardises the features by their `centre` and `scale` (D,) in training."""

    centre: Tensor
    scale: Tensor

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self.register_buffer("centre", torch.zeros(scope.dimension))
        self.register_buffer("scale", torch.ones(scope.dimension))

    def fit(self, batches: Sequence[Words]) -> None:
        mean, variance = global_moments(torch.cat([words.features[words.valid] for words in batches]))
        self.centre.copy_(mean)
        self.scale.copy_(variance.sqrt())


class Classifier(_FeatureNetwork):
    """One output for each word or unit, and a last one for none of them. A subclass gives `logits`.

    Its values are the log odds of the claimed class against all else, against the other classes, and against none.
    """

    width = 3
    smoothing = 0.05

    def __init__(self, scope: Scope, level: str = "word") -> None:
        super().__init__(scope)
        self.level, self.needs_vocabulary = level, level == "word"
        self.outputs = len(scope.classes(level)) + 1

    def logits(self, segments: Segments) -> Tensor:
        """(n, outputs)."""
        raise NotImplementedError

    def standardized(self, segments: Segments) -> Tensor:
        """(n, T, D): the features with zero mean and unit variance, and zero on padding."""
        return ((segments.features - self.centre) / self.scale).where(segments.valid[..., None], 0)

    def forward(self, words: Words) -> Tensor:
        segments = words.at(self.level)
        logits, labels = self._logits_once(segments), segments.labels.clamp(min=0)
        claimed = logits.gather(1, labels[:, None])[:, 0]
        among_classes = class_log_odds(logits[:, :-1], labels) if self.outputs > 2 else torch.zeros_like(claimed)
        values = torch.stack([class_log_odds(logits, labels), among_classes, claimed - logits[:, -1]], 1)
        return words.per_word(self.level, values.where(segments.labels[:, None] >= 0, torch.nan))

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
            network_type = imported_class(arguments.pop("_target_", ""), nn.Module, "network._target_")
            self.layers = network_type(inputs, self.outputs, **arguments)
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


class ConvolutionalClassifier(Classifier):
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
        check_range("channels", channels, 1, 1024, whole=True)
        self.layers = nn.ModuleList()
        for number in range(check_range("layers", layers, 1, 32, whole=True)):
            stride, dilation = 2 if number < 2 else 1, 2 ** ((number - 2) % 3) if dilated and number > 2 else 1
            self.layers.append(_Convolution(channels if number else scope.dimension, channels, stride, dilation))
        dropout = check_range("dropout", dropout, 0.0, 0.99)
        self.output = nn.Sequential(nn.Dropout(dropout), nn.Linear(2 * channels, self.outputs))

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
        wide, offsets = functional.pad(x, (0, 0, self.dilation, self.dilation)), (0, self.dilation, 2 * self.dilation)
        taps = torch.cat([wide[:, offset : offset + x.shape[1] : self.stride] for offset in offsets], 2)
        y = self.norm(self.linear(taps).flatten(0, 1)).relu().unflatten(0, taps.shape[:2])
        lengths = (lengths + self.stride - 1) // self.stride
        y = y * valid_frames(lengths, y.shape[1])
        return y + x if self.stride == 1 else y, lengths


class UnitNetwork(_FeatureNetwork):
    """A second opinion on each unit of the word: an MLP on its length and on eight frames in and around it.

    The values are `-log(1 - total)` and `total / units`, where `total` sums the log posteriors of the word's units.
    """

    width = 2
    reads_scores = False
    reads_alignment = True
    needs_wrong_words = False

    def __init__(self, scope: Scope, hidden: int = 384, dropout: float = 0.15) -> None:
        super().__init__(scope)
        self._numbers, self._shift = scope.units.numbers, scope.frame_shift
        inputs = (2 * len(_OUTSIDE_SECONDS) + len(_INSIDE_SHARES)) * scope.dimension + 1
        hidden, dropout = check_range("hidden", hidden, 1, 4096, whole=True), check_range("dropout", dropout, 0.0, 0.99)
        self.layers = nn.Sequential(
            *(nn.Linear(inputs, hidden), nn.ReLU(), nn.Dropout(dropout)),
            *(nn.Linear(hidden, hidden), nn.ReLU(), nn.Dropout(dropout)),
            nn.Linear(hidden, len(self._numbers) + 1),
        )

    def forward(self, words: Words) -> Tensor:
        logits, owners, labels = self._logits(words)
        log_posteriors = logits.log_softmax(1).gather(1, labels[:, None])[:, 0]
        totals = logits.new_zeros(len(words)).index_add(0, owners, log_posteriors)
        counts = owners.bincount(minlength=len(words))
        values = torch.stack([-(-totals).log1p(), totals / counts.clamp(min=1)], 1)
        return values.where(counts[:, None] > 0, torch.nan)

    def loss(self, words: Words, criterion: Criterion) -> Tensor:
        logits, owners, labels = self._logits(words)
        return criterion.of_classes(logits, labels.where(words.right[owners], UNKNOWN), _UNIT_SMOOTHING)

    def _logits(self, words: Words) -> tuple[Tensor, Tensor, Tensor]:
        """For the U units of all the words: logits (U, units + 1), and each one's word and class (U,)."""
        margin = round((max(_OUTSIDE_SECONDS) + 4 * _JITTER_SECONDS) / self._shift) + 1
        windows, rows = [], []
        for owner, clip in enumerate(words.clips):
            assert clip.aligned is not None
            observations, units = clip.aligned
            first = max(units[0].start - margin, 0) if units else 0
            windows.append(observations[first : units[-1].end + margin if units else 0])
            rows += [(owner, self._numbers[name], start - first, end - first) for name, start, end in units]
        features, lengths = padded(windows)
        owners, labels, *ends = torch.tensor(rows, dtype=torch.long, device=features.device).view(-1, 4).T
        starts, stops = (end.to(self.centre)[:, None] for end in ends)
        if self.training:
            starts, stops = (end + _JITTER_SECONDS / self._shift * torch.randn_like(end) for end in (starts, stops))
        frames, outside = (stops - starts).clamp(min=1), starts.new_tensor(_OUTSIDE_SECONDS) / self._shift
        places = torch.cat([starts - outside, starts + frames * starts.new_tensor(_INSIDE_SHARES), stops + outside], 1)
        places = (places + _ROUNDING).long().clamp(min=0).minimum(lengths[owners, None] - 1)
        x = (features[owners[:, None], places].to(self.centre) - self.centre) / self.scale
        if self.training:
            x = x + _OFFSET * torch.randn_like(x[:, :1])
        # Units last about a tenth of a second.
        return self.layers(torch.cat([x.flatten(1), (10 * self._shift * frames).log()], 1)), owners, labels
