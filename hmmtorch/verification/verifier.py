"""A verifier: sources of evidence, and the judges that fuse them."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.errors import InputError
from hmmtorch.formats.lexicon import Lexicon, fold_word
from hmmtorch.formats.model_folder import under_prefix, with_prefix
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.extraction import bounded_batches
from hmmtorch.verification.confidence_model import ConfidenceModel, WordEvidence
from hmmtorch.verification.evidence import Evidence, build_source
from hmmtorch.verification.fusion import Fusion
from hmmtorch.verification.words import Scope, Span, Words

BATCH_FRAMES = 16_000


class Verifier:
    """`vocabulary` holds the words that it was trained on, as they were pronounced; `settings` describe its sources.

    The judge "trained" is for those words, and "general" for any that the recogniser's units can spell.
    With `keywords`, an utterance's confidence rests on them alone.
    """

    def __init__(
        self,
        engine: HmmEngine,
        vocabulary: Lexicon,
        settings: Mapping[str, Mapping[str, Any]],
        keywords: Sequence[str] = (),
    ) -> None:
        self.vocabulary, self.settings, self.keywords = vocabulary, dict(settings), list(keywords)
        self.scope = Scope(list(vocabulary), vocabulary, engine.model)
        self.sources = {name: build_source(name, own, self.scope) for name, own in settings.items()}
        self.judges: dict[str, ConfidenceModel] = {}
        self.to(engine.model.transitions.logits.device)

    @property
    def nbest(self) -> int:
        return max((source.nbest for source in self.sources.values()), default=1)

    def as_module(self) -> nn.Module:
        return nn.ModuleList(self.sources.values())

    def to(self, device: torch.device | str) -> "Verifier":
        self.as_module().to(device).eval()
        return self

    def only(self, names: Sequence[str]) -> "Verifier":
        """A verifier that shares these of its sources."""
        kept = copy(self)
        kept.sources = {name: source for name, source in self.sources.items() if name in names}
        kept.settings = {name: self.settings[name] for name in kept.sources}
        return kept

    def batches(
        self, model: AcousticModel, spans: Sequence[Span], scope: Scope | None = None
    ) -> Iterator[tuple[list[int], Words]]:
        """The spans by length, as `Words` with their positions."""
        sizes = [len(span.features) for span in spans]
        for rows in bounded_batches(sorted(range(len(spans)), key=sizes.__getitem__), sizes, BATCH_FRAMES):
            yield rows, Words.of(scope or self.scope, model, [spans[row] for row in rows])

    @torch.no_grad()
    def examine(
        self, model: AcousticModel, utterances: Sequence[Sequence[Span]], scope: Scope | None = None
    ) -> WordEvidence:
        """Every source's evidence on each word of each utterance."""
        spans = [span for own in utterances for span in own]
        values = {name: torch.empty(len(spans), source.width) for name, source in self.sources.items()}
        for rows, words in self.batches(model, spans, scope):
            for name, source in self.sources.items():
                values[name][rows] = _checked_values(name, source, words).float().cpu()
        owners = torch.tensor([number for number, own in enumerate(utterances) for _ in own], dtype=torch.long)
        counted = torch.tensor([self.counts(span.claim) for span in spans], dtype=torch.bool)
        return WordEvidence(values, owners, counted, len(utterances))

    def counts(self, word: str) -> bool:
        return not self.keywords or fold_word(word) in map(fold_word, self.keywords)

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description = {
            "vocabulary": self.vocabulary.to_dict(),
            "sources": self.settings,
            "keywords": self.keywords,
            "judges": {name: [fusion.describe() for fusion in judge.fusions] for name, judge in self.judges.items()},
        }
        tensors: dict[str, Tensor] = {}
        for group, parts in ("sources", self.sources), ("judges", self.judges):
            for name, part in parts.items():
                tensors |= with_prefix(f"{group}.{name}", part.state_dict())
        return description, tensors

    @classmethod
    def from_stored(
        cls, engine: HmmEngine, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> "Verifier":
        # Building a network draws its first weights, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            vocabulary = Lexicon.from_dict(description["vocabulary"])
            verifier = cls(engine, vocabulary, description["sources"], list(map(str, description["keywords"])))
        for name in "trained", "general":
            stored = description["judges"][name]
            if any(
                verifier.sources[source].width != width for own in stored for source, width in own["widths"].items()
            ):
                raise ValueError("a judge does not fit its sources")
            words, *gates = (Fusion(**own) for own in stored)
            verifier.judges[name] = ConfidenceModel(words, gates)
        for group, parts in ("sources", verifier.sources), ("judges", verifier.judges):
            for name, part in parts.items():
                part.load_state_dict(under_prefix(f"{group}.{name}", tensors))
        if any(tensor.isnan().any() for tensor in tensors.values()):
            raise ValueError("the verifier holds NaN")
        return verifier


def _checked_values(name: str, source: Evidence, words: Words) -> Tensor:
    values = source(words)
    if values.shape != (len(words), source.width) and (values.shape, source.width) != ((len(words),), 1):
        raise InputError(
            f"evidence.{name}: gave {tuple(values.shape)} for {len(words)} words. "
            f"Return ({len(words)}, {source.width}), or set its class's width."
        )
    return values.reshape(len(words), -1)
