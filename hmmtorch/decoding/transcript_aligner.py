"""Aligning whole recordings with transcripts as people write them: of any length, and with unknown words."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import torch
from torch import Tensor

from hmmtorch.data.prose import EVENT, Token, tokenize
from hmmtorch.data.spelling import NOISE_UNIT, has_dotless_i, pronounce_as
from hmmtorch.decoding.aligner import DoesNotFit, FreeSpeech, align
from hmmtorch.decoding.decoder import Tuning
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.passages import Passage, find_passages
from hmmtorch.decoding.pieces import Pieces
from hmmtorch.decoding.posterior_times import mean_times
from hmmtorch.decoding.results import Alignment, Word
from hmmtorch.decoding.word_edges import trim_word_edges
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import FILLER
from hmmtorch.formats.lexicon import Lexicon, Pronunciation
from hmmtorch.graphs.ctc import CtcUnits
from hmmtorch.graphs.grammars import count_bigram, word_sequence
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.unit_graph import OTHER_SOUND
from hmmtorch.graphs.units import NO_CONTEXT, PAUSES
from hmmtorch.graphs.vocabulary import compiled_if_small
from hmmtorch.models.htk_features import StoredFeatures

Speech = Tensor | StoredFeatures

# A transcript has few paths, so a beam this many times recognition's costs little.
_BEAM_FACTOR = 3
# A passage is normalised as a whole up to this many usual utterances.
_LONGEST_PIECE = 3.0
# For the recognition that finds anchors. Its beam is in language weights, which follow the range of a model's scores.
_ANCHOR_BEAM, _MOST_WORDS_IN_CONTEXT = 8, 200
_ANY_SPEECH = Pronunciation((FILLER,))
# Free speech nearly always fits a little better than the right phones do.
_ANY_SPEECH_AT_A_PRICE, _GUESSES = Pronunciation((FILLER,), 1e-30), 3
_FRAMES_A_PHONE = 10
# A transcript of less confidence is tried as that of only a part, which must bring its fit this much nearer to 0.
_DOUBTFUL, _PARTIAL_GAIN = 0.5, 2.0
# With less than this left over, the other speech is more likely a badly said end of the words themselves.
_LEAST_OTHER_SECONDS = 1.0


@dataclass
class _Job:
    """A whole recording, or a passage that begins `start` seconds into one and is cut into `pieces`."""

    words: list[str]
    waves: Sequence[Speech]
    start: float = 0.0
    pieces: Pieces | None = None
    features: list[Tensor] = field(default_factory=list)
    result: Alignment | None = None


class TranscriptAligner:
    """A word outside the lexicon is aligned by its spelling, or absorbed by any sequence of units if that fits badly.

    Each recording stands alone, unless all that are aligned together are `one_speaker`'s. Only then does a model adapt:
    a transform from a single utterance makes its boundaries less steady, not more.

    Attributes:
        guessed: the pronunciations that the words outside the lexicon were offered so far.
    """

    def __init__(self, engine: HmmEngine, one_speaker: bool = False) -> None:
        self._unadapted = engine
        if adaptation := engine.model.adaptation:
            model = engine.model.replaced(emissions=adaptation.unadapted, adaptation=None)
            # The tuned settings belong to the final emissions, whose scores may have quite another range.
            self._unadapted = replace(engine, model=model, settings=Tuning().plain, tuning=Tuning())
        self.engine, self._one_speaker = engine if one_speaker else self._unadapted, one_speaker
        self._free_speech, self._letter_to_sound = FreeSpeech(self.engine.model), engine.letter_to_sound
        self.guessed: dict[str, list[Pronunciation]] = {}

    def tokens(self, text: str) -> list[Token]:
        """The words of prose, as `align_text` finds them."""
        return tokenize(text, self.engine.lexicon, has_dotless_i(self.engine.spelling.get("language")))

    def align_text(self, waves: Sequence[Speech], texts: Sequence[str]) -> list[Alignment | InputError]:
        """Like `align`, for text with capitals and punctuation. The words keep its spelling."""
        tokens = list(map(self.tokens, texts))
        results = self.align(waves, [[token.word for token in own] for own in tokens])
        for result, own in zip(results, tokens, strict=True):
            if isinstance(result, Alignment):
                spellings = {token.word: token.spelling for token in reversed(own)}
                result.unknown = [spellings[word] for word in result.unknown]
                for word, token in zip(result.words, own, strict=True):
                    word.text = token.spelling
        return results

    @torch.no_grad()
    def align(self, waves: Sequence[Speech], transcripts: Sequence[Sequence[str]]) -> list[Alignment | InputError]:
        """For each recording its alignment, or why it has none."""
        lexicon = self._lexicon(sorted({word for words in transcripts for word in words}))
        plans: list[list[_Job] | InputError] = []
        for wave, words in zip(waves, transcripts, strict=True):
            try:
                plans.append(list(self._jobs(wave, words, lexicon)))
            except InputError as error:
                plans.append(error)
        jobs = [job for plan in plans if isinstance(plan, list) for job in plan]
        self._run(jobs, lexicon)
        self._try_in_pieces([job for job in jobs if not job.pieces and self._is_doubtful(job)], lexicon)
        return [self._joined(p, wave) if isinstance(p, list) else p for p, wave in zip(plans, waves, strict=True)]

    def _run(self, jobs: list[_Job], lexicon: Lexicon) -> None:
        engine = replace(self.engine, lexicon=lexicon, grammar=word_sequence(()))
        sounds = [wave for job in jobs for wave in job.waves]
        features = iter(engine.features(sounds, [""] * len(sounds) if self._one_speaker else None))
        for job in jobs:
            job.features = list(islice(features, len(job.waves)))
        jobs = [job for job in jobs if sum(map(len, job.features)) >= len(job.words)]
        rows, said = [torch.cat(job.features) for job in jobs], [job.words for job in jobs]
        for job, observations in zip(jobs, engine.observations(rows, [""] * len(jobs), said), strict=True):
            with suppress(DoesNotFit):
                job.result = self._align_job(job, observations, lexicon)
                if OTHER_SOUND not in job.words and self._is_doubtful(job):
                    job.result = self._as_part(job, job.result, observations, lexicon)

    def _is_doubtful(self, job: _Job) -> bool:
        return job.result is not None and self._confidence(job.result.fit) < _DOUBTFUL

    def _try_in_pieces(self, jobs: list[_Job], lexicon: Lexicon) -> None:
        """Long pauses, or a change of speaker, may have spoilt the normalisation of a short recording too."""
        pairs, longest = [], _LONGEST_PIECE * self.engine.usual_seconds * self.engine.sample_rate
        for job in jobs:
            if isinstance(wave := job.waves[0], Tensor) and len(wave) > longest:
                pieces = self.engine.pieces(wave, _LONGEST_PIECE)
                pairs.append((job, _Job(job.words, pieces.waves, pieces=pieces)))
        self._run([again for _, again in pairs], lexicon)
        for job, again in pairs:
            if (whole := job.result) and (parted := again.result):
                job.result = max(whole, parted, key=lambda own: own.fit * own.duration)

    def _as_part(self, job: _Job, whole: Alignment, observations: Tensor, lexicon: Lexicon) -> Alignment:
        """The words between other speech, if they then fit well. The fit stays that of the `whole`, to be seen to."""
        part = self._align_job(replace(job, words=[OTHER_SOUND, *job.words, OTHER_SOUND]), observations, lexicon)
        left_over = part.duration - (part.words[-1].end - part.words[0].start)
        is_better = part.fit > whole.fit / _PARTIAL_GAIN and part.score > whole.score
        return replace(part, fit=whole.fit) if is_better and left_over >= _LEAST_OTHER_SECONDS else whole

    def _confidence(self, advantage: float) -> float:
        return math.exp(self.engine.settings.posterior_scale * _FRAMES_A_PHONE * min(advantage, 0))

    def _lexicon(self, words: list[str]) -> Lexicon:
        entries = {word: self._ways(word, self.engine.lexicon) for word in words}
        unknown = [word for word, ways in entries.items() if not ways]
        if unknown and (self.engine.spelling or isinstance(self.engine.model.units, CtcUnits)):
            spelled, rival = (
                pronounce_as(self.engine.spelling, unknown) if self.engine.spelling else Lexicon(),
                _ANY_SPEECH,
            )
        else:
            spelled, rival = self._letter_to_sound(unknown, _GUESSES), _ANY_SPEECH_AT_A_PRICE
        for word in unknown:
            ways = self._ways(word, spelled)
            entries[word] = [*ways, rival if ways else _ANY_SPEECH]
            self.guessed |= {word: ways} if ways and not EVENT.fullmatch(word) else {}
        return Lexicon({**entries, OTHER_SOUND: [Pronunciation(()), _ANY_SPEECH]})

    def _ways(self, word: str, lexicon: Lexicon) -> list[Pronunciation]:
        """The word's pronunciations that the model has the units for."""
        ways = []
        for way in lexicon.get(lexicon.find(word) or "", ()):
            sounds = [NO_CONTEXT, *(NO_CONTEXT if unit in PAUSES else unit for unit in way.units), NO_CONTEXT]
            ways += [way] * all(map(self.engine.model.units.hmm, way.units, sounds, sounds[2:]))
        return ways

    def _jobs(self, wave: Speech, words: Sequence[str], lexicon: Lexicon) -> Iterator[_Job]:
        if not words:
            raise InputError("the transcript is empty. Write what is said.")
        if not len(wave) or (isinstance(wave, Tensor) and wave.min() == wave.max()):
            raise InputError("the recording is empty or silent. Check that it was recorded and copied properly.")
        if not self.engine.needs_pieces(wave):
            yield _Job(list(words), [wave])
            return
        rate = self.engine.sample_rate
        for passage in self._passages(wave, words, lexicon):
            own = list(words[passage.first : passage.last])
            if passage.among_other_sound:
                own = [OTHER_SOUND, *(each for word in own for each in (word, OTHER_SOUND))]
            else:
                own = [*[OTHER_SOUND] * passage.before, *own, *[OTHER_SOUND] * passage.after]
            first, last = round(passage.start * rate), round(passage.end * rate)
            pieces = self.engine.pieces(wave[first:last], _LONGEST_PIECE)
            yield _Job(own, pieces.waves, first / rate, pieces)

    def _passages(self, wave: Tensor, words: Sequence[str], lexicon: Lexicon) -> list[Passage]:
        engine, duration = self._unadapted, len(wave) / self.engine.sample_rate
        ways = {word: [replace(way, output=None) for way in lexicon[word] if FILLER not in way.units] for word in words}
        sayable = Lexicon({word: own for word, own in ways.items() if own and all(way.units for way in own)})
        if not sayable or not engine.is_long(wave):
            return [Passage(0, len(words), 0.0, duration)]
        grammar = compiled_if_small(LanguageModel.from_ngrams(count_bigram([words], sayable)), sayable)
        # Anchors can do with a rough recognition, and a book's vocabulary makes an exact one slow and large.
        model, settings = engine.model, engine.tuning.weighted
        if model.units.context == "cross_word" and len(sayable) > _MOST_WORDS_IN_CONTEXT:
            model = model.replaced(units=replace(model.current_units(), context="word"))
        settings = replace(settings, beam=min(settings.beam, _ANCHOR_BEAM * max(settings.language_weight, 1)))
        listener = replace(engine, model=model, lexicon=sayable, grammar=grammar, settings=settings)
        heard = listener.recognize([wave], confidences=False)[0].words
        return find_passages([w if w in sayable else None for w in words], heard, duration, engine.usual_seconds)

    def _align_job(self, job: _Job, observations: Tensor, lexicon: Lexicon) -> Alignment:
        """In the passage's own time."""
        [scores], settings = self.engine.scores([observations]), self.engine.settings
        model = self.engine.model
        found = align(model.lang(lexicon), scores, job.words, model.front_end.frame_shift, _BEAM_FACTOR * settings.beam)
        whole = Word("", 0.0, found.duration, score=found.score)
        fit, *advantages = self._free_speech.advantages(observations, [whole, *found.words])
        words, phones, place, weighted = [], [], 0, 0.0
        for word, advantage in zip(found.words, advantages, strict=True):
            first = place
            while place < len(found.phones) and found.phones[place].end <= word.end:
                place += 1
            if word.text == OTHER_SOUND:
                continue
            own, ways = found.phones[first:place], lexicon[word.text]
            absorbed = FILLER in ways[-1].units and all(tuple(p.text for p in own) != way.units for way in ways)
            phones += [replace(word, text=NOISE_UNIT)] if absorbed else own
            words.append(replace(word, confidence=self._confidence(advantage)))
            weighted += advantage * (word.end - word.start)
        if OTHER_SOUND in job.words:
            fit = weighted / max(sum(word.end - word.start for word in words), model.front_end.frame_shift)
        if (scale := self.engine.training.get("boundary_scale")) and model.units.weighted:
            times = mean_times(model, observations, found, float(scale))
            words, phones = (
                [replace(w, start=times[w.start], end=times[w.end]) for w in own] for own in (words, phones)
            )
        if job.pieces:
            job.pieces.restore_times(words + phones, job.features)
        return replace(found, words=words, phones=phones, fit=fit)

    def _joined(self, jobs: list[_Job], wave: Speech) -> Alignment | InputError:
        front_end, duration = self.engine.model.front_end, len(wave) / self.engine.sample_rate
        if not any(job.result for job in jobs):
            return DoesNotFit(sum(word != OTHER_SOUND for job in jobs for word in job.words), duration)
        # Two frames meet midway between their centres. A model from HTK keeps HVite's times, which are their starts.
        is_own = bool(self.engine.training)
        delay = (front_end.frame_length - front_end.frame_shift) / 2 if is_own else 0.0
        parts = []
        for job in jobs:
            unplaced = [Word(word, 0.0, 0.0, confidence=0.0) for word in job.words if word != OTHER_SOUND]
            parts.append((job.start + delay, job.result or Alignment(unplaced, [])))
        whole = joined(parts, duration)
        # CTC's words are too short already, and posterior means are closer without it.
        is_best_path = is_own and not self.engine.training.get("boundary_scale")
        if is_best_path and isinstance(wave, Tensor) and not isinstance(self.engine.model.units, CtcUnits):
            trim_word_edges(whole, wave, front_end.sample_rate)
        # A noise is no word, but text in angle brackets may be anything.
        written = dict.fromkeys(w.text for w in whole.words if not (EVENT.fullmatch(w.text) and w.text[0] in "[{"))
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
