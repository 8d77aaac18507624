"""Holding out speakers or utterances, and limiting the training set."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from statistics import median

from hmmtorch.data.corpus import Utterance

_FEWEST_SPEAKERS = 3
_COMMAND_SET_SIZE = 100


def shuffled(names: Iterable[str], seed: int) -> list[str]:
    """The distinct names in a seeded order that is the same on every platform and release of Python."""
    return sorted(set(names), key=lambda name: hashlib.sha256(f"{seed} {name}".encode(errors="replace")).digest())


def hold_out(
    utterances: list[Utterance], share: float, seed: int, keep: int = 1
) -> tuple[list[Utterance], list[Utterance]]:
    """(kept, held out): about `share` of the speakers, or of the utterances where speakers are too few or unknown.

    In a corpus of commands, no command is left with fewer than `keep` recordings by this.
    """
    if share == 0 or not utterances:
        return utterances, []
    counts = Counter(utterance.words for utterance in utterances)
    isolated = all(len(words) == 1 for words in counts)
    commands = median(counts.values()) >= 2 or (isolated and len(counts) <= _COMMAND_SET_SIZE)
    held = _of_held_out_speakers(utterances, share, seed, keep if commands else 0)
    if not held and commands:
        by_words = defaultdict(list)
        for utterance in utterances:
            by_words[utterance.words].append(utterance.id)
        held = {name for ids in by_words.values() for name in _some(ids, share, seed, keep)}
    elif not held:
        held = set(_some([utterance.id for utterance in utterances], share, seed, keep))
    return [u for u in utterances if u.id not in held], [u for u in utterances if u.id in held]


def limit_examples(utterances: list[Utterance], count: int, seed: int) -> list[Utterance]:
    """At most `count` utterances of each transcript: the speakers take turns, each giving its earliest."""
    turns: Counter[tuple[tuple[str, ...], str]] = Counter()
    order = {speaker: index for index, speaker in enumerate(shuffled((u.speaker for u in utterances), seed))}
    ranked = defaultdict(list)
    for utterance in utterances:
        turns[utterance.words, utterance.speaker] += 1
        turn = turns[utterance.words, utterance.speaker]
        ranked[utterance.words].append((turn, order[utterance.speaker], utterance.id))
    chosen = {name for candidates in ranked.values() for *_, name in sorted(candidates)[:count]}
    return [utterance for utterance in utterances if utterance.id in chosen]


def _some(ids: list[str], share: float, seed: int, keep: int) -> list[str]:
    return shuffled(ids, seed)[: max(0, min(max(1, round(share * len(ids))), len(ids) - keep))]


def _of_held_out_speakers(utterances: list[Utterance], share: float, seed: int, keep: int) -> set[str]:
    said: dict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for utterance in utterances:
        said[utterance.speaker][utterance.words] += 1
    # A recording whose speaker is not known stands as a speaker of its own.
    if len(said) < _FEWEST_SPEAKERS or all(utterance.speaker == utterance.id for utterance in utterances):
        return set()
    left = Counter(utterance.words for utterance in utterances)
    wanted = min(max(1, round(share * len(said))), len(said) - 1)
    chosen: set[str] = set()
    for speaker in shuffled(said, seed):
        spares_words = all(left[words] - count >= keep for words, count in said[speaker].items())
        # One speaker may have made most of the recordings.
        spares_most = left.total() - said[speaker].total() >= (1 - share) / 2 * len(utterances)
        if spares_words and spares_most:
            chosen.add(speaker)
            left -= said[speaker]
        if len(chosen) == wanted:
            break
    return {utterance.id for utterance in utterances if utterance.speaker in chosen}
