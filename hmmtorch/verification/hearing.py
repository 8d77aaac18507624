"""Recognising speech for a verifier, and cutting each word out with all that the sources of evidence ask for."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hmmtorch.formats.grammars.word_network import FILLER
from hmmtorch.graphs.network import Network, compile_network
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.ops.inference import posteriors
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.results import Recognition, least_confidence
from hmmtorch.search.forced_alignment import CorpusAligner
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.words import WordClip, aligned_words, word_in_place_of

# A word is judged with this much of the pause on each side, where a misplaced word leaves the rest of itself.
MARGIN_SECONDS = 0.5
# Beside a keyword there may be other speech, which is no fault.
KEYWORD_MARGIN_SECONDS = 0.03
# A hypothesis survives within this much of the best, on the scale of the word posteriors.
_SURVIVAL_NATS = 4.0
# A grammar with more states than this takes its word posteriors from the search's lattice.
_MOST_SUMMED_STATES = 4000
# To bound the memory, posteriors are found a window at a time, with some frames of context on each side.
_WINDOW_FRAMES, _CONTEXT_FRAMES = 2000, 300


class ClipCutter:
    """Recognises with an engine, and gives each word as a `WordClip`.

    Attributes:
        entries: the lexicon entry of each word that the engine can print.
    """

    def __init__(self, engine: HmmEngine) -> None:
        self._engine, lexicon = engine, engine.lexicon
        spelled = {word: entry for word in engine.grammar.vocabulary if (entry := lexicon.find(word))}
        printed = {said.output: entry for entry in spelled.values() for said in lexicon[entry] if said.output}
        audible = {w: entry for w, entry in spelled.items() if any(said.output is None for said in lexicon[entry])}
        self.entries = printed | audible
        self._margin = KEYWORD_MARGIN_SECONDS if FILLER in engine.grammar.vocabulary else MARGIN_SECONDS

    def hear(
        self, observations: Sequence[Tensor], sources: Collection[Evidence], nbest: int, lattices: bool
    ) -> tuple[list[Recognition], list[list[WordClip]]]:
        """Each utterance's recognition, and the clips of its words. Only what the `sources` read is computed."""
        engine, fixed = self._engine, [rows.detach() for rows in observations]
        competitors = max((source.competitors for source in sources), default=1)
        survivors = max((source.nbest for source in sources), default=1)
        with_lattices = lattices or any(source.reads_lattice for source in sources)
        reads_posteriors = any(source.reads_search_posteriors for source in sources)
        exact = self._grammar_posteriors if reads_posteriors else None
        confidences = nbest > 1 or (reads_posteriors and exact is None)
        with torch.no_grad():
            lists = engine.decode(fixed, competitors, confidences=False) if competitors > 1 else []
            if lists and not (confidences or with_lattices):
                results = [replace(result, alternatives=[]) for result in lists]
            else:
                results = engine.decode(fixed, nbest, confidences, with_lattices)
            for result, rows in zip(results, fixed, strict=True):
                if exact and result.words:
                    exact.set_confidences(result, rows)
            seen = self._with_survivors(results, fixed, survivors) if survivors > 1 else results
        next_best = [result.alternatives for result in lists] or [[] for _ in results]
        clips = list(map(self.cut, seen, observations, next_best))
        if any(source.reads_alignment for source in sources):
            clips = self._with_alignments(clips, observations)
        return results if lattices else [replace(result, lattice=None) for result in results], clips

    def cut(self, recognition: Recognition, features: Tensor, next_best: Sequence[Recognition] = ()) -> list[WordClip]:
        """Each word with the pauses that part it from its neighbours, up to the margin."""
        words, shift, clips = recognition.words, self._engine.model.frame_shift, []
        before, after = [0.0, *(word.end for word in words)], [*(word.start for word in words[1:]), math.inf]
        for word, earliest, latest in zip(words, before, after, strict=False):
            first = min(round(max(word.start - self._margin, earliest) / shift), len(features) - 1)
            stop = max(round(min(word.end + self._margin, latest) / shift), first + 1)
            claim, texts = self._entry(word.text), (word_in_place_of(word, other) for other in next_best)
            rivals = tuple(dict.fromkeys(self._entry(text) for text in texts if text and self._entry(text) != claim))
            clips.append(WordClip(features[first:stop], first, claim, word, recognition, competitors=rivals))
        return clips

    def _entry(self, text: str) -> str:
        """A CTC model may spell out a word that its grammar lacks."""
        return self.entries.get(text) or self._engine.lexicon.find(text) or text

    @cached_property
    def _grammar_posteriors(self) -> "_GrammarPosteriors | None":
        """None if the grammar is too large for a sum over all of its paths."""
        engine = self._engine
        if engine.decoder.language_model is not None or not engine.grammar.vocabulary:
            return None
        network = compile_network([engine.word_network()], engine.lexicon, engine.model.units)
        return _GrammarPosteriors(engine, network) if network.state_count <= _MOST_SUMMED_STATES else None

    def _with_survivors(self, results: list[Recognition], observations: list[Tensor], count: int) -> list[Recognition]:
        """`results`, with up to `count` alternatives that survive a narrow beam: under the usual one, all would."""
        settings = self._engine.settings
        beam = min(settings.beam, _SURVIVAL_NATS / settings.posterior_scale)
        lists = self._engine.decoder.decode(
            self._engine.scores(observations), replace(settings, beam=beam), count, False
        )
        return [
            replace(result, alternatives=[other for other in best.alternatives if other.score >= best.score - beam])
            for result, best in zip(results, lists, strict=True)
        ]

    def _with_alignments(self, clips: list[list[WordClip]], observations: Sequence[Tensor]) -> list[list[WordClip]]:
        heard = [[clip.claim for clip in utterance] for utterance in clips]
        if not (vocabulary := sorted({word for words in heard for word in words})):
            return clips
        aligner, found = CorpusAligner(self._engine.model, self._engine.lexicon, vocabulary), []
        alignments = aligner([rows.detach() for rows in observations], heard)
        for utterance, rows, alignment in zip(clips, observations, alignments, strict=True):
            aligned = aligned_words(rows, aligner.names, alignment, len(utterance))
            found.append([clip._replace(aligned=word) for clip, word in zip(utterance, aligned, strict=True)])
        return found


