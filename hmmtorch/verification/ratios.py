"""Evidence from the recogniser's own scores: likelihood ratios and online garbage."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from hmmtorch.settings import check_choice, check_range
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.segments import Segments
from hmmtorch.verification.words import Scope, Words

POOLINGS = ("max", "mean", "top", "power")
# In nats a frame: what stands for the gap to a model that cannot fit the segment at all.
_WIDEST_GAP = 30.0
_PAUSE_WINDOW_SECONDS = 0.1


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
        totals = units.some_log_likelihoods(self._cohorts(units)) if self.is_cohort else units.log_likelihoods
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

    def _cohorts(self, units: Segments) -> Tensor:
        """(n, C): for each segment, True for the unit that it claims to be and for the rivals to align."""
        labels = units.labels.clamp(min=0)
        claimed = one_hot(labels, len(units.classes)).bool()
        if not self.fast_match:
            return claimed.scatter(1, self.rivals[labels], True)
        points = self.glanced.shape[1]
        frames = (2 * torch.arange(points, device=labels.device) + 1) * units.lengths[:, None] // (2 * points)
        rows = torch.arange(len(units), device=labels.device)[:, None, None]
        fits = units.scores[rows, frames[:, None], self.glanced].sum(2).masked_fill(claimed, -torch.inf)
        return claimed.scatter(1, fits.topk(self.size).indices, True)


def _above_garbage(words: Words, best: int) -> Tensor:
    """(N, T): the path's score less the log of the mean likelihood of each frame's best states."""

    def garbage() -> Tensor:
        scores = words.scores.topk(min(best, words.scores.shape[2]), 2, sorted=False).values
        return scores.logsumexp(2) - scores.new_tensor(scores.shape[2]).log()

    return words.path_scores - words.remember(("online garbage", best), garbage)
