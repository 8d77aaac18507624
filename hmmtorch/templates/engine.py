"""The template recogniser: it keeps a few recordings of each word, and answers with the word that lies nearest."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.model_folder import under_prefix, with_prefix
from hmmtorch.ops.padding import bounded_batches
from hmmtorch.recognition.interface import Engine
from hmmtorch.results import Recognition, Word
from hmmtorch.templates.config import TemplateConfig
from hmmtorch.templates.matching import Comparison, Matcher
from hmmtorch.templates.patterns import Pattern, extract_patterns, feature_scales
from hmmtorch.templates.references import Pronouncer, build_references
from hmmtorch.text.lexicon import Lexicon, fold_word

KIND = "templates"
MAX_SECONDS = 30
# A word's confidence goes as its distance to the minus this power, which fits FSDD's development takes best.
SHARPNESS = 50.0
_BATCH_FRAMES = 2**14


class EnrolledTake(NamedTuple):
    """An enrolled recording: its word, and its `Pattern`'s digest and frames."""

    word: str
    digest: str
    frames: Tensor


@dataclass(eq=False, repr=False)
class TemplateEngine(Engine):
    """Recognises one word or command per recording. Recordings are mono tensors (N,) at `sample_rate`.

    The examples' features are what is kept. All else follows from them, so enrolling in steps equals enrolling at once.
    Only phone templates use the `spelling`.
    """

    front_end: FrontEnd
    config: TemplateConfig
    spelling: Pronouncer = field(default_factory=Pronouncer)
    examples: list[EnrolledTake] = field(default_factory=list)
    device: torch.device | str = "cpu"

    def __post_init__(self) -> None:
        if self.front_end.normalizes_by_speaker:
            raise InputError(
                "features.normalization=speaker is not offered for templates. Use none, with templates.mean_share."
            )

    @property
    def sample_rate(self) -> int:
        return self.front_end.sample_rate

    @property
    def words(self) -> list[str]:
        """What can be recognised."""
        return list(self._fitted[0].words) if self.examples else []

    def enroll(self, word: str, waves: Sequence[Tensor]) -> None:
        """Add recordings of a new or known word.

        Args:
            word: what is said in each of them.
            waves: the recordings. With phone templates, a word whose phones are all known needs none.
        """
        patterns = self.patterns(waves)
        for number, pattern in enumerate(patterns, 1):
            if fault := template_fault(pattern):
                raise InputError(f'"{word}", recording {number} of {len(patterns)}: {fault}')
        self.add(word, [pattern for pattern in patterns if pattern])

    def recognize(
        self,
        waves: Sequence[Tensor],
        speakers: Sequence[str] | None = None,
        nbest: int = 1,
        confidences: bool = True,
        lattices: bool = False,
    ) -> list[Recognition]:
        """One result for each recording, whose `score` is minus its distance. Silence gives no words."""
        if lattices:
            raise InputError("A template model cannot give lattices. Use a model from `hmmtorch train`.")
        return self.classify(self.patterns(waves), nbest)

    def patterns(self, waves: Sequence[Tensor]) -> list[Pattern | None]:
        """What `add`, `classify` and `compare` take. None stands for a silent recording."""
        return extract_patterns(waves, self.front_end, self.config, self.device)

    def add(self, word: str, patterns: Sequence[Pattern], dictionary: Lexicon | None = None) -> None:
        """Enrol the patterns that the word does not have yet. Phone templates look a new word up in `dictionary`."""
        label = self.label(word)
        if self.config.units == "phones":
            spelling = self.spelling.with_word(label, dictionary)
            heard = {unit for example in self.examples for unit in spelling.lexicon[example.word][0].units}
            unheard = [[unit for unit in way.units if unit not in heard] for way in spelling.lexicon[label]]
            if not patterns and (fewest := min(unheard, key=len)):
                missing = " ".join(fewest)
                raise InputError(f'"{label}": no recorded word has the phones {missing}. Give a recording of it.')
            self.spelling = spelling
        elif not patterns:
            raise InputError(f'"{label}": has no recordings. Give at least one, or use phone templates.')
        known = {example.digest for example in self.examples if example.word == label}
        new = {pattern.digest: pattern.frames for pattern in patterns if pattern.digest not in known}
        self.examples = self.examples + [EnrolledTake(label, digest, frames) for digest, frames in new.items()]
        self.__dict__.pop("_fitted", None)

    def classify(self, patterns: Sequence[Pattern | None], nbest: int = 1) -> list[Recognition]:
        """As `recognize`, for recordings that have been through `patterns`."""
        results = [self._nothing() for _ in patterns]
        heard = {index: pattern for index, pattern in enumerate(patterns) if pattern}
        sizes = [len(pattern.frames) if pattern else 0 for pattern in patterns]
        for batch in bounded_batches(heard, sizes, _BATCH_FRAMES):
            distances = self._fitted[0].word_distances([self._scaled(heard[index].frames) for index in batch])
            for index, row in zip(batch, distances.cpu().double(), strict=True):
                results[index] = self._decide(heard[index], row, nbest)
        return results

    def compare(self, pattern: Pattern, word: str) -> Comparison:
        """How a pattern is warped onto the nearest template of one of `words`."""
        return self._fitted[0].compare(self._scaled(pattern.frames), word)

    def label(self, word: str) -> str:
        """The word as it is already spelled here, if it differs only in case or normal form."""
        if not isinstance(word, str) or not word.strip() or any(unicodedata.category(c) in ("Cc", "Cs") for c in word):
            raise InputError(f"{word!r} cannot name a word. Give printable text.")
        label = unicodedata.normalize("NFC", " ".join(word.split()))
        known = dict.fromkeys([*(example.word for example in self.examples), *self.spelling.lexicon])
        return label if label in known else next((old for old in known if fold_word(old) == fold_word(label)), label)

    def to(self, device: str | torch.device) -> Self:
        self.device = device
        self.front_end.to(device)
        self.examples = [example._replace(frames=example.frames.to(device)) for example in self.examples]
        self.__dict__.pop("_fitted", None)
        return self

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        labels, digests, frames = self._columns()
        description = {
            "kind": KIND,
            "front_end": self.front_end.config.to_dict(),
            "templates": asdict(self.config),
            "labels": labels,
            "digests": digests,
            "lexicon": self.spelling.lexicon.to_dict(),
            "spelling": self.spelling.settings,
        }
        tensors = {"frames": torch.cat(frames), "lengths": torch.tensor(list(map(len, frames)))}
        return description, tensors | with_prefix("front_end", self.front_end.state_dict())

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        front_end = FrontEnd(FrontEndConfig.from_dict(description["front_end"]))
        front_end.load_state_dict(under_prefix("front_end", tensors))
        config = TemplateConfig(**description["templates"])
        lexicon = Lexicon.from_dict(description["lexicon"])
        spelling = Pronouncer(lexicon, dict(description["spelling"]))
        labels, digests = description["labels"], description["digests"]
        frames, lengths = tensors["frames"].float(), tensors["lengths"].tolist()
        if not isinstance(labels, list) or not all(isinstance(text, str) and text.strip() for text in labels + digests):
            raise ValueError("its labels are not words")
        if not len(labels) == len(digests) == len(lengths) or frames.shape[1:] != (front_end.dimension + 1,):
            raise ValueError("its templates do not fit its labels or its front-end")
        if min(lengths) < 1 or not frames.isfinite().all():
            raise ValueError("a template is empty or not finite")
        if config.units == "phones" and not all(lexicon.get(word) and lexicon[word][0].units for word in labels):
            raise ValueError("its lexicon lacks an enrolled word")
        return cls(front_end, config, spelling, list(map(EnrolledTake, labels, digests, frames.split(lengths))))

    @cached_property
    def _fitted(self) -> tuple[Matcher, Tensor, Tensor]:
        """The references, and the centre and scales (D + 1,) of the space that they lie in."""
        labels, _, examples = self._columns()
        frames = torch.cat(examples)
        # Angles seen from the middle of all speech tell sounds apart; from the origin, all speech points one way.
        centre = frames.mean(dim=0)
        scales = torch.ones_like(centre)
        scales[:-1] = feature_scales(frames[:, :-1], self.front_end, self.config.delta_weight)
        examples = [(example - centre) * scales for example in examples]
        references, labels = build_references(examples, labels, self.spelling.lexicon, self.config)
        return Matcher(references, labels, self.config), centre, scales

    def _columns(self) -> tuple[list[str], list[str], list[Tensor]]:
        if not self.examples:
            raise InputError("The recogniser has no templates. Enrol a word first.")
        labels, digests, frames = zip(*self.examples, strict=True)
        return list(labels), list(digests), list(frames)

    def _scaled(self, frames: Tensor) -> Tensor:
        _, centre, scales = self._fitted
        return (frames - centre) * scales

    def _decide(self, pattern: Pattern, distances: Tensor, nbest: int) -> Recognition:
        squared = self.config.metric in ("cosine", "sqeuclidean") or self.config.alignment == "shift"
        power = SHARPNESS / 2 if squared else SHARPNESS
        confidences = (-power * distances.clamp(min=1e-12).log()).softmax(0)
        limit, ranked = self.config.rejection_distance, []
        for index in distances.argsort(stable=True)[: max(nbest, 1)].tolist():
            distance, confidence = float(distances[index]), float(confidences[index])
            if distance < torch.inf:
                word = Word(self._fitted[0].words[index], pattern.start, pattern.end, confidence, -distance)
                ranked.append(Recognition([word], confidence, -distance, None if limit is None else distance <= limit))
        return replace(ranked[0], alternatives=ranked if nbest > 1 else []) if ranked else self._nothing()

    def _nothing(self) -> Recognition:
        return Recognition([], 0.0, -torch.inf, None if self.config.rejection_distance is None else False)


def template_fault(pattern: Pattern | None) -> str | None:
    """Why a recording cannot be enrolled, with the way out."""
    if pattern is None:
        return "holds no sound. Record it again, or leave it out."
    if pattern.end - pattern.start > MAX_SECONDS:
        return (
            f"holds {pattern.end - pattern.start:.0f} s of sound, and a template is one word or command of up to "
            f"{MAX_SECONDS} s. Cut it up, or use `hmmtorch train`."
        )
    return None
