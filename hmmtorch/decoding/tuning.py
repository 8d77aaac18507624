"""Choosing the language weight, word penalty and posterior scale on held-out speech."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from hmmtorch.decoding.decoder import Decoder, SearchSettings
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.decoding.scoring import align_words, count_errors

# Geometric ladders serve Gaussians and networks alike, whose scores differ tenfold in range.
PENALTIES = (20, 10, 5, 2, 0, -1, -2, -3, -4.5, -6.5, -9, -12, -16, -21, -27, -35, -45, -58, -75, -96, -125, -160, -210)
LANGUAGE_WEIGHTS = (0.5, 0.75, 1, 1.4, 2, 2.8, 4, 5.5, 7.5, 10, 13, 17, 22, 29, 38, 50)
POSTERIOR_SCALES = (0.01, 0.015, 0.022, 0.033, 0.05, 0.07, 0.1, 0.15, 0.22, 0.33, 0.5, 0.7, 1.0)
_PATIENCE = 3
_POSTERIOR_FRAMES = 25_000


class Tuner:
    """Decodes the same scores again and again, against one reference per utterance."""

    def __init__(self, decoder: Decoder, scores: Sequence[FrameScores], references: Sequence[Sequence[str]]) -> None:
        self._decoder, self._scores, self._references = decoder, scores, references
        self._hypotheses = cache(self._decode)

    def errors(self, settings: SearchSettings) -> int:
        pairs = zip(self._references, self._hypotheses(settings), strict=True)
        return sum(count_errors(reference, hypothesis).errors for reference, hypothesis in pairs)

    def word_penalty(self, settings: SearchSettings) -> SearchSettings:
        return _climb(settings, "word_penalty", PENALTIES, self.errors)

    def language_weight(self, settings: SearchSettings) -> SearchSettings:
        return _climb(settings, "language_weight", LANGUAGE_WEIGHTS, self.errors)

    def posterior_scale(self, settings: SearchSettings) -> SearchSettings:
        """The scale at which word confidences best predict which words are right."""
        return _climb(settings, "posterior_scale", POSTERIOR_SCALES, self._confidence_loss, patience=1)

    def _decode(self, settings: SearchSettings) -> list[list[str]]:
        results = self._decoder.decode(self._scores, settings, confidences=False)
        return [[word.text for word in result.words] for result in results]

    def _confidence_loss(self, settings: SearchSettings) -> float:
        loss, step = 0.0, 1 + sum(scores.frame_count for scores in self._scores) // _POSTERIOR_FRAMES
        results = self._decoder.decode(self._scores[::step], settings)
        for reference, result in zip(self._references[::step], results, strict=True):
            pairs = [pair for pair in align_words(reference, [word.text for word in result.words]) if pair[1]]
            for (said, heard), word in zip(pairs, result.words, strict=True):
                # Soft targets keep the scale finite on speech that is recognised without error.
                target, belief = 0.999 if said == heard else 0.001, min(max(word.confidence, 1e-4), 1 - 1e-4)
                loss -= target * math.log(belief) + (1 - target) * math.log(1 - belief)
        return loss


def _climb(
    settings: SearchSettings,
    name: str,
    ladder: Sequence[float],
    cost: Callable[[SearchSettings], float],
    patience: int = _PATIENCE,
) -> SearchSettings:
    """Walk both ways from the current value while it pays. Counts are noisy, so neighbours vote too."""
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
