"""Choosing the language weight, word penalty and posterior scale on held-out speech."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from hmmtorch.metrics.scoring import align_words, count_errors
from hmmtorch.results import Recognition
from hmmtorch.search.decoder import Decoder, SearchSettings
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.text.lexicon import Lexicon

# Geometric ladders serve Gaussians and networks alike, whose scores differ tenfold in range.
PENALTIES = (20, 10, 5, 2, 0, -1, -2, -3, -4.5, -6.5, -9, -12, -16, -21, -27, -35, -45, -58, -75, -96, -125, -160, -210)
# Under a language weight of 2, a nat is a large step.
FINE_PENALTIES = (*PENALTIES[:3], 4, 3, 2, 1.5, 1, 0.5, 0, -0.5, -1, -1.5, *PENALTIES[6:])
LANGUAGE_WEIGHTS = (0.5, 0.75, 1, 1.4, 2, 2.8, 4, 5.5, 7.5, 10, 13, 17, 22, 29, 38, 50)
POSTERIOR_SCALES = (0.01, 0.015, 0.022, 0.033, 0.05, 0.07, 0.1, 0.15, 0.22, 0.33, 0.5, 0.7, 1.0)
# Scoring a lattice again costs so little that the steps can be of a tenth.
FINE_LANGUAGE_WEIGHTS = tuple(round(0.5 * 1.1**step, 2) for step in range(49))
_PATIENCE = 3
_POSTERIOR_FRAMES = 25_000


class Tuner:
    """Recognises the same speech again and again, against one reference per utterance.

    `recognize(settings, utterances, confidences)` gives the results for a slice of the utterances.
    """

    def __init__(
        self,
        recognize: Callable[[SearchSettings, slice, bool], list[Recognition]],
        references: Sequence[Sequence[str]],
        weights: Sequence[float] = LANGUAGE_WEIGHTS,
        posterior_step: int = 1,
    ) -> None:
        self._recognize, self._references, self._weights = recognize, references, weights
        self._hypotheses, self._sample = cache(self._decode), slice(None, None, posterior_step)

    @classmethod
    def by_searching(
        cls, decoder: Decoder, scores: Sequence[FrameScores], references: Sequence[Sequence[str]]
    ) -> "Tuner":
        def recognize(settings: SearchSettings, utterances: slice, confidences: bool) -> list[Recognition]:
            return decoder.decode(scores[utterances], settings, confidences=confidences)

        return cls(recognize, references, posterior_step=1 + sum(s.frame_count for s in scores) // _POSTERIOR_FRAMES)

    @classmethod
    def on_lattices(
        cls, results: Sequence[Recognition], references: Sequence[Sequence[str]], lexicon: Lexicon
    ) -> "Tuner":
        """For a large vocabulary, from `results` with lattices. `lexicon` spells the words as the references do."""

        def recognize(settings: SearchSettings, utterances: slice, confidences: bool) -> list[Recognition]:
            found = []
            for result in results[utterances]:
                if result.lattice:
                    lattice = result.lattice.reweighted(settings.language_weight, settings.word_penalty)
                    [result] = replace(lattice, posterior_scale=settings.posterior_scale).nbest(1, confidences)
                words = [replace(word, text=lexicon.find(word.text) or word.text) for word in result.words]
                found.append(replace(result, words=words))
            return found

        return cls(recognize, references, FINE_LANGUAGE_WEIGHTS)

    def recognitions(self, settings: SearchSettings) -> list[Recognition]:
        """A result for each utterance, without confidences."""
        return self._recognize(settings, slice(None), False)

    def errors(self, settings: SearchSettings) -> int:
        pairs = zip(self._references, self._hypotheses(settings), strict=True)
        return sum(count_errors(reference, hypothesis).errors for reference, hypothesis in pairs)

    def word_penalty(self, settings: SearchSettings) -> SearchSettings:
        ladder = FINE_PENALTIES if settings.language_weight < 2 else PENALTIES
        return _climb(settings, "word_penalty", ladder, self.errors)

    def language_weight(self, settings: SearchSettings) -> SearchSettings:
        return _climb(settings, "language_weight", self._weights, self.errors)

    def posterior_scale(self, settings: SearchSettings) -> SearchSettings:
        """The scale at which word confidences best predict which words are right."""
        return _climb(settings, "posterior_scale", POSTERIOR_SCALES, self._confidence_loss, patience=1)

    def _decode(self, settings: SearchSettings) -> list[list[str]]:
        return [[word.text for word in result.words] for result in self.recognitions(settings)]

    def _confidence_loss(self, settings: SearchSettings) -> float:
        loss, results = 0.0, self._recognize(settings, self._sample, True)
        for reference, result in zip(self._references[self._sample], results, strict=True):
            pairs = [pair for pair in align_words(reference, [word.text for word in result.words]) if pair[1]]
            for (said, heard), word in zip(pairs, result.words, strict=True):
                # Soft targets keep the scale finite on speech that is recognised without error.
                target, belief = 0.999 if said == heard else 0.001, min(max(word.confidence or 0.0, 1e-4), 1 - 1e-4)
                loss -= target * math.log(belief) + (1 - target) * math.log(1 - belief)
        return loss


def _climb(
    settings: SearchSettings,
    name: str,
    ladder: Sequence[float],
    cost: Callable[[SearchSettings], float],
    patience: int = _PATIENCE,
) -> SearchSettings:
    """Try the `ladder`'s values both ways from the present one, until `patience` of them bring no gain.

    Counts of errors are noisy, so each value's cost is averaged with its neighbours' before the best is chosen.
    """
    start = min(range(len(ladder)), key=lambda rung: abs(ladder[rung] - getattr(settings, name)))
    costs = {start: cost(replace(settings, **{name: float(ladder[start])}))}
    for step in 1, -1:
        rung, idle = start + step, 0
        while 0 <= rung < len(ladder) and idle < patience:
            best = min(costs.values())
            costs[rung] = cost(replace(settings, **{name: float(ladder[rung])}))
            rung, idle = rung + step, 0 if costs[rung] < best else idle + 1

    def smoothed(rung: int) -> tuple[float, int]:
        return 2 * costs[rung] + sum(costs.get(rung + step, costs[rung]) for step in (1, -1)), abs(rung - start)

    return replace(settings, **{name: float(ladder[min(costs, key=smoothed)])})
