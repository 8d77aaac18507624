"""Evidence from likelihood ratios: against rival words or units, online garbage, anti-models and garbage models."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from hmmtorch.emissions.codebook import Codebook
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.kinds import from_alignment
from hmmtorch.graphs.topology import Topology, ergodic, left_to_right
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood
from hmmtorch.ops.padding import unpadded
from hmmtorch.plain_hmm.model import HMM
from hmmtorch.settings import check_choice, check_range
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.words import Scope, Segments, Words

POOLINGS = ("max", "mean", "top", "power")
# In nats a frame: what stands for the gap to a model that cannot fit the segment at all.
_WIDEST_GAP = 30.0
_PAUSE_WINDOW_SECONDS = 0.1
# Each Gaussian of an anti-model is trained on about this many frames.
_FRAMES_PER_GAUSSIAN = 250
_GARBAGE_SEGMENTS = 600
_GARBAGE_PASSES = 4
_LOOP_STAY = 0.9


@dataclass(frozen=True)
class Pooling:
    """The best rival, the mean of all, the mean of the `top` few, or `(1 / eta) log mean exp(eta x)`."""

    name: str = "max"
    top: int = 3
    eta: float = 1.0
    drop_nearest: bool = False

    def __post_init__(self) -> None:
        check_choice("pooling", self.name, POOLINGS)
        check_range("top", self.top, 1, 100_000, whole=True)
        check_range("eta", self.eta, 1e-4, 1e3)

    def __call__(self, rivals: Tensor) -> Tensor:
        """(N, C), with -inf for no rival -> (N,), with NaN where there is none at all."""
        ranked = rivals.sort(1, descending=True).values[:, int(self.drop_nearest) :]
        ranked = ranked[:, : {"max": 1, "top": self.top}.get(self.name)]
        present = ranked.isfinite()
        count = present.sum(1)
        pooled = ranked.where(present, 0).sum(1) / count.clamp(min=1)
        if self.name == "power":
            # About the mean, so that a small eta costs no precision.
            spread = (self.eta * (ranked - pooled[:, None])).double().where(present, -1e30)
            pooled = pooled + ((spread.logsumexp(1) - count.clamp(min=1).double().log()) / self.eta).to(pooled)
        return pooled.where(count > 0, torch.nan)

    def ratio(self, per_frame: Tensor, labels: Tensor) -> Tensor:
        """The column `labels[n]` less the pool of the others. (N, C), (N,) -> (N,)."""
        columns = labels.clamp(min=0)[:, None]
        claimed, rivals = per_frame.gather(1, columns)[:, 0], self(per_frame.scatter(1, columns, -torch.inf))
        return (claimed - rivals).where(claimed.isfinite() & (labels >= 0), torch.nan)


class LikelihoodRatio(Evidence):
    """The word's log-likelihood per frame less its rivals', each aligned to the word and the pauses around it."""

    def __init__(self, scope: Scope, pooling: str = "max", top: int = 3, eta: float = 1.0, level: str = "auto") -> None:
        super().__init__(scope)
        self.pooling, self.level = Pooling(pooling, top, eta), scope.level(level)
        self.needs_vocabulary = self.level == "word"

    def forward(self, words: Words) -> Tensor:
        segments = words.at(self.level)
        frames = words.spoken_frames if self.level == "word" else segments.lengths
        per_frame = segments.log_likelihoods / frames[:, None]
        return words.per_word(self.level, self.pooling.ratio(per_frame, segments.labels))


class FrameGarbage(Evidence):
    """Online garbage per frame: the rival is the mean likelihood of the frame's `best` states."""

    def __init__(self, scope: Scope, best: int = 16, in_steps: bool = True) -> None:
        super().__init__(scope)
        self.best, self.in_steps = check_range("best", best, 1, 100_000, whole=True), bool(in_steps)

    def forward(self, words: Words) -> Tensor:
        return words.average(_above_garbage(words, self.best), self.in_steps)


class PauseFit(Evidence):
    """Whether the pauses around a word are silent: online garbage over them, at its worst and in all."""

    width = 2

    def __init__(self, scope: Scope, best: int = 16) -> None:
        super().__init__(scope)
        self.best = check_range("best", best, 1, 100_000, whole=True)
        self.window = max(round(_PAUSE_WINDOW_SECONDS / scope.frame_shift), 1)

    def forward(self, words: Words) -> Tensor:
        paused = words.valid & (words.path.frame_units < 0)
        misfit = -_above_garbage(words, self.best).clamp(max=0).where(paused, 0)
        padded = torch.nn.functional.pad(misfit, (self.window - 1, 0))
        worst = padded.unfold(1, self.window, 1).sum(2).amax(1)
        return -torch.stack([worst, misfit.sum(1)], 1).log1p()


