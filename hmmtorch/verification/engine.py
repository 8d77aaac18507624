"""An HMM recogniser with a verifier."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hmmtorch.decoding.engine import HmmEngine, Observed
from hmmtorch.decoding.results import Recognition
from hmmtorch.formats.model_folder import under_prefix, with_prefix, write_model_folder
from hmmtorch.models.htk_features import StoredFeatures
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import Scope, Span, SpanCutter

Heard = tuple[Recognition, list[Span]]
# A hypothesis survives within this much of the best, on the scale of the word posteriors.
_SURVIVAL_NATS = 4.0


@dataclass(eq=False)
class VerifiedEngine:
    """Each word's and utterance's `confidence` is the probability that it is right, and `accepted` the decision."""

    base: HmmEngine
    verifier: Verifier

    @property
    def sample_rate(self) -> int:
        return self.base.sample_rate

    def to(self, device: torch.device | str) -> "VerifiedEngine":
        self.base.to(device)
        self.verifier.to(device)
        return self

    def with_base(self, engine: HmmEngine) -> "VerifiedEngine":
        """The same verifier under another grammar or search. Words that it was not trained on get its general judge."""
        return replace(self, base=engine)

    def recognize(
        self,
        waves: Sequence[Tensor | StoredFeatures],
        speakers: Sequence[str] | None = None,
        nbest: int = 1,
        confidences: bool = True,
    ) -> list[Recognition]:
        """Confidences are always given. The other hypotheses of an N-best list keep the recogniser's own."""
        observed = self.base.observe(waves, speakers)
        heard = recognize_spans(self.base, [each.observations for each in observed], nbest, self.verifier.nbest)
        results, spans = [result for result, _ in heard], [own for _, own in heard]

        known = [all(self._is_trained(span.claim) for span in own) for own in spans]
        for trained in set(known):
            rows = [row for row, is_known in enumerate(known) if is_known == trained]
            self._judge(trained, [results[row] for row in rows], [spans[row] for row in rows])
        for result in results:
            if result.alternatives:
                result.alternatives[0] = replace(result, alternatives=[])
        return list(map(Observed.in_recording_time, observed, results))

    def save(self, path: str | os.PathLike[str]) -> None:
        (description, tensors), (own, own_tensors) = self.base.stored(), self.verifier.stored()
        write_model_folder(
            path, description | {"kind": "verified", "verifier": own}, tensors | with_prefix("verifier", own_tensors)
        )

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "VerifiedEngine":
        base = HmmEngine.from_stored(description, tensors)
        return cls(base, Verifier.from_stored(base, description["verifier"], under_prefix("verifier", tensors)))

    @cached_property
    def _general_scope(self) -> Scope:
        return Scope([], self.base.lexicon, self.base.model)

    def _is_trained(self, word: str) -> bool:
        return self.verifier.vocabulary.get(word) == self.base.lexicon[word]

    def _judge(self, trained: bool, results: list[Recognition], spans: list[list[Span]]) -> None:
        judge = self.verifier.judges["trained" if trained else "general"]
        sources = self.verifier.only(judge.sources)
        verdicts = judge(sources.examine(self.base.model, spans, None if trained else self._general_scope))
        words = (word for result in results for word in result.words)
        for word, confidence in zip(words, verdicts.words.sigmoid().tolist(), strict=True):
            word.confidence = confidence
        decisions = zip(results, verdicts.utterances.sigmoid().tolist(), verdicts.accepted.tolist(), strict=True)
        for result, confidence, accepted in decisions:
            result.confidence, result.accepted = confidence, accepted


def recognize_spans(engine: HmmEngine, observations: Sequence[Tensor], nbest: int = 1, listed: int = 1) -> list[Heard]:
    """Each utterance's recognition and its words' spans, which see up to `listed` survivors of a narrower beam."""
    results = seen = engine.decode(observations, nbest)
    if listed > 1:
        # The search's own beam is so wide that the list would always be full, and slow to make.
        beam = min(engine.settings.beam, _SURVIVAL_NATS / engine.settings.posterior_scale)
        lists = engine.decoder.decode(
            engine.scores(observations), replace(engine.settings, beam=beam), listed, confidences=False
        )
        seen = [
            replace(result, alternatives=[other for other in own.alternatives if other.score >= own.score - beam])
            for result, own in zip(results, lists, strict=True)
        ]
    return list(zip(results, map(SpanCutter(engine).spans, seen, observations), strict=True))
