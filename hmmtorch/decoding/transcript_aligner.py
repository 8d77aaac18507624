"""Aligning whole recordings with transcripts as people write them: of any length, and with unknown words."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.data.spelling import NOISE_UNIT, pronounce
from hmmtorch.decoding.aligner import FreeSpeech, align, does_not_fit
from hmmtorch.decoding.decoder import Tuning
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.decoding.passages import Passage, find_passages
from hmmtorch.decoding.results import Alignment, Word
from hmmtorch.errors import InputError
from hmmtorch.formats.lexicon import Lexicon, Pronunciation
from hmmtorch.formats.word_network import FILLER
from hmmtorch.graphs.grammars import count_bigram, ngram_network, word_sequence
from hmmtorch.models.htk_features import StoredFeatures

Speech = Tensor | StoredFeatures

# A transcript has few paths, so a beam this many times recognition's costs little.
_BEAM_FACTOR = 3
_ANY_SPEECH = Pronunciation((FILLER,))
# No word of a transcript has a space in it.
_OTHER_SOUND = "other sound"
_FRAMES_A_PHONE = 10


class _Job(NamedTuple):
    recording: int
    words: list[str]
    start: float
    samples: Speech


class TranscriptAligner:
    """A word outside the lexicon is absorbed by any sequence of units, or by its spelling where that fits better."""

    def __init__(self, engine: HmmEngine) -> None:
        self.engine = engine
        self._free_speech = FreeSpeech(engine.model)
        front_end = engine.model.front_end
        # Two frames meet midway between their centres. A model from HTK keeps HVite's times, which are their starts.
        self._delay = (front_end.frame_length - front_end.frame_shift) / 2 if engine.training else 0.0

    @torch.no_grad()
    def align(
        self, waves: Sequence[Speech], transcripts: Sequence[Sequence[str]], one_speaker: bool = False
    ) -> list[Alignment | InputError]:
        """For each recording (N,) its alignment, or why it has none. Each stands alone unless they are `one_speaker`'s."""
        lexicon = self._lexicon(sorted({word for words in transcripts for word in words}))
        engine = replace(self.engine, lexicon=lexicon, grammar=word_sequence(()))
        jobs = [
            self._job(index, wave, words, passage)
            for index, (wave, words) in enumerate(zip(waves, transcripts, strict=True))
            if _is_audible(wave)
            for passage in self._passages(wave, words, lexicon)
        ]
        speakers = [""] * len(jobs) if one_speaker else None
        features = engine.features([job.samples for job in jobs], speakers)
        # Adapting to a transcript that cannot fit would compile it first, however long it is.
        said = [
            job.words if len(job.words) <= len(rows) else [FILLER] for job, rows in zip(jobs, features, strict=True)
        ]
        parts: list[list[tuple[_Job, Alignment | None]]] = [[] for _ in waves]
        for job, observations in zip(jobs, engine.observations(features, speakers, said), strict=True):
            parts[job.recording].append((job, self._align_job(job, *engine.scores([observations]), lexicon)))
        return [self._joined(own, len(wave) / engine.sample_rate) for own, wave in zip(parts, waves, strict=True)]

    def _lexicon(self, words: list[str]) -> Lexicon:
        own, units = self.engine.lexicon, self.engine.model.units
        unknown = [word for word in words if own.find(word) is None]
        spelled = pronounce(unknown, **self.engine.spelling) if unknown and self.engine.spelling else Lexicon()
        entries = {word: list(own.get(own.find(word) or "", ())) for word in words}
        for word in unknown:
            entries[word] = [*(way for way in spelled.get(word, ()) if all(map(units.hmm, way.units))), _ANY_SPEECH]
        return Lexicon({**entries, _OTHER_SOUND: [Pronunciation(()), _ANY_SPEECH]})

    def _passages(self, wave: Speech, words: Sequence[str], lexicon: Lexicon) -> list[Passage]:
        engine, duration = self.engine, len(wave) / self.engine.sample_rate
        sayable = Lexicon({word: [Pronunciation(lexicon[word][0].units)] for word in words})
        sayable = Lexicon({word: ways for word, ways in sayable.items() if ways != (_ANY_SPEECH,)})
        if not engine.is_long(wave) or not sayable:
            return [Passage(0, len(words), 0.0, duration)]
        model, tuning = engine.model, engine.tuning
        if model.adaptation:
            model, tuning = model.replaced(emissions=model.adaptation.unadapted, adaptation=None), Tuning()
        grammar = ngram_network(count_bigram([words], sayable))
        listener = replace(engine, model=model, lexicon=sayable, grammar=grammar, settings=tuning.weighted)
        heard = listener.recognize_long(wave, confidences=False).words
        return find_passages([w if w in sayable else None for w in words], heard, duration, engine.usual_seconds)

    def _job(self, recording: int, wave: Speech, words: Sequence[str], passage: Passage) -> _Job:
        own, rate = list(words[passage.first : passage.last]), self.engine.sample_rate
        if not self.engine.is_long(wave):
            return _Job(recording, own, 0.0, wave)
        if passage.among_other_sound:
            own = [_OTHER_SOUND, *(each for word in own for each in (word, _OTHER_SOUND))]
        first, last = round(passage.start * rate), round(passage.end * rate)
        if _is_audible(wave[first:last]):
            # Zeros that an editor put between utterances are unlike any silence that the model has heard.
            sounding = (wave[first:last] != 0).byte()
            first, last = first + int(sounding.argmax()), last - int(sounding.flip(0).argmax())
        return _Job(recording, own, first / rate, wave[first:last])

    def _align_job(self, job: _Job, scores: FrameScores, lexicon: Lexicon) -> Alignment | None:
        """In the passage's own time. None if the words do not fit."""
        model, settings = self.engine.model, self.engine.settings
        try:
            found = align(model, lexicon, scores, job.words, _BEAM_FACTOR * settings.beam)
        except InputError:
            return None
        words, phones, rest = [], [], found.phones
        shift, whole = model.front_end.frame_shift, Word("", 0.0, found.duration, score=found.score)
        for word in found.words:
            count = next((index for index, phone in enumerate(rest) if phone.end > word.end), len(rest))
            own, rest = rest[:count], rest[count:]
            if word.text == _OTHER_SOUND:
                continue
            if tuple(phone.text for phone in own) not in (way.units for way in lexicon[word.text]):
                if _ANY_SPEECH in lexicon[word.text]:
                    own = [replace(word, text=NOISE_UNIT)]
            fit = self._free_speech.advantage(scores, word) / max((word.end - word.start) / shift, 1)
            words.append(replace(word, confidence=math.exp(settings.posterior_scale * _FRAMES_A_PHONE * min(fit, 0))))
            phones += own
        fit = self._free_speech.advantage(scores, whole) / scores.frame_count
        return replace(found, words=words, phones=phones, fit=fit)

    def _joined(self, parts: list[tuple[_Job, Alignment | None]], duration: float) -> Alignment | InputError:
        if not parts:
            return InputError("the recording is silent. Check that it was recorded and copied properly.")
        whole = Alignment([], [], duration)
        for job, part in parts:
            if part is None:
                time = max([round(job.start, 7), *(word.end for word in whole.words[-1:])])
                whole.words += [Word(word, time, time, 0.0) for word in job.words if word != _OTHER_SOUND]
                continue
            for moved, own in (whole.words, part.words), (whole.phones, part.phones):
                offset = job.start + self._delay
                moved += [replace(w, start=round(w.start + offset, 7), end=round(w.end + offset, 7)) for w in own]
        if not (found := [part for _, part in parts if part]):
            return does_not_fit(len(whole.words), duration)
        whole.score = math.fsum(part.score for part in found)
        whole.fit = sum(part.fit * part.duration for part in found) / sum(part.duration for part in found)
        whole.unknown = [w for w in dict.fromkeys(w.text for w in whole.words) if self.engine.lexicon.find(w) is None]
        return whole


def _is_audible(wave: Speech) -> bool:
    return len(wave) > 0 and (isinstance(wave, StoredFeatures) or bool(wave.min() < wave.max()))