class _GrammarPosteriors:
    """Word posteriors from all of a grammar's state paths. A lattice has one path for each word and its boundaries."""

    def __init__(self, engine: HmmEngine, network: Network) -> None:
        self._engine, self._pdfs = engine, torch.from_numpy(network.pdf)
        # Each state reads a column of its own, so that the posteriors are those of states and not of pdfs.
        self._graphs = ModelGraphs(replace(network, pdf=np.arange(network.state_count)))
        numbers = {word: number for number, word in enumerate(network.words)}
        words = torch.tensor([numbers[network.words[use.word]] if use.word >= 0 else -1 for use in network.uses])
        self._state_words = words[network.use[: network.state_count]]
        self._numbers = {mark.text: numbers[mark.word] for mark in network.marks if mark.kind == "word"} | numbers

    def set_confidences(self, result: Recognition, observations: Tensor) -> None:
        """Give each word of `result` its highest posterior at any of its frames."""
        model, settings, frames = self._engine.model, self._engine.settings, len(observations)
        scale, transitions = settings.posterior_scale, model.transitions().cpu().double()
        graph = self._graphs(transitions, scale * settings.language_weight, scale * settings.word_penalty)
        places = [slice(round(w.start / model.frame_shift), round(w.end / model.frame_shift)) for w in result.words]
        heard, shares = torch.full((frames, 1), -1), torch.zeros(frames, dtype=torch.float64)
        for word, place in zip(result.words, places, strict=True):
            heard[place] = self._numbers[word.text]
        for start in range(0, frames, _WINDOW_FRAMES):
            first, stop = max(start - _CONTEXT_FRAMES, 0), start + _WINDOW_FRAMES + _CONTEXT_FRAMES
            # Inside a recording, a window's paths may start and end in any state.
            anywhere = torch.zeros_like(graph.log_init)
            ends = anywhere if first else graph.log_init, anywhere if stop < frames else graph.log_final
            scores = scale * model.score(observations[None, first:stop]).cpu().double()[..., self._pdfs]
            occupancy = posteriors(scores, graph.with_weights(graph.log_weight, *ends))[0, start - first :]
            shares[start:stop] = occupancy.where(self._state_words == heard[start:stop], 0).sum(1)
        for word, place in zip(result.words, places, strict=True):
            word.confidence = min(float(shares[place].numpy().max(initial=0)), 1.0)
        result.confidence = least_confidence(result.words)
