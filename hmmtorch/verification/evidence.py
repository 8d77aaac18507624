"""The interface of a source of evidence, its losses, and the sources that are built in."""

import inspect
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from hmmtorch.errors import InputError
from hmmtorch.graphs.vocabulary import Grammar
from hmmtorch.verification.words import Scope, Words

# By kind, the module and the class. A module is imported only when a verifier has such a source.
_BUILT_IN = {
    "ratio": "ratios.LikelihoodRatio",
    "online_frame": "ratios.FrameGarbage",
    "online_segment": "ratios.SegmentGarbage",
    "pauses": "ratios.PauseFit",
    "anti_model": "ratios.AntiModel",
    "garbage": "ratios.GarbageModel",
    "duration_spread": "priors.DurationSpread",
    "duration_range": "priors.DurationRange",
    "word_posterior": "alternatives.WordPosterior",
    "posterior": "alternatives.SearchPosterior",
    "nbest": "alternatives.Survivors",
    "discriminant": "classifiers.Discriminant",
    "trace": "classifiers.TraceNetwork",
    "convolution": "classifiers.ConvolutionalClassifier",
    "lattice": "alternatives.LatticeEvidence",
    "frequency": "priors.WordFrequency",
    "unit_network": "classifiers.UnitNetwork",
}
# By name, the sources for a small vocabulary. `sources=[all]` trains every one.
WORD_SOURCES: dict[str, dict[str, Any]] = {
    **{f"ratio_{pooling}": {"kind": "ratio", "pooling": pooling} for pooling in ("max", "mean", "top", "power")},
    **{f"anti_{classes}": {"kind": "anti_model", "classes": classes} for classes in ("word", "cluster", "unit")},
    **{f"garbage_{shape}": {"kind": "garbage", "shape": shape} for shape in ("backward", "ergodic", "gmm")},
    "online_frame": {"kind": "online_frame"},
    "online_frame_flat": {"kind": "online_frame", "in_steps": False},
    "online_top": {"kind": "online_segment"},
    "online_power": {"kind": "online_segment", "pooling": "power", "eta": 0.001},
    "online_drop": {"kind": "online_segment", "drop_nearest": True},
    "cohort_top": {"kind": "online_segment", "cohort": 0.2},
    "cohort_fast": {"kind": "online_segment", "cohort": 0.1, "fast_match": True},
    **{kind: {"kind": kind} for kind in ("pauses", "duration_spread", "duration_range", "nbest")},
    "posterior": {"kind": "word_posterior"},
    "discriminant": {"kind": "discriminant"},
    "trace_full": {"kind": "trace", "hidden": 128, "scale": 0.1, "fit": True},
    "trace_reduced": {"kind": "trace", "content": "reduced"},
    "trace_duration": {"kind": "trace", "content": "duration", "hidden": 12},
    "trace_linear": {"kind": "trace", "hidden": 0},
    "convolution": {"kind": "convolution", "layers": 7, "dilated": True},
}
# On held-out speakers these do as well as all of those. The last four also judge words that are new to the verifier.
DEFAULT_SOURCES = "convolution", "trace_full", "online_frame", "garbage_gmm", "pauses", "nbest"
# For a recogniser with an n-gram model of a large vocabulary, these take the place of those above.
DICTATION_SOURCES: dict[str, dict[str, Any]] = {
    "search_posterior": {"kind": "posterior"},
    **{kind: {"kind": kind} for kind in ("lattice", "frequency", "unit_network")},
}
_REGISTERED: dict[str, type["Evidence"]] = {}
CRITERIA = ("cross_entropy", "mve")
# Finite, so that a zero gradient times it is still zero.
IMPOSSIBLE = -1e4
_MVE_SLOPE = 0.5

EvidenceType = TypeVar("EvidenceType", bound=type["Evidence"])


