"""Forced alignment: when each word and phone of a known transcript was spoken."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hmmtorch.decoding.beam import BeamSearch
from hmmtorch.decoding.decoder import timed
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.decoding.results import Alignment, Word
from hmmtorch.errors import InputError
from hmmtorch.formats.lexicon import Lexicon, Pronunciation
from hmmtorch.formats.word_network import FILLER
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.network import compile_network
from hmmtorch.graphs.units import PAUSES
from hmmtorch.models.acoustic import AcousticModel

# A transcript has few paths, so a beam this many times recognition's costs little.
BEAM_FACTOR = 3


def align(model: AcousticModel, lexicon: Lexicon, scores: FrameScores, words: Sequence[str], beam: float) -> Alignment:
    """One `Word` for each of `words`. A word outside the lexicon is absorbed by a loop of all units."""
    entries = {word: lexicon.get(lexicon.find(word) or "") for word in words}
    spoken = Lexicon(
        {
            word: [replace(variant, output=None) for variant in variants or [Pronunciation((FILLER,))]]
            for word, variants in entries.items()
        }
    )
    network = compile_network([word_sequence(words)], spoken, model.units, mark_units=True)
    paths = BeamSearch(network).weighted(model.transitions(), 1, 0).best_paths(scores, BEAM_FACTOR * beam)
    shift = model.front_end.frame_shift
    if not paths:
        raise InputError(
            f"{len(words)} words do not fit {scores.frame_count * shift:.2f} s of audio. "
            "Check that the transcript belongs to the recording."
        )
    aligned: list[Word] = []
    phones: list[Word] = []
    pending: list[Word] = []
    for stretch in paths[0].stretches:
        part = timed(stretch, shift)
        if stretch.mark.kind == "unit" and part.text not in PAUSES:
            pending.append(part)
        elif stretch.mark.kind == "word":
            start, end = (pending[0].start, pending[-1].end) if pending else (part.start, part.end)
            aligned.append(Word(words[len(aligned)], start, end, score=math.fsum(unit.score for unit in pending)))
            phones += pending
            pending = []
    unknown = [word for word, variants in entries.items() if not variants]
    return Alignment(aligned, phones, scores.frame_count * shift, paths[0].score, unknown=unknown)
