"""From a user's recordings to a corpus: words, a lexicon, a list of problems, and the three sets."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.data.layouts import read_layout
from hmmtorch.data.recordings import CorpusLayout, Recording, sets_with_unique_ids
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
from hmmtorch.text.unspaced import is_running_text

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
    sets = _disjoint(_given_sets(layout, config, problems), problems)
    all_recordings = [recording for recordings in sets.values() for recording in recordings]
    tokens = _tokenize_all(all_recordings, dictionary, config.language)
    notes += noise_note(token for sentence in tokens.values() for token in sentence)
    if timed := sum(bool(recording.phone_segments) for recording in all_recordings):
        notes.append(f"{timed:,} utterance(s) have times for their phones, which schedule.keep_boundaries keeps to.")
    words = sorted({token.word for sentence in tokens.values() for token in sentence})
    language = config.language or guess_language(words)
    spelling = spelling_settings(language, config.tones, config.right_context)
    known, guessed = pronounce(words, **spelling) if dictionary is None else dictionary, Lexicon()
    if dictionary is not None:
        said = Lexicon({word: dictionary[word] for word in words if word in dictionary})
        spelling = spelling if _agrees_with_spelling(said, spelling) else {}
        heard = {token.word for name in sets.keys() - {"test"} for each in sets[name] for token in tokens[each.id]}
        new = [word for word in sorted(heard) if word not in dictionary and not EVENT.fullmatch(word)]
        if new and config.guess_pronunciations:
            from hmmtorch.text.letter_to_sound import LetterToSound

            guessed = pronounce(new, **spelling) if spelling else LetterToSound(dictionary)(new)

    screening = Screening(problems)
    usable, unreadable_test = _screened(sets, tokens, known, guessed, screening)
    utterances = [utterance for part in usable.values() for utterance in part]
    train, validation, test = (usable.get(name, []) for name in ("train", "validation", "test"))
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
        for recording in all_recordings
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
    in_pinyin = mandarin.is_mandarin(spelling.get("language"))
    return Corpus(
        config.name,
        train,
        validation,
        test,
        lexicon,
        screening.sample_rate,
        language=None if language == LETTERS else language,
        unit_classes=_classes(lexicon, in_pinyin),
        syllables=_syllables(lexicon, config.tones) if mandarin.is_mandarin(language) else None,
        grammar="isolated" if all(len(utterance.words) == 1 for utterance in utterances) else "loop",
        validation_from_train=validation_from_train,
        problems=problems,
        spelling=spelling,
        dictionary=dictionary,
        unknown_words=unknown_words,
        unreadable_test=unreadable_test,
        notes=notes,
        guessed=guessed,
    )


def _screened(
    sets: dict[str, list[Recording]],
    tokens: dict[str, list[Token]],
    known: Lexicon,
    guessed: Lexicon,
    screening: Screening,
) -> tuple[dict[str, list[Utterance]], list[Utterance]]:
    """Each set's usable utterances, and those of the test set whose audio cannot be read."""
    usable, unreadable_test = {name: list[Utterance]() for name in sets}, list[Utterance]()
    for name, recordings in sets.items():
        for recording in with_progress(recordings, f"Checking the {name} set"):
            place = recording.listed_at or str(recording.audio.path)
            duration = None if recording.is_lost else screening.duration(recording.audio, place, recording.sample_rate)
            utterance = _utterance(recording, tokens[recording.id], duration)
            if fault := _fault(recording, utterance.words, known, duration):
                screening.problems.append(fault)
            has_a_word = any(word in known or word in guessed or EVENT.fullmatch(word) for word in utterance.words)
            # A test set is scored whole, however hard some of it is.
            if name == "test" and utterance.words:
                (usable[name] if duration else unreadable_test).append(utterance)
            elif duration and has_a_word and not fault:
                usable[name].append(utterance)
    return usable, unreadable_test


def _given_sets(layout: CorpusLayout, config: DataConfig, problems: list[str]) -> dict[str, list[Recording]]:
    if config.train_on_all:
        return {"train": [recording for recordings in layout.sets.values() for recording in recordings]}
    outside = dict.fromkeys(recording.audio.path for recording in layout.sets.get("other", ()))
    problems += (
        f"{path}: lies outside the folders of the sets, and is not used. Move it into one." for path in outside
    )
    return {name: recordings for name, recordings in layout.sets.items() if name != "other"}


def _read_dictionary(config: DataConfig, problems: list[str]) -> Lexicon | None:
    if config.lexicon is None:
        return None
    path = Path(os.path.expanduser(config.lexicon))
    if not os.path.exists(path) and os.path.exists(config.root_path() / path):
        path = config.root_path() / path
    dictionary = read_lexicon(path, config.encoding, problems)
    return dictionary if config.stress else dictionary.without_stress()


def _disjoint(sets: dict[str, list[Recording]], problems: list[str]) -> dict[str, list[Recording]]:
    """No audio in two sets, and no id twice."""
    seen: dict[tuple[object, ...], str] = {}
    kept: dict[str, list[Recording]] = {}
    for name in sorted(sets, key=["train", "validation", "test"].index):
        kept[name] = []
        for recording in sets[name]:
            audio = recording.audio
            first = seen.setdefault((os.path.realpath(audio.path), audio.start, audio.end, audio.channel), name)
            if first == name:
                kept[name].append(recording)
            else:
                problems.append(f"{recording.place}: {audio.path} is in the {first} set too. Remove it from one set.")
    return dict(reversed(sets_with_unique_ids(kept).items()))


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


def _utterance(recording: Recording, tokens: list[Token], duration: float | None) -> Utterance:
    words = tuple(token.word for token in tokens)
    timed = [segment._replace(label=word) for segment, word in zip(recording.word_segments, words, strict=False)]
    timed = timed if len(recording.word_segments) == len(words) else []
    segments = (
        _within(tier, recording.audio.start or 0.0, duration or 0.0) for tier in (timed, recording.phone_segments)
    )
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


def _within(segments: Sequence[Segment], offset: float, duration: float) -> tuple[Segment, ...]:
    """In the time of their utterance, if they all begin within its audio."""
    moved = tuple(
        Segment(label, max(start - offset, 0.0), min(end - offset, duration)) for label, start, end in segments
    )
    return moved if all(segment.start < segment.end for segment in moved) else ()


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


def _classes(lexicon: Lexicon, in_pinyin: bool) -> dict[str, str]:
    if in_pinyin:
        return {unit: mandarin.unit_class(unit) for unit in lexicon.units if unit != NOISE_UNIT}
    return classify_units(lexicon.units)


def _syllables(lexicon: Lexicon, tones: bool) -> Lexicon:
    return Lexicon({word: [mandarin.to_syllables(word, tones) or [word]] for word in lexicon})
