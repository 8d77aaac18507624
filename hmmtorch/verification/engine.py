"""An HMM recogniser with a verifier."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.results import Recognition
from hmmtorch.formats.model_folder import under_prefix, with_prefix, write_model_folder
from hmmtorch.models.htk_features import StoredFeatures
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import Scope, Span, SpanCutter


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
        self, waves: Sequence[Tensor | StoredFeatures], speakers: Sequence[str] | None = None, nbest: int = 1
    ) -> list[Recognition]:
        """The other hypotheses of an N-best list keep the recogniser's own confidences."""
        base, listed = self.base, max(nbest, self.verifier.nbest)
        short = [index for index, wave in enumerate(waves) if not base.is_long(wave)]
        names = speakers and [speakers[index] for index in short]
        heard = iter(listen(base, base.features([waves[index] for index in short], names), names, nbest, listed))
        results, spans = [], []
        for wave in waves:
            if base.is_long(wave):
                results.append(base.recognize_long(wave, bool(speakers), listed))
                spans.append(self._long_spans(results[-1], wave, bool(speakers)))
            else:
                result, observations = next(heard)
                results.append(result)
                spans.append(self._cutter.spans(result, observations))

        known = [all(self._is_trained(span.claim) for span in own) for own in spans]
        for trained in set(known):
            rows = [row for row, is_known in enumerate(known) if is_known == trained]
            self._judge(trained, [results[row] for row in rows], [spans[row] for row in rows])
        for result in results:
            others = result.alternatives[1:nbest]
            result.alternatives = (
                [replace(result, alternatives=[]), *others] if nbest > 1 and result.alternatives else []
            )
        return results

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
    def _cutter(self) -> SpanCutter:
        return SpanCutter(self.base)

    @cached_property
    def _general_scope(self) -> Scope:
        return Scope([], self.base.lexicon, self.base.model)

    def _is_trained(self, word: str) -> bool:
        return self.verifier.vocabulary.get(word) == self.base.lexicon[word]

    def _judge(self, trained: bool, results: list[Recognition], spans: list[list[Span]]) -> None:
        judge = self.verifier.judges["trained" if trained else "general"]
        sources = self.verifier.only(list(judge.widths))
        verdicts = judge(sources.examine(self.base.model, spans, None if trained else self._general_scope))
        words = (word for result in results for word in result.words)
        for word, confidence in zip(words, verdicts.words.sigmoid().tolist(), strict=True):
            word.confidence = confidence
        decisions = zip(results, verdicts.utterances.sigmoid().tolist(), verdicts.accepted.tolist(), strict=True)
        for result, confidence, accepted in decisions:
            result.confidence, result.accepted = confidence, accepted

    def _long_spans(self, result: Recognition, wave: Tensor, one_speaker: bool) -> list[Span]:
        """Each word's features come from a usual utterance's length of audio around it, as they did in training."""
        rate, times = self.sample_rate, self._cutter.times(result)
        reach = [max((self.base.usual_seconds - end + start) / 2, 0) for start, end in times]
        firsts = [max(start - extra, 0) for (start, _), extra in zip(times, reach, strict=True)]
        tail = self.base.model.front_end.frame_length
        windows = [
            wave[round(first * rate) : round((end + extra + tail) * rate)]
            for first, (_, end), extra in zip(firsts, times, reach, strict=True)
        ]
        speakers = [""] * len(windows) if one_speaker else None
        transcripts = [[self._cutter.entries[word.text]] for word in result.words]
        observations = self.base.observations(self.base.features(windows, speakers), speakers, transcripts)
        return [
            self._cutter.span(result, word, rows, start - first, end - first)
            for word, rows, first, (start, end) in zip(result.words, observations, firsts, times, strict=True)
        ]


def listen(
    engine: HmmEngine, features: Sequence[Tensor], speakers: Sequence[str] | None, nbest: int = 1, listed: int = 1
) -> list[tuple[Recognition, Tensor]]:
    """Each utterance's recognition and observations (T, D). It lists `listed` hypotheses, `nbest` with confidences."""
    observations = engine.observations(
        [rows[:0] if bool((rows == rows[:1]).all()) else rows for rows in features], speakers
    )
    scores = engine.scores(observations)
    results = engine.decoder.decode(scores, engine.settings, nbest)
    if listed > nbest:
        for result, longer in zip(results, engine.decoder.decode(scores, engine.settings, listed, False), strict=True):
            result.alternatives += longer.alternatives[len(result.alternatives) :]
    return list(zip(results, observations, strict=True))
