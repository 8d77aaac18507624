"""Aligning whole recordings with transcripts as people write them: of any length, and with unknown words."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import torch
from torch import Tensor

from hmmtorch.data.spelling import NOISE_UNIT, pronounce
from hmmtorch.data.transcripts import tokenize
from hmmtorch.decoding.aligner import DoesNotFit, FreeSpeech, align
from hmmtorch.decoding.decoder import Tuning
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.decoding.passages import Passage, find_passages
from hmmtorch.decoding.pieces import Pieces
from hmmtorch.decoding.results import Alignment, Word
from hmmtorch.decoding.word_edges import trim_word_edges
from hmmtorch.errors import InputError
from hmmtorch.formats.lexicon import Lexicon, Pronunciation
from hmmtorch.formats.word_network import FILLER
from hmmtorch.graphs.grammars import count_bigram, ngram_network, word_sequence
from hmmtorch.graphs.units import NO_CONTEXT, PAUSES
from hmmtorch.models.htk_features import StoredFeatures

Speech = Tensor | StoredFeatures

# A transcript has few paths, so a beam this many times recognition's costs little.
_BEAM_FACTOR = 3
# A passage is normalised as a whole up to this many usual utterances.
_LONGEST_PIECE = 3.0
_ANY_SPEECH = Pronunciation((FILLER,))
# No word of a transcript has a space in it.
_OTHER_SOUND = "other sound"
_FRAMES_A_PHONE = 10
_NO_WORDS = "the transcript is empty. Write what is said."


@dataclass
class _Job:
    """A short recording, or a passage that begins `start` seconds into a long one and is cut into `pieces`."""

    words: list[str]
    waves: Sequence[Speech]
    start: float = 0.0
    pieces: Pieces | None = None
    features: list[Tensor] = field(default_factory=list)
    result: Alignment | None = None


class TranscriptAligner:
    """A word outside the lexicon is absorbed by any sequence of units, or by its spelling where that fits better."""

    def __init__(self, engine: HmmEngine) -> None:
        self.engine = engine
        self._free_speech = FreeSpeech(engine.model)

    def align_text(
        self, waves: Sequence[Speech], texts: Sequence[str], one_speaker: bool = False
    ) -> list[Alignment | InputError]:
        """Like `align`, for text with capitals and punctuation. The words keep its spelling."""
        tokens = [tokenize(text, self.engine.lexicon) for text in texts]
        results = self.align(waves, [[token.word for token in own] for own in tokens], one_speaker)
        for result, own in zip(results, tokens, strict=True):
            if isinstance(result, Alignment):
                spellings = {token.word: token.spelling for token in reversed(own)}
                result.unknown = [spellings[word] for word in result.unknown]
                for word, token in zip(result.words, own, strict=True):
                    word.text = token.spelling
        return results

    @torch.no_grad()
    def align(
        self, waves: Sequence[Speech], transcripts: Sequence[Sequence[str]], one_speaker: bool = False
    ) -> list[Alignment | InputError]:
        """For each recording its alignment, or why it has none. Each stands alone unless all are `one_speaker`'s."""
        lexicon = self._lexicon(sorted({word for words in transcripts for word in words}))
        engine = replace(self.engine, lexicon=lexicon, grammar=word_sequence(()))
        recordings = [list(self._jobs(wave, words, lexicon)) for wave, words in zip(waves, transcripts, strict=True)]
        jobs = [job for own in recordings for job in own]
        sounds = [wave for job in jobs for wave in job.waves]
        features = iter(engine.features(sounds, [""] * len(sounds) if one_speaker else None))
        for job in jobs:
            job.features = list(islice(features, len(job.waves)))
        jobs = [job for job in jobs if sum(map(len, job.features)) >= max(len(job.words), 1)]
        speakers, said = [""] * len(jobs) if one_speaker else None, [job.words for job in jobs]
        observations = engine.observations([torch.cat(job.features) for job in jobs], speakers, said)
        for job, rows in zip(jobs, observations, strict=True):
            job.result = self._align_job(job, *engine.scores([rows]), lexicon)
        return [
            self._joined(own, wave) if words else InputError(_NO_WORDS)
            for own, wave, words in zip(recordings, waves, transcripts, strict=True)
        ]

    def _lexicon(self, words: list[str]) -> Lexicon:
        entries = {word: self._ways(word, self.engine.lexicon) for word in words}
        unknown = [word for word, ways in entries.items() if not ways]
        spelled = pronounce(unknown, **self.engine.spelling) if unknown and self.engine.spelling else Lexicon()
        entries |= {word: [*self._ways(word, spelled), _ANY_SPEECH] for word in unknown}
        return Lexicon({**entries, _OTHER_SOUND: [Pronunciation(()), _ANY_SPEECH]})

    def _ways(self, word: str, lexicon: Lexicon) -> list[Pronunciation]:
        """The word's pronunciations that the model has the units for."""
        ways = []
        for way in lexicon.get(lexicon.find(word) or "", ()):
            sounds = [NO_CONTEXT, *(NO_CONTEXT if unit in PAUSES else unit for unit in way.units), NO_CONTEXT]
            ways += [way] * all(map(self.engine.model.units.hmm, way.units, sounds, sounds[2:]))
        return ways

    def _jobs(self, wave: Speech, words: Sequence[str], lexicon: Lexicon) -> Iterator[_Job]:
        """There are none without words, or in silence."""
        if not words or not len(wave) or (isinstance(wave, Tensor) and wave.min() == wave.max()):
            return
        if not self.engine.is_long(wave):
            yield _Job(list(words), [wave])
            return
        rate = self.engine.sample_rate
        for passage in self._passages(wave, words, lexicon):
            own = list(words[passage.first : passage.last])
            if passage.among_other_sound:
                own = [_OTHER_SOUND, *(each for word in own for each in (word, _OTHER_SOUND))]
            first, last = round(passage.start * rate), round(passage.end * rate)
            pieces = self.engine.pieces(wave[first:last], _LONGEST_PIECE)
            yield _Job(own, pieces.waves, first / rate, pieces)

    def _passages(self, wave: Tensor, words: Sequence[str], lexicon: Lexicon) -> list[Passage]:
        engine, duration = self.engine, len(wave) / self.engine.sample_rate
        ways = {word: [replace(way, output=None) for way in lexicon[word] if way != _ANY_SPEECH] for word in words}
        sayable = Lexicon({word: own for word, own in ways.items() if own and all(way.units for way in own)})
        if not sayable:
            return [Passage(0, len(words), 0.0, duration)]
        model, tuning = engine.model, engine.tuning
        if model.adaptation:
            model, tuning = model.replaced(emissions=model.adaptation.unadapted, adaptation=None), Tuning()
        grammar = ngram_network(count_bigram([words], sayable))
        listener = replace(engine, model=model, lexicon=sayable, grammar=grammar, settings=tuning.weighted)
        heard = listener.recognize_long(wave, confidences=False).words
        return find_passages([w if w in sayable else None for w in words], heard, duration, engine.usual_seconds)

    def _align_job(self, job: _Job, scores: FrameScores, lexicon: Lexicon) -> Alignment | None:
        """In the passage's own time. None if the words do not fit."""
        model, settings = self.engine.model, self.engine.settings
        try:
            found = align(model, lexicon, scores, job.words, _BEAM_FACTOR * settings.beam)
        except DoesNotFit:
            return None
        words, phones, place = [], [], 0
        for word in found.words:
            first = place
            while place < len(found.phones) and found.phones[place].end <= word.end:
                place += 1
            if word.text == _OTHER_SOUND:
                continue
            own, ways = found.phones[first:place], lexicon[word.text]
            absorbed = _ANY_SPEECH in ways and tuple(phone.text for phone in own) != ways[0].units
            phones += [replace(word, text=NOISE_UNIT)] if absorbed else own
            frames = max((word.end - word.start) / model.front_end.frame_shift, 1)
            fit = min(self._free_speech.advantage(scores, word) / frames, 0)
            words.append(replace(word, confidence=math.exp(settings.posterior_scale * _FRAMES_A_PHONE * fit)))
        if job.pieces:
            job.pieces.restore_times(words + phones, job.features)
        fit = self._free_speech.advantage(scores, Word("", 0.0, found.duration, score=found.score)) / scores.frame_count
        return replace(found, words=words, phones=phones, fit=fit)

    def _joined(self, jobs: list[_Job], wave: Speech) -> Alignment | InputError:
        front_end, duration = self.engine.model.front_end, len(wave) / self.engine.sample_rate
        if not jobs:
            return InputError("the recording is empty or silent. Check that it was recorded and copied properly.")
        if not any(job.result for job in jobs):
            return DoesNotFit(sum(word != _OTHER_SOUND for job in jobs for word in job.words), duration)
        # Two frames meet midway between their centres. A model from HTK keeps HVite's times, which are their starts.
        is_own = bool(self.engine.training)
        delay = (front_end.frame_length - front_end.frame_shift) / 2 if is_own else 0.0
        parts = []
        for job in jobs:
            unplaced = [Word(word, 0.0, 0.0, confidence=0.0) for word in job.words if word != _OTHER_SOUND]
            parts.append((job.start + delay, job.result or Alignment(unplaced, [])))
        whole = joined(parts, duration)
        if is_own and isinstance(wave, Tensor):
            trim_word_edges(whole, wave, front_end.sample_rate)
        written = dict.fromkeys(word.text for word in whole.words)
        return replace(whole, unknown=[word for word in written if not self._ways(word, self.engine.lexicon)])


def joined(parts: Sequence[tuple[float, Alignment]], duration: float) -> Alignment:
    """The alignment of a recording, from those of its parts and the second at which each begins."""

    def moved(word: Word, offset: float) -> Word:
        start, end = (min(round(time + offset, 7), duration) for time in (word.start, word.end))
        return replace(word, start=start, end=end)

    return Alignment(
        [moved(word, offset) for offset, part in parts for word in part.words],
        [moved(phone, offset) for offset, part in parts for phone in part.phones],
        duration,
        math.fsum(part.score for _, part in parts),
        sum(part.fit * part.duration for _, part in parts) / sum(part.duration for _, part in parts),
        list(dict.fromkeys(word for _, part in parts for word in part.unknown)),
    )
