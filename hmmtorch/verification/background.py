"""Evidence from models that are trained to stand for the rivals: anti-models and garbage models."""

from collections.abc import Sequence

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
from hmmtorch.plain_hmm.model import HMM
from hmmtorch.settings import check_choice, check_range
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.words import Scope, Words

# Each Gaussian is trained on about this many frames.
_FRAMES_PER_GAUSSIAN = 250
_GARBAGE_SEGMENTS = 600
_GARBAGE_PASSES = 4
_LOOP_STAY = 0.9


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
        self.mixtures = _blank_mixtures(
            count, check_range("components", components, 1, 256, whole=True), scope.dimension
        )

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
        self.mixtures = _blank_mixtures(
            states, check_range("components", components, 1, 256, whole=True), scope.dimension
        )
        loop = torch.full((states, states), (1 - _LOOP_STAY) / states) + _LOOP_STAY * torch.eye(states)
        self.register_buffer("log_start", torch.zeros(states).log_softmax(0))
        self.register_buffer("log_transitions", loop.log())

    def forward(self, words: Words) -> Tensor:
        units = words.units
        graph = Graph.dense(self.log_transitions, self.log_start)
        garbage = log_likelihood(self.mixtures(units.features, units.lengths), graph, units.lengths)
        return words.per_word("unit", words.unit_means(words.path_scores) - garbage / units.lengths)

    def fit(self, batches: Sequence[Words]) -> None:
        speech = [
            rows[:length]
            for units in (words.units for words in batches)
            for rows, length, truth in zip(units.features, units.lengths.tolist(), units.truths.tolist(), strict=True)
            if truth >= 0
        ]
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
    means = torch.zeros(count, components, dimension)
    return DiagonalMixture(torch.ones(count, components), means, torch.ones_like(means)).requires_grad_(False)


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
