"""Aligning whole recordings with transcripts as people write them: of any length, and with unknown words."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from hmmtorch.alignment.boundaries import mean_times, trim_word_edges
from hmmtorch.alignment.free_speech import FreeSpeech, Rival, above_background, unwritten_spans
from hmmtorch.alignment.passages import Passage, find_passages
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import FILLER
from hmmtorch.graphs.ctc import CtcUnits
from hmmtorch.graphs.grammars import count_bigram, word_sequence
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.unit_graph import OTHER_SOUND
from hmmtorch.graphs.units import NO_CONTEXT, PAUSES
from hmmtorch.graphs.vocabulary import compiled_if_small
from hmmtorch.htk.features import StoredFeatures
from hmmtorch.recognition.engine import HmmEngine, Observed
from hmmtorch.recognition.pieces import Pieces
from hmmtorch.results import Alignment, Word, is_too_long
from hmmtorch.search.decoder import Tuning
from hmmtorch.search.forced_alignment import DoesNotFit, align, phones_by_word, transcript_tokens
from hmmtorch.search.frame_scores import CHUNK_FRAMES
from hmmtorch.text.lexicon import Lexicon, Pronunciation
from hmmtorch.text.prose import EVENT, Token, is_sign
from hmmtorch.text.spelling import NOISE_UNIT, has_dotless_i, pronounce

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
# A doubtful word that has taken in speech which the transcript lacks is at least this many seconds too long.
_LEAST_STRETCH = 0.5
# In a recording's fit, a word that could not be judged counts as one of this confidence.
_UNJUDGED = 0.01


@dataclass
class _Job:
    """A whole recording, or a passage that begins `start` seconds into one and is cut into `pieces`.

    `speech` has the times of the frames that hold any, from its `start`.
    """

    words: list[str]
    waves: Sequence[Speech]
    start: float = 0.0
    pieces: Pieces | None = None
    features: list[Tensor] = field(default_factory=list)
    result: Alignment | None = None
    speech: np.ndarray = field(default_factory=lambda: np.empty(0))


class TranscriptAligner:
    """Aligns recordings with their transcripts, and judges each word against free speech.

    A word outside the lexicon is aligned by its spelling, or absorbed by any sequence of units if that fits badly.

    Each recording stands alone, unless all that are aligned together are `one_speaker`'s. Only then does a model adapt:
    a transform from a single utterance makes its boundaries less steady, not more.

    Attributes:
        guessed: the pronunciations that the words outside the lexicon were offered so far.
    """

    def __init__(self, engine: HmmEngine, one_speaker: bool = False) -> None:
        self._unadapted = engine
        if engine.model.adapts:
            # The tuned settings belong to the final emissions, whose scores may have quite another range.
            self._unadapted = replace(engine, model=engine.model.unadapted(), settings=Tuning().plain, tuning=Tuning())
        self.engine, self._one_speaker = engine if one_speaker else self._unadapted, one_speaker
        self._letter_to_sound = engine.letter_to_sound
        self._free_speech = {
            each: FreeSpeech(each.model, each.settings.posterior_scale) for each in {self.engine, self._unadapted}
        }
        self.guessed: dict[str, list[Pronunciation]] = {}

    def tokens(self, text: str) -> list[Token]:
        """The words of prose, as `align_text` finds them."""
        is_turkish = has_dotless_i(self.engine.spelling.get("language"))
        return transcript_tokens(text, self.engine.lexicon, self.engine.model.units, is_turkish)

    @property
    def unjudged_fit(self) -> float:
        """What each frame of a word that could not be judged adds to the fit, which is as much as a wrong word's."""
        return math.log(_UNJUDGED) / (self.engine.settings.posterior_scale * _FRAMES_A_PHONE)

    @torch.no_grad()
    def align_text(self, waves: Sequence[Speech], texts: Sequence[str]) -> list[Alignment | InputError]:
        """For each recording its alignment, or why it has none. The words keep the spelling that their text has."""
        tokenized = list(map(self.tokens, texts))
        transcripts = [[token.word for token in tokens] for tokens in tokenized]
        lexicon = self._lexicon(sorted({word for words in transcripts for word in words}))
        plans: list[list[_Job] | InputError] = []
        for wave, words in zip(waves, transcripts, strict=True):
            try:
                plans.append(self._jobs(wave, words, lexicon))
            except InputError as error:
                plans.append(error)
        jobs = [job for plan in plans if isinstance(plan, list) for job in plan if job.words]
        self._run(jobs, lexicon)
        self._try_in_pieces([job for job in jobs if not job.pieces and self._is_doubtful(job)], lexicon)
        recordings = zip(plans, waves, tokenized, strict=True)
        return [
            self._joined(plan, wave, tokens) if isinstance(plan, list) else plan for plan, wave, tokens in recordings
        ]

    def _run(self, jobs: list[_Job], lexicon: Lexicon) -> None:
        """Give each job its `result`, unless its words do not fit its frames."""
        engine = replace(self.engine, lexicon=lexicon, grammar=word_sequence(()))
        sounds = [wave for job in jobs for wave in job.waves]
        features = iter(engine.features(sounds, [""] * len(sounds) if self._one_speaker else None))
        for job in jobs:
            job.features = list(islice(features, len(job.waves)))
        jobs = [job for job in jobs if sum(map(len, job.features)) >= len(job.words)]
        rows, said = [torch.cat(job.features) for job in jobs], [job.words for job in jobs]
        for job, observations in zip(jobs, engine.observations(rows, [""] * len(jobs), said), strict=True):
            with suppress(DoesNotFit):
                rival = self._free_speech[self.engine](observations)
                frames = job.pieces.places(job.features) if job.pieces else np.arange(len(observations))
                job.speech = frames[rival.is_speech] * engine.model.frame_shift
                job.result = self._align_job(job, observations, rival, lexicon)
                if self._is_doubtful(job) and OTHER_SOUND not in job.words:
                    job.result = self._as_part(job, job.result, observations, rival, lexicon)
                job.result = self._unstretched(job, job.result, observations, rival, lexicon)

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
            whole, parted = job.result, again.result
            if whole and parted and parted.fit * parted.duration > whole.fit * whole.duration:
                job.result, job.speech = parted, again.speech

    def _as_part(self, job: _Job, whole: Alignment, observations: Tensor, rival: Rival, lexicon: Lexicon) -> Alignment:
        """The words with other speech before and after them, if they then fit well, and otherwise the `whole`.

        The fit stays that of the `whole`, so that the recording is still listed for review.
        """
        part = self._align_job(replace(job, words=[OTHER_SOUND, *job.words, OTHER_SOUND]), observations, rival, lexicon)
        left_over = part.duration - (part.words[-1].end - part.words[0].start)
        is_better = part.fit > whole.fit / _PARTIAL_GAIN and part.score > whole.score
        is_better &= sum(map(_is_in_doubt, part.words)) <= sum(map(_is_in_doubt, whole.words))
        return replace(part, fit=whole.fit) if is_better and left_over >= _LEAST_OTHER_SECONDS else whole

    def _unstretched(
        self, job: _Job, whole: Alignment, observations: Tensor, rival: Rival, lexicon: Lexicon
    ) -> Alignment:
        """Allow other speech beside the doubtful words, if they then shrink or move, and most fit. The fit stays."""
        doubtful = {place for place, word in enumerate(whole.words) if _is_in_doubt(word)}
        is_stretched = any(whole.words[place].end - whole.words[place].start > _LEAST_STRETCH for place in doubtful)
        # Such words may lie on speech that the transcript lacks, and be said further on.
        may_be_astray = bool(doubtful) and self._is_doubtful(job)
        if not (is_stretched or may_be_astray):
            return whole
        gaps, said = doubtful | {place + 1 for place in doubtful}, [word.text for word in whole.words]
        gaps |= {0, len(said)} if OTHER_SOUND in job.words else set()
        for place in sorted(gaps, reverse=True):
            said.insert(place, OTHER_SOUND)
        parted = self._align_job(replace(job, words=said), observations, rival, lexicon)
        before, after = (sum(word.end - word.start for word in each.words) for each in (whole, parted))
        is_better = (may_be_astray or before - after >= _LEAST_STRETCH) and 2 * sum(
            map(_is_in_doubt, parted.words)
        ) <= len(doubtful)
        return replace(parted, fit=whole.fit) if is_better and parted.score > whole.score else whole

    def _confidence(self, advantage: float, seconds: float = math.inf) -> float:
        """The confidence for an advantage per frame. A CTC token may last one frame, which is then all the evidence."""
        model, frames = self.engine.model, float(_FRAMES_A_PHONE)
        if isinstance(model.units, CtcUnits):
            frames = min(frames, seconds / model.frame_shift)
        return math.exp(self.engine.settings.posterior_scale * frames * min(advantage, 0))

    def _lexicon(self, words: list[str]) -> Lexicon:
        """Pronunciations for all the `words`: the engine's, or else guessed ones and any speech."""
        entries = {word: self._ways(word, self.engine.lexicon) for word in words}
        unknown = [word for word, ways in entries.items() if not ways]
        units = self.engine.model.units
        if unknown and isinstance(units, CtcUnits) and units.language == "" and not len(self.engine.lexicon):
            raise InputError(f"{self.engine.lexicon.lacks(unknown)} Or give pronunciations with --lexicon.")
        if unknown and self.engine.spelling:
            spelled, rival = pronounce(unknown, **self.engine.spelling), _ANY_SPEECH
        elif isinstance(units, CtcUnits):
            spelled, rival = Lexicon(), _ANY_SPEECH
        else:
            spelled, rival = self._letter_to_sound(unknown, _GUESSES), _ANY_SPEECH_AT_A_PRICE
        for word in unknown:
            ways = self._ways(word, spelled)
            entries[word] = [*ways, rival if ways else _ANY_SPEECH]
            if ways and not EVENT.fullmatch(word):
                self.guessed[word] = ways
        # Speaker adaptation aligns these words too, and only an empty pronunciation lets it skip the other sound.
        return Lexicon({**entries, OTHER_SOUND: [Pronunciation(()), _ANY_SPEECH]})

    def _ways(self, word: str, lexicon: Lexicon) -> list[Pronunciation]:
        """The word's pronunciations that the model has the units for."""
        ways = []
        for way in lexicon.get(lexicon.find(word) or "", ()):
            sounds = [NO_CONTEXT, *(NO_CONTEXT if unit in PAUSES else unit for unit in way.units), NO_CONTEXT]
            if all(map(self.engine.model.units.hmm, way.units, sounds, sounds[2:])):
                ways.append(way)
        return ways

    def _jobs(self, wave: Speech, words: Sequence[str], lexicon: Lexicon) -> list[_Job]:
        """One job for a short recording, and one for each passage of a long one."""
        if not words:
            raise InputError("the transcript is empty. Write what is said.")
        if not len(wave) or (isinstance(wave, Tensor) and wave.min() == wave.max()):
            raise InputError("the recording is empty or silent. Check that it was recorded and copied properly.")
        if not self.engine.needs_pieces(wave):
            return [_Job(list(words), [wave])]
        rate, (passages, speech) = self.engine.sample_rate, self._passages(wave, words, lexicon)
        # What lies between the passages has no words to align.
        jobs = [_Job([], [], speech=speech)]
        for passage in passages:
            said = list(words[passage.first : passage.last])
            if passage.among_other_sound:
                said = [OTHER_SOUND, *(each for word in said for each in (word, OTHER_SOUND))]
            else:
                said = [*([OTHER_SOUND] if passage.before else []), *said, *([OTHER_SOUND] if passage.after else [])]
            first, last = round(passage.start * rate), round(passage.end * rate)
            pieces = self.engine.pieces(wave[first:last], _LONGEST_PIECE)
            jobs.append(_Job(said, pieces.waves, first / rate, pieces))
        return jobs

    def _passages(self, wave: Tensor, words: Sequence[str], lexicon: Lexicon) -> tuple[list[Passage], np.ndarray]:
        """The passages, and the times of the frames of speech that lie outside them."""
        engine, duration = self._unadapted, len(wave) / self.engine.sample_rate
        ways = {word: [replace(way, output=None) for way in lexicon[word] if FILLER not in way.units] for word in words}
        sayable = Lexicon({word: said for word, said in ways.items() if said and all(way.units for way in said)})
        if not sayable or not engine.is_long(wave):
            return [Passage(0, len(words), 0.0, duration)], np.empty(0)
        grammar = compiled_if_small(LanguageModel.from_ngrams(count_bigram([words], sayable)), sayable)
        # Anchors can do with a rough recognition, and a book's vocabulary makes an exact one slow and large.
        model, settings = engine.model, engine.tuning.weighted
        if model.units.context == "cross_word" and len(sayable) > _MOST_WORDS_IN_CONTEXT:
            model = model.with_units(replace(model.current_units(), context="word"))
        settings = replace(settings, beam=min(settings.beam, _ANCHOR_BEAM * max(settings.language_weight, 1)))
        listener = replace(engine, model=model, lexicon=sayable, grammar=grammar, settings=settings)
        [observed] = listener.observe([wave])
        heard = observed.in_recording_time(listener.decode([observed.observations], confidences=False)[0]).words
        passages = find_passages([w if w in sayable else None for w in words], heard, duration, engine.usual_seconds)
        return passages, self._speech_outside(passages, observed)

    def _speech_outside(self, passages: Sequence[Passage], observed: Observed) -> np.ndarray:
        if not observed.pieces or not observed.piece_frames:
            return np.empty(0)
        times = observed.pieces.places(observed.piece_frames) * observed.pieces.frame_shift
        edges = [time for passage in passages for time in (passage.start, passage.end)]
        outside = torch.from_numpy(np.flatnonzero(np.searchsorted(edges, times, "right") % 2 == 0))
        free_speech, speech = self._free_speech[self._unadapted], [np.empty(0)]
        for frames in outside.split(CHUNK_FRAMES) if len(outside) else ():
            speech.append(times[frames.numpy()][free_speech(observed.observations[frames]).is_speech])
        return np.concatenate(speech)

    def _best_path(self, words: list[str], observations: Tensor, lexicon: Lexicon) -> Alignment:
        """Other sound fits a word that has no pronunciation as well as the word does, so the word has first claim."""
        [scores], model = self.engine.scores([observations]), self.engine.model
        absorbed = {word for word in words if word != OTHER_SOUND and lexicon[word] == (_ANY_SPEECH,)}
        search = partial(
            align,
            model.lang(lexicon),
            scores,
            shift=model.frame_shift,
            beam=_BEAM_FACTOR * self.engine.settings.beam,
            phrases=set(filter(_may_be_several_words, absorbed)),
        )
        fewer = [
            word
            for place, word in enumerate(words)
            if word != OTHER_SOUND or absorbed.isdisjoint(words[max(place - 1, 0) : place + 2])
        ]
        found = search(fewer)
        has_overrun = any(word.text in absorbed and is_too_long(word) for word in found.words)
        return search(words) if has_overrun and fewer != words else found

    def _align_job(self, job: _Job, observations: Tensor, rival: Rival, lexicon: Lexicon) -> Alignment:
        """The job's words and phones with their confidences, timed from the job's start."""
        model, shift = self.engine.model, self.engine.model.frame_shift
        found = self._best_path(job.words, observations, lexicon)
        words, phones, weighted = [], [], 0.0
        for word, parts in zip(found.words, phones_by_word(found), strict=True):
            if word.text == OTHER_SOUND:
                continue
            ways = lexicon[word.text]
            if FILLER in ways[-1].units and all(tuple(part.text for part in parts) != way.units for way in ways):
                parts = [replace(word, text=NOISE_UNIT)]
            elif parts:
                advantages = self._free_speech[self.engine].advantages(rival, word, parts)
                weighted += advantages[0] * (word.end - word.start)
                word, *parts = (
                    replace(each, confidence=self._confidence(advantage, each.end - each.start))
                    for each, advantage in zip((word, *parts), advantages, strict=True)
                )
            words.append(word)
            phones += parts
        if OTHER_SOUND in job.words:
            fit = weighted / max(sum(word.end - word.start for word in words), shift)
        else:
            fit = (found.score - rival.score) / len(observations)
        if (scale := self.engine.boundary_scale) and model.units.weighted:
            times = mean_times(model, observations, found, float(scale))
            for part in words + phones:
                part.start, part.end = times[part.start], times[part.end]
        if job.pieces:
            job.pieces.restore_times(words + phones, job.features)
        return replace(found, words=words, phones=phones, fit=fit)

    def _joined(self, jobs: list[_Job], wave: Speech, tokens: list[Token]) -> Alignment | InputError:
        """The alignment of a whole recording, in its own time and in the spelling of its `tokens`."""
        model, duration = self.engine.model, len(wave) / self.engine.sample_rate
        if not any(job.result for job in jobs):
            return DoesNotFit(sum(word != OTHER_SOUND for job in jobs for word in job.words), duration)
        delay = (model.frame_length - model.frame_shift) / 2 if self.engine.centred_times else 0.0
        parts = []
        for job in jobs:
            unplaced = [Word(word, 0.0, 0.0, confidence=0.0) for word in job.words if word != OTHER_SOUND]
            parts.append((job.start + delay, job.result or Alignment(unplaced, [])))
        whole = joined(parts, duration)
        # A word that is pronounced as a pause is a pause to its neighbours, and accounts for no speech.
        sounded = [word for word, phones in zip(whole.words, phones_by_word(whole), strict=True) if phones]
        # CTC's words are too short already, and posterior means are closer without it.
        is_ctc = isinstance(model.units, CtcUnits)
        if self.engine.centred_times and not self.engine.boundary_scale and isinstance(wave, Tensor) and not is_ctc:
            trim_word_edges(sounded, whole.phones, wave, model.sample_rate)
        spoken = (word for word in whole.words if not _is_noise(word.text))
        unknown = [word for word in spoken if not self._ways(word.text, self.engine.lexicon)]
        # Free speech fits an absorbed word perfectly, which says nothing for the transcript.
        if seconds := sum(word.end - word.start for word in unknown if word.confidence is None):
            share = seconds / sum(word.end - word.start for word in whole.words)
            whole.fit = min(whole.fit, 0.0) + share * self.unjudged_fit
        spellings = {token.word: token.spelling for token in reversed(tokens)}
        whole.unknown = [spellings[text] for text in dict.fromkeys(word.text for word in unknown)]
        for word, token in zip(whole.words, tokens, strict=True):
            word.text = token.spelling
        speech = np.sort(np.concatenate([job.speech + job.start + delay for job in jobs]))
        whole.unwritten = unwritten_spans(speech, sounded, model.frame_shift)
        if whole.unwritten and isinstance(wave, Tensor) and not is_ctc:
            speech = above_background(speech, wave, model.sample_rate)
            whole.unwritten = unwritten_spans(speech, sounded, model.frame_shift)
        return whole


def _is_in_doubt(word: Word) -> bool:
    return word.confidence is not None and word.confidence < _DOUBTFUL


def _is_noise(word: str) -> bool:
    """Text in angle brackets may be anything, and so is not taken for one."""
    return bool(EVENT.fullmatch(word)) and word[0] in "[{"


def _may_be_several_words(word: str) -> bool:
    """Whether it is a number, has a sign, or is a mark such as [inaudible]."""
    return bool(EVENT.fullmatch(word)) or any(character.isnumeric() or is_sign(character) for character in word)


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
        [(round(start + offset, 3), round(end + offset, 3)) for offset, part in parts for start, end in part.unwritten],
    )