class SegmentGarbage(Evidence):
    """Online garbage per segment: every rival unit is aligned to each of the word's units.

    A `cohort` below 1 aligns only that share of the rivals: each unit's nearest or, with `fast_match`, those that fit
    this segment best at a glance, which scores one evenly spaced frame for each state.
    """

    rivals: Tensor
    glanced: Tensor

    def __init__(
        self,
        scope: Scope,
        pooling: str = "top",
        top: int = 3,
        eta: float = 0.001,
        drop_nearest: bool = False,
        cohort: float = 1.0,
        fast_match: bool = False,
    ) -> None:
        super().__init__(scope)
        self.pooling = Pooling(pooling, top, eta, bool(drop_nearest))
        count = len(scope.units)
        self.size = max(int(check_range("cohort", cohort, 1e-6, 1.0) * (count - 1)), 1)
        self.is_cohort, self.fast_match = self.size < count - 1, bool(fast_match)
        if self.is_cohort and self.fast_match:
            states = [scope.units.model(name).state_pdfs for name in scope.units.names]
            points = round(sum(map(len, states)) / count)
            glanced = [pdfs[(2 * torch.arange(points) + 1) * len(pdfs) // (2 * points)] for pdfs in states]
            self.register_buffer("glanced", torch.stack(glanced), persistent=False)
        elif self.is_cohort:
            self.register_buffer("rivals", (torch.arange(count)[:, None] + 1 + torch.arange(self.size)) % count)

    def forward(self, words: Words) -> Tensor:
        units = words.units
        totals = self._cohort_log_likelihoods(units) if self.is_cohort else units.log_likelihoods
        return words.per_word("unit", self.pooling.ratio(totals / units.lengths[:, None], units.labels))

    def fit(self, batches: Sequence[Words]) -> None:
        """Two units' distance is the gap per frame between their models on each one's own segments, both ways."""
        if not self.is_cohort or self.fast_match:
            return
        units = [words.units for words in batches]
        truths = torch.cat([segments.truths for segments in units])
        per_frame = torch.cat([segments.log_likelihoods / segments.lengths[:, None] for segments in units])
        per_frame, truths = per_frame[truths >= 0], truths[truths >= 0]
        members = one_hot(truths, len(self.rivals)).T.to(per_frame)
        shares = members / members.sum(1, keepdim=True).clamp(min=1)
        gaps = (per_frame.gather(1, truths[:, None]) - per_frame).nan_to_num(0).clamp(-_WIDEST_GAP, _WIDEST_GAP)
        gaps = (shares @ gaps).where(members.any(1)[:, None], _WIDEST_GAP)
        self.rivals.copy_((gaps + gaps.T).fill_diagonal_(torch.inf).topk(self.size, largest=False).indices)

    def _cohort_log_likelihoods(self, units: Segments) -> Tensor:
        """(n, C): under the unit that each segment claims to be and under its cohort. The others are -inf."""
        labels = units.labels.clamp(min=0)
        claimed = one_hot(labels, len(units.classes)).bool()
        if self.fast_match:
            points = self.glanced.shape[1]
            frames = (2 * torch.arange(points, device=labels.device) + 1) * units.lengths[:, None] // (2 * points)
            rows = torch.arange(len(units), device=labels.device)[:, None, None]
            fits = units.scores[rows, frames[:, None], self.glanced].sum(2).masked_fill(claimed, -torch.inf)
            cohorts = fits.topk(self.size).indices
        else:
            cohorts = self.rivals[labels]
        wanted, totals = claimed.scatter(1, cohorts, True), units.scores.new_full(claimed.shape, -torch.inf)
        for number in wanted.any(0).nonzero()[:, 0].tolist():
            rows = wanted[:, number].nonzero()[:, 0]
            totals[rows, number] = units.aligned_to(units.classes.names[number], rows)
        return totals


class AntiModel(Evidence):
    """The word's score less that of a mixture trained on the other words, clusters of units, or units."""

    groups: Tensor

    def __init__(
        self, scope: Scope, classes: str = "unit", components: int = 8, clusters: int = 4, in_steps: bool = True
    ) -> None:
        super().__init__(scope)
        self.clustered = check_choice("classes", classes, ("word", "cluster", "unit")) == "cluster"
        self.level = scope.level("auto") if classes == "word" else "unit"
        self.needs_vocabulary, self.in_steps = self.level == "word", bool(in_steps)
        members = len(scope.classes(self.level))
        count = min(check_range("clusters", clusters, 1, 1000, whole=True), members) if self.clustered else members
        self.register_buffer("groups", torch.arange(members) % count)
        self.mixtures = _blank_mixtures(count, components, scope.dimension)

    def forward(self, words: Words) -> Tensor:
        segments = words.at(self.level)
        pdfs = self.groups[segments.labels][:, None]
        rival = self.mixtures(segments.features, segments.lengths, pdfs)[..., 0]
        if self.level == "word":
            return words.average(words.path_scores - rival, self.in_steps).where(words.labels >= 0, torch.nan)
        ratios = words.unit_means(words.path_scores) - rival.where(segments.valid, 0).sum(1) / segments.lengths
        if self.in_steps:
            return words.per_word("unit", ratios.where(segments.labels >= 0, torch.nan))
        return words.per_word("unit", ratios * segments.lengths) / words.per_word("unit", segments.lengths.to(ratios))

    def fit(self, batches: Sequence[Words]) -> None:
        frames, truths = _labelled_frames(batches, self.level)
        count, components = self.mixtures.used.shape
        if self.clustered:
            members = one_hot(truths, len(self.groups)).T.to(frames)
            means = members @ frames / members.sum(1, keepdim=True).clamp(min=1) / frames.std(0).clamp(min=1e-6)
            config = EmissionsConfig(codebook_size=count, codebook_method="kmeans", codebook_distance="euclidean")
            self.groups.copy_(Codebook.fit(config, means)(means))
        # One shuffle serves every anti-model, so that they differ only by what they leave out.
        order = torch.randperm(len(frames), generator=torch.Generator().manual_seed(0)).to(frames.device)
        owners = self.groups[truths[order]]
        others = [order[owners != group] if (owners != group).any() else order for group in range(count)]
        others = [rows[: _FRAMES_PER_GAUSSIAN * components] for rows in others]
        pdfs = torch.cat([torch.full_like(rows, group) for group, rows in enumerate(others)])
        config = EmissionsConfig(components=components, split_occupancy=0.0)
        self.mixtures.load_state_dict(from_alignment(config, frames[torch.cat(others)], pdfs, count).state_dict())


class GarbageModel(Evidence):
    """The word's log-likelihood per frame less that of one small model of all speech.

    Its `shape` is a chain with `backward` arcs, `ergodic`, or a `gmm` loop whose transitions are not trained.
    """

    log_start: Tensor
    log_transitions: Tensor

    def __init__(self, scope: Scope, shape: str = "ergodic", states: int = 3, components: int = 3) -> None:
        super().__init__(scope)
        self.shape = check_choice("shape", shape, ("backward", "ergodic", "gmm"))
        check_range("states", states, 1, 64, whole=True)
        self.mixtures = _blank_mixtures(states, components, scope.dimension)
        loop = torch.full((states, states), (1 - _LOOP_STAY) / states) + _LOOP_STAY * torch.eye(states)
        self.register_buffer("log_start", torch.zeros(states).log_softmax(0))
        self.register_buffer("log_transitions", loop.log())

    def forward(self, words: Words) -> Tensor:
        units = words.units
        graph = Graph.dense(self.log_transitions, self.log_start)
        garbage = log_likelihood(self.mixtures(units.features, units.lengths), graph, units.lengths)
        return words.per_word("unit", words.unit_means(words.path_scores) - garbage / units.lengths)

    def fit(self, batches: Sequence[Words]) -> None:
        speech: list[Tensor] = []
        for units in (words.units for words in batches):
            speech += compress(unpadded(units.features, units.lengths), (units.truths >= 0).tolist())
        speech = speech[:: 1 + len(speech) // _GARBAGE_SEGMENTS]
        states, components = self.mixtures.used.shape
        topology = ergodic(states)
        if self.shape == "backward":
            matrix = left_to_right(states).matrix.copy()
            matrix[1:-1, 1:-1] += 0.1 * torch.ones(states, states).tril(-1).numpy()
            topology = Topology(matrix)
        hmm = HMM(topology, components=components, variance_floor=0.01, split_occupancy=0.0)
        hmm.fit(speech, passes=0 if self.shape == "gmm" else _GARBAGE_PASSES)
        assert hmm.emissions is not None
        self.mixtures.load_state_dict(hmm.emissions.grow(components).state_dict())
        if self.shape != "gmm":
            self.log_start.copy_(hmm.start.log())
            self.log_transitions.copy_(hmm.transitions.log())


def _blank_mixtures(count: int, components: int, dimension: int) -> DiagonalMixture:
    means = torch.zeros(count, check_range("components", components, 1, 256, whole=True), dimension)
    return DiagonalMixture(torch.ones(means.shape[:2]), means, torch.ones_like(means)).requires_grad_(False)


def _labelled_frames(batches: Sequence[Words], level: str) -> tuple[Tensor, Tensor]:
    """The frames (n, D) of the words that were recognised right, without pauses, and each one's class (n,)."""
    frames, truths = [], []
    for words in batches:
        spoken = (words.path.frame_units >= 0) & words.right[:, None]
        labels = words.labels[:, None].expand_as(spoken)[spoken]
        if level == "unit":
            labels = words.units.labels[words.path.frame_units[spoken]]
        frames.append(words.features[spoken][labels >= 0])
        truths.append(labels[labels >= 0])
    return torch.cat(frames), torch.cat(truths)


def _above_garbage(words: Words, best: int) -> Tensor:
    """(N, T): the path's score less the log of the mean likelihood of each frame's best states."""

    def garbage() -> Tensor:
        scores = words.scores.topk(min(best, words.scores.shape[2]), 2, sorted=False).values
        return scores.logsumexp(2) - scores.new_tensor(scores.shape[2]).log()

    return words.path_scores - words.remember(("online garbage", best), garbage)
