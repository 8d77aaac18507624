"""Following an utterance with the beam search while it is being said."""

from collections.abc import Container
from dataclasses import replace

import torch
from torch import Tensor

from hmmtorch.features.running import RunningFrontEnd
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork
from hmmtorch.graphs.unit_graph import sentence_endings
from hmmtorch.ops.padding import padded
from hmmtorch.recognition.engine import HmmEngine, Observed
from hmmtorch.recognition.interface import Engine
from hmmtorch.results import Recognition, least_confidence
from hmmtorch.search.beam import RunningSearch
from hmmtorch.search.decoder import LATTICE_NATS
from hmmtorch.search.frame_scores import FrameScores, frame_scorer
from hmmtorch.search.lattice import Stretch

# Each call of the front-end and the search has a fixed cost, so samples wait until there are this many.
_GATHERED_SECONDS = 0.15


class Follower:
    """The front-end and the search of one stream, which both keep their state between pieces of an utterance.

    Args:
        engine: the recogniser, with any verifier.
        base: the HMM recogniser within it.
        front_end: what its scorer gives for `running`.
        second_pass: recognise each finished utterance once more, now that its normalisation is known.
    """

    def __init__(self, engine: Engine, base: HmmEngine, front_end: RunningFrontEnd, second_pass: bool) -> None:
        self._engine, self._base, self._front_end, self._second_pass = engine, base, front_end, second_pass
        self._settings = base.unadapted_settings if base.model.adapts and second_pass else base.settings
        self._model = model = base.model.unadapted()
        self._scorer, self._reach = frame_scorer(model), model.context_frames[1]
        self._radius = front_end.radius + sum(model.context_frames)
        self._pauses = model.units.pause_pdfs
        # A language model lets a sentence end anywhere. On a prefix tree, words do not tell their place in a grammar.
        grammar, self._search = base.grammar, self._started()
        self._waiting: list[Tensor] = []
        self._text: str | None = None
        self._endings: Container[int] | None = None
        if isinstance(grammar, WordNetwork):
            self._endings = () if base.decoder.language_model else sentence_endings(grammar)

    def hear(self, samples: Tensor) -> None:
        """The utterance's next samples. Given none, it is taken to have stopped, and all its frames are searched."""
        self._waiting.append(samples)
        if not len(samples) or sum(map(len, self._waiting)) >= _GATHERED_SECONDS * self._base.sample_rate:
            self._catch_up(to_end=not len(samples))

    @property
    def text(self) -> str:
        if self._text is None:
            self._text = self._base.decoder.recognition(self._search.partial()).text
        return self._text

    def pause_start(self) -> int | None:
        """The frame after the last word, if the best path is in a pause: 0 if it has never left the first one."""
        self._catch_up()
        if self._search.best_pdf() not in self._pauses:
            return None
        return max((word.stop for word in self._words()), default=0)

    def can_end(self) -> bool:
        """Whether the words so far are a whole sentence of the grammar, or else some likely path could end here."""
        if self._endings is None or any(word.mark.place in self._endings for word in self._words()[-1:]):
            return True
        return self._search.ending_cost() < LATTICE_NATS / self._settings.posterior_scale

    def result(self, utterance: slice, spoken: slice) -> Recognition:
        """The words in the `spoken` frames, timed from the first of those. The next utterance then begins.

        Normalisation goes by all the frames of the `utterance`.
        """
        self._catch_up(to_end=True)
        self._front_end.keep(utterance)
        if not self._second_pass and (traces := self._search.finish()):
            first, last = (frame * self._base.decoder.frame_shift for frame in (spoken.start, spoken.stop))
            result = _within(self._base.decoder.finished(traces, self._settings), first, last)
        else:
            features = self._front_end.features()[spoken.start - utterance.start : spoken.stop - utterance.start]
            result = self._recognized(features) if len(features) else Recognition([], 0.0)
        self.restart(remember=result.accepted is not False)
        return result

    def restart(self, remember: bool = False) -> None:
        self._front_end.next_utterance(remember)
        self._search, self._waiting, self._text = self._started(), [], None

    def _catch_up(self, to_end: bool = False) -> None:
        """Search the frames whose context has come, or all."""
        if self._waiting:
            self._front_end.add(torch.cat(self._waiting))
            self._waiting.clear()
        done, stop = self._search.frame_count, self._front_end.frame_count - (0 if to_end else self._radius)
        if stop > done:
            # A time-delay network pairs its frames.
            first, self._text = max(done - self._radius, 0) // 2 * 2, None
            observations = self._model.observations(*padded([self._front_end.features(first)]))
            rows = (self._model.score(observations) if self._reach else observations)[0, done - first : stop - first]
            self._search.advance(FrameScores.from_table(rows) if self._reach else self._scorer(rows))

    def _recognized(self, features: Tensor) -> Recognition:
        [observations] = self._base.observations([features])
        if self._engine is self._base:
            return self._base.decode([observations])[0]
        return self._engine.recognize([Observed(observations)])[0]

    def _words(self) -> list[Stretch]:
        stretches = self._search.partial().stretches
        return [part for part in stretches if part.mark.kind == "word" and (part.mark.text or part.mark.word == FILLER)]

    def _started(self) -> RunningSearch:
        return self._base.decoder.started(self._settings, confidences=not self._second_pass)


def _within(result: Recognition, first: float, last: float) -> Recognition:
    """The words whose middles lie between these times, timed from the `first`."""
    kept = (word for word in result.words if first <= (word.start + word.end) / 2 < last)
    words = [replace(word, start=max(word.start - first, 0), end=min(word.end, last) - first) for word in kept]
    return replace(result, words=words, confidence=least_confidence(words))
