"""From a user's recordings to a corpus: words, a lexicon, a list of problems, and the three sets."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.data.layouts import read_layout
from hmmtorch.data.recordings import SET_NAMES, Recording, by_set, sets_with_unique_ids
from hmmtorch.data.screening import Screening, count_unknown_words, with_unknown_word
from hmmtorch.data.splits import hold_out
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import is_silent
from hmmtorch.progress import with_progress
from hmmtorch.segments import Segment
from hmmtorch.text import mandarin
from hmmtorch.text.lexicon import Lexicon, is_turkish, read_lexicon
from hmmtorch.text.phone_classes import classify_units
from hmmtorch.text.prose import EVENT, Token, divided, noise_note, tokenize
from hmmtorch.text.spelling import LETTERS, NOISE_UNIT, guess_language, has_dotless_i, pronounce, spelling_settings
from hmmtorch.text.unspaced import is_running_text, undivided_note

# Training holds every state of a transcript at every frame, so its memory grows as the square of the length.
MAX_UTTERANCE_SECONDS = 300
_LEAST_SECONDS_A_UNIT = 0.015


def load_own(config: DataConfig) -> Corpus:
    """`data=folder` and `data=kaldi`. The sets that the user does not have are held out."""
    problems: list[str] = []
    dictionary = _read_dictionary(config, problems)
    layout = read_layout(config, dictionary.find if dictionary else None)
    problems[:0] = layout.problems
    notes = [layout.summary(config.root), *layout.notes]
    recordings = _disjoint_sets(layout.entries, config, problems)
    tokens = _tokenize_all(recordings, dictionary, config.language)
    notes += noise_note(token for sentence in tokens.values() for token in sentence)
    notes += undivided_note(token.word for sentence in tokens.values() for token in sentence)
    if timed := sum(bool(recording.phone_segments) for recording in recordings):
        notes.append(f"{timed:,} utterance(s) have times for their phones, which schedule.keep_boundaries keeps to.")
    words = sorted({token.word for sentence in tokens.values() for token in sentence})
    language = config.language or guess_language(words)
    spelling = spelling_settings(language, config.tones, config.right_context)
    known, guessed = pronounce(words, **spelling) if dictionary is None else dictionary, Lexicon()
    if dictionary is not None:
        said = Lexicon({word: dictionary[word] for word in words if word in dictionary})
        spelling = spelling if _agrees_with_spelling(said, spelling) else {}
        heard = {token.word for each in recordings if each.set_name != "test" for token in tokens[each.id]}
        new = [word for word in sorted(heard) if word not in dictionary and not EVENT.fullmatch(word)]
        if new and config.guess_pronunciations:
            from hmmtorch.text.letter_to_sound import LetterToSound

            guessed = pronounce(new, **spelling) if spelling else LetterToSound(dictionary)(new)

    screening = Screening(problems)
    train, validation, test = _screened(recordings, tokens, known, guessed, screening)
    utterances = train + validation + test
    if not test and not config.train_on_all:
        train, test = hold_out(train, config.test_share, config.seed)
    # No pronunciation is guessed for the sake of the test set.
    heard = {word for utterance in train + validation for word in utterance.words}
    guessed = Lexicon({word: ways for word, ways in guessed.items() if word in heard})
    validation_from_train = not validation
    if validation_from_train and not config.train_on_all:
        train, validation = hold_out(train, config.validation_share, config.seed, keep=2)

    uses = (
        (token, recording.place_of(token.spelling))
        for recording in recordings
        for token in tokens[recording.id]
        if token.word not in known and not EVENT.fullmatch(token.word)
    )
    unknown_words = count_unknown_words(uses, guessed, config.lexicon, problems)
    vocabulary = sorted({word for utterance in utterances for word in utterance.words})
    lexicon = Lexicon({word: ways for word in vocabulary if (ways := known.get(word) or guessed.get(word))})
    if only_in_test := len(lexicon.keys() - heard):
        notes.append(
            f"{only_in_test:,} word(s) are said only in the test set. Unless decode.grammar gives the vocabulary, they "
            "can be recognised, so the test is easier than speech with new words."
        )
    if len(lexicon) < len(vocabulary):
        lexicon = with_unknown_word(lexicon, known)
    unit_classes, syllables = classify_units(lexicon.units), None
    if mandarin.is_mandarin(spelling.get("language")):
        unit_classes = {unit: mandarin.unit_class(unit) for unit in lexicon.units if unit != NOISE_UNIT}
    if mandarin.is_mandarin(language):
        syllables = Lexicon({word: [mandarin.to_syllables(word, config.tones) or [word]] for word in lexicon})
    return Corpus(
        config.name,
        train,
        validation,
        test,
        lexicon,
        screening.sample_rate,
        language=None if language == LETTERS else language,
        unit_classes=unit_classes,
        syllables=syllables,
        grammar="isolated" if all(len(utterance.words) == 1 for utterance in utterances) else "loop",
        validation_from_train=validation_from_train,
        problems=problems,
        spelling=spelling,
        dictionary=dictionary,
        unknown_words=unknown_words,
        unreadable_test=screening.unreadable_test,
        notes=notes,
        guessed=guessed,
    )


def _screened(
    recordings: list[Recording], tokens: dict[str, list[Token]], known: Lexicon, guessed: Lexicon, screening: Screening
) -> list[list[Utterance]]:
    """The usable utterances of each set."""
    usable = {name: list[Utterance]() for name in SET_NAMES}
    for recording in with_progress(recordings, "Checking the recordings"):
        place = recording.listed_at or str(recording.audio.path)
        duration = None if recording.is_lost else screening.duration(recording.audio, place, recording.sample_rate)
        utterance = _utterance(recording, tokens[recording.id], duration or 0.0)
        if fault := _fault(recording, utterance.words, known, duration):
            screening.problems.append(fault)
        has_a_word = any(word in known or word in guessed or EVENT.fullmatch(word) for word in utterance.words)
        # A test set is scored whole, however hard some of it is.
        if recording.set_name == "test" and utterance.words:
            (usable["test"] if duration else screening.unreadable_test).append(utterance)
        elif duration and has_a_word and not fault:
            usable[recording.set_name].append(utterance)
    return list(usable.values())


def _read_dictionary(config: DataConfig, problems: list[str]) -> Lexicon | None:
    if config.lexicon is None:
        return None
    path = Path(os.path.expanduser(config.lexicon))
    if not os.path.exists(path) and os.path.exists(config.root_path() / path):
        path = config.root_path() / path
    dictionary = read_lexicon(path, config.encoding, problems)
    return dictionary if config.stress else dictionary.without_stress()


def _disjoint_sets(recordings: list[Recording], config: DataConfig, problems: list[str]) -> list[Recording]:
    """The training, validation and test sets in turn, with no audio in two of them and no id twice."""
    if config.train_on_all:
        recordings = [replace(each, set_name="train") for each in by_set(recordings)]
    for path in dict.fromkeys(each.audio.path for each in by_set(recordings, ["other"])):
        problems.append(f"{path}: lies outside the folders of the sets, and is not used. Move it into one.")
    seen: dict[tuple[object, ...], str] = {}
    kept = []
    for each in by_set(recordings, SET_NAMES):
        audio = each.audio
        first = seen.setdefault((os.path.realpath(audio.path), audio.start, audio.end, audio.channel), each.set_name)
        if first == each.set_name:
            kept.append(each)
        else:
            problems.append(f"{each.place}: {audio.path} is in the {first} set too. Remove it from one set.")
    return by_set(sets_with_unique_ids(kept), SET_NAMES)


def _tokenize_all(
    recordings: list[Recording], dictionary: Lexicon | None, language: str | None
) -> dict[str, list[Token]]:
    written_words = {word for recording in recordings for word in recording.text.split()}
    turkish = has_dotless_i(language) if language else dictionary is None and is_turkish(written_words)
    tokens = {recording.id: tokenize(recording.text, dictionary, turkish) for recording in recordings}
    if dictionary is not None:
        return tokens
    written = [recording.id for recording in recordings if recording.transcript]
    if is_running_text(token.spelling for name in written for token in tokens[name]):
        for name in written:
            tokens[name] = divided(tokens[name])
    # A word takes the user's commonest spelling; but a capital at the start of a sentence says little.
    counts: Counter[Token] = Counter()
    for sentence in tokens.values():
        for position, token in enumerate(sentence):
            counts[token] += 1 if position == 0 and token.spelling.istitle() else 1000
    usual = {token.word: token.spelling for token, _ in reversed(counts.most_common())}
    usual |= {word: word for word, spelling in usual.items() if EVENT.fullmatch(word) and not EVENT.fullmatch(spelling)}
    return {name: [Token(token.spelling, usual[token.word]) for token in sentence] for name, sentence in tokens.items()}


def _utterance(recording: Recording, tokens: list[Token], duration: float) -> Utterance:
    offset = recording.audio.start or 0.0

    def within(segments: Sequence[Segment]) -> tuple[Segment, ...]:
        """In the time of the utterance, if they all begin within its audio."""
        moved = [Segment(name, max(start - offset, 0.0), min(end - offset, duration)) for name, start, end in segments]
        return tuple(moved) if all(segment.start < segment.end for segment in moved) else ()

    words = tuple(token.word for token in tokens)
    timed = [segment._replace(label=word) for segment, word in zip(recording.word_segments, words, strict=False)]
    segments = within(timed if len(recording.word_segments) == len(words) else []), within(recording.phone_segments)
    speaker = recording.speaker or recording.id
    return Utterance(recording.id, recording.audio, words, speaker, recording.place, *segments)


def _fault(recording: Recording, words: tuple[str, ...], lexicon: Lexicon, duration: float | None) -> str | None:
    """Why a recording cannot be trained on, other than that its audio is unreadable and so has no `duration`."""
    if not words:
        return f"{recording.place}: the transcript is empty. Write what is said, or remove it."
    if not duration:
        return None
    place = recording.listed_at or recording.audio.path
    if duration > MAX_UTTERANCE_SECONDS:
        return (
            f"{place}: lasts {duration / 60:.0f} minutes, over the limit of {MAX_UTTERANCE_SECONDS // 60} for an "
            "utterance. Mark its sentences in a TextGrid or a list, or replace its transcript by a TextGrid from "
            "`hmmtorch align`."
        )
    unit_count = sum(min((len(way.units) for way in lexicon.get(word, ())), default=1) for word in words)
    if duration < _LEAST_SECONDS_A_UNIT * unit_count:
        cause = f"{duration:.2f} s is too short for the words of its transcript"
        return f"{place}: {cause}. Check that they belong together."
    return f"{place}: is silent. Record it again, or remove it." if is_silent(recording.audio) else None


def _agrees_with_spelling(lexicon: Lexicon, spelling: dict[str, Any]) -> bool:
    """Whether a user's lexicon is in the units that `pronounce` gives, as one that was written out and edited is."""
    sample = list(lexicon)[:: len(lexicon) // 100 + 1]
    try:
        spelled = pronounce(sample, **spelling)
    except InputError:
        # With a lexicon, the language need not be one that eSpeak knows.
        return False
    same = sum(spelled[word][0].units in [variant.units for variant in lexicon[word]] for word in spelled)
    return 2 * same > len(sample)