@dataclass(frozen=True)
class Criterion:
    """Cross-entropy, or minimum verification error (`mve`): a smoothed count of errors, each weighed by its cost.

    Both give a mean over words. With a `count`, the sum over words is divided by that, and not by their number.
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


class Evidence(nn.Module):
    """A source of evidence: a score for each recognised word, higher where it is more likely right.

    A subclass takes the `Scope` and its settings, which alone must decide the shapes of its parameters and buffers.

    Attributes:
        width: how many values it gives for each word. The first stands for the source when it is judged alone.
        nbest: how many hypotheses that survive a narrow beam it reads, in each clip's `recognition.alternatives`.
        competitors: how many of the best hypotheses it reads, in each clip's `competitors`.
        reads_search_posteriors: whether it reads each clip's `word.confidence`, which takes another pass.
        reads_lattice: whether it reads each clip's `recognition.lattice`.
        reads_alignment: whether it reads each clip's `aligned`.
        reads_scores: False if it reads only the features, which makes training it much cheaper.
        needs_vocabulary: whether it can judge only the words that it was trained on.
        needs_wrong_words: False if it can learn from aligned transcripts, which saves recognising the training set.
        uses_durations: whether it goes by how long words last. The report also scores a fusion without such sources.
    """

    width: ClassVar[int] = 1
    nbest: int = 1
    competitors: int = 1
    reads_search_posteriors: bool = False
    reads_lattice: bool = False
    reads_alignment: bool = False
    reads_scores: bool = True
    needs_vocabulary: bool = False
    needs_wrong_words: bool = True
    uses_durations: bool = False

    def __new__(cls, scope: Scope | None = None, *arguments: Any, **settings: Any) -> Self:
        """Keeps the arguments, so that a source that is given as a module can be saved."""
        source = super().__new__(cls)
        source.__dict__["_arguments"] = arguments, settings
        return source

    def __init__(self, scope: Scope) -> None:
        super().__init__()

    def forward(self, words: Words) -> Tensor:
        """(N,) or (N, width). NaN means that it has nothing to say about a word."""
        raise NotImplementedError

    def fit(self, batches: Sequence[Words]) -> None:
        """Estimate whatever is not trained by gradient, from words whose truths are known."""

    def fit_text(self, transcripts: Sequence[Sequence[str]], grammar: Grammar) -> None:
        """The same from all the training transcripts, in the lexicon's spelling, and the recogniser's grammar."""

    def loss(self, words: Words, criterion: Criterion) -> Tensor:
        """What trains its parameters, and through them the recogniser's. By default its score is taken as log odds."""
        return criterion.of_claims(self(words).reshape(len(words), -1)[:, 0], words.right)

    @property
    def learns(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())


def register(kind: str) -> Callable[[EvidenceType], EvidenceType]:
    """A class decorator that makes a subclass of `Evidence` known to configs and model files as `kind`."""
    if kind in _BUILT_IN:
        raise InputError(f'Evidence: "{kind}" is a built-in kind. Register yours under another name.')

    def decorate(evidence_type: EvidenceType) -> EvidenceType:
        _REGISTERED[kind] = evidence_type
        return evidence_type

    return decorate


def settings_of(source: Evidence) -> dict[str, Any]:
    """What `build_source` takes to make such a source again."""
    if not isinstance(source, Evidence):
        raise InputError(f"A {type(source).__name__} is no source of evidence. Make it a subclass of Evidence.")
    source_type, (arguments, settings) = type(source), vars(source)["_arguments"]
    given = inspect.signature(source_type.__init__).bind(source, None, *arguments, **settings).arguments.items()
    kind = f"{source_type.__module__}.{source_type.__qualname__}"
    built_in = {f"hmmtorch.verification.{path}": known for known, path in _BUILT_IN.items()}
    if kind not in built_in:
        _REGISTERED[kind] = source_type
    try:
        return json.loads(json.dumps({"kind": built_in.get(kind, kind), **dict(list(given)[2:])}))
    except TypeError:
        raise InputError(
            f"{source_type.__name__}: a saved model holds its arguments, so give only numbers, text and lists."
        ) from None


def imported_class(path: str, base: type, place: str) -> Any:
    """The subclass of `base` that `path` names, in a module that is already imported: a model file runs no code."""
    module, _, name = str(path).rpartition(".")
    found = vars(sys.modules[module]).get(name) if module in sys.modules else None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(
            f"{place}={path}: is no imported subclass of {base.__name__}. Check the name, and first import {module}."
        )
    return found


def build_source(name: str, settings: Mapping[str, Any], scope: Scope) -> Evidence:
    """The source that `settings` describe: its `kind`, and the arguments of its class."""
    options = dict(settings)
    kind = options.pop("kind", None)
    if not isinstance(kind, str) or (kind not in _BUILT_IN | _REGISTERED and "." not in kind):
        raise InputError(
            f"evidence.{name}.kind={kind}: is not known. Use one of {', '.join([*_BUILT_IN, *_REGISTERED])}; "
            "or first import the code that registers your own."
        )
    if kind in _BUILT_IN:
        evidence_type = resolve_name(f"hmmtorch.verification.{_BUILT_IN[kind]}")
    else:
        evidence_type = _REGISTERED.get(kind) or imported_class(kind, Evidence, f"evidence.{name}.kind")
    signature = inspect.signature(partial(evidence_type.__init__, None))
    try:
        signature.bind(scope, **options)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:]) or "no settings"
        raise InputError(f"evidence.{name}: {error}. Its kind, {kind}, takes {known}.") from None
    try:
        return evidence_type(scope, **options)
    except InputError as error:
        raise InputError(f"evidence.{name}.{error}") from None
