"""The words of an imported model, and the dictionary, network and HMM list with which HVite searches our paths.

Our compiler adds optional pauses and picks each unit's context by itself. For HVite, both are spelled out.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from hmmtorch.errors import InputError, some_words
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork, is_sentence_mark
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.unit_graph import LONG_PAUSE_PROBABILITY, places_silence
from hmmtorch.graphs.units import NO_CONTEXT, PAUSES, SHORT_PAUSE, SILENCE, UnitHmm, UnitSet, name_in_context
from hmmtorch.text.lexicon import Lexicon, Pronunciation, read_lexicon

MAX_LOGICAL_HMMS = 2_000_000
_START, _END = "SENT-START", "SENT-END"
# For HVite's -b: HERest refuses labels that begin or end with a model that can be skipped.
BOUNDARY_WORD = "!SIL"


class HtkVocabulary(NamedTuple):
    """`hmms` holds every logical name that HVite can ask for, as an HMM of `units`."""

    dictionary: Lexicon
    network: WordNetwork
    units: UnitSet
    hmms: dict[str, UnitHmm]


def pause_names(hmms: list[str], silence: str | None, short_pause: str | None) -> dict[str, str]:
    """Our name for each pause that the HMMs call otherwise."""
    renamed = {}
    for ours, given in (SILENCE, silence), (SHORT_PAUSE, short_pause):
        if given is not None and given not in hmms:
            raise InputError(f'No HMM is called "{given}". Give the name of the model that stands for {ours}.')
        if given not in (None, ours) and ours in hmms:
            raise InputError(f'"{given}" cannot become {ours}: another HMM has that name. Rename that one first.')
        if ours not in hmms and (name := given or next((name for name in hmms if name.lower() == ours), None)):
            renamed[name] = ours
    return renamed


def read_dictionary(
    path: str, encoding: str | None, renamed: Mapping[str, str], units: UnitSet, warn: Callable[[str], None]
) -> Lexicon:
    """An imported model's dictionary, without its faulty lines and the pronunciations that the HMMs cannot say.

    If most words cannot be said, all are kept, so that compiling the grammar fails and names a missing unit.
    """
    faults: list[str] = []
    entries = {
        word: [replace(way, units=tuple(renamed.get(unit, unit) for unit in way.units)) for way in ways]
        for word, ways in read_lexicon(path, encoding, faults).items()
    }
    for fault in faults:
        warn(f"{fault} The line is left out.")

    def is_known(way: Pronunciation) -> bool:
        return all(map(units.knows, way.sounds)) if units.context == "cross_word" else _is_sayable(units, way)

    sayable = {word: known for word, ways in entries.items() if (known := list(filter(is_known, ways)))}
    if 2 * len(sayable) < len(entries):
        return Lexicon(entries)
    if lost := [f"{w} {' '.join(way.units)}" for w, ways in entries.items() for way in ways if not is_known(way)]:
        warn(f"{path}: {len(lost)} pronunciation(s) lack an HMM, and are left out: {some_words(lost)}.")
    return Lexicon(sayable)


def spoken_words(lexicon: Lexicon) -> list[str]:
    return [w for w, ways in lexicon.items() if not is_sentence_mark(w) and any({*p.units} - {*PAUSES} for p in ways)]


def raised(lexicon: Lexicon, power: float) -> Lexicon:
    """With each pronunciation's probability raised to a power."""
    entries = {
        word: [replace(variant, probability=max(variant.probability**power, 1e-300)) for variant in variants]
        for word, variants in lexicon.items()
    }
    return Lexicon(entries)


def htk_vocabulary(units: UnitSet, lexicon: Lexicon, grammar: WordNetwork) -> HtkVocabulary:
    """Words of `lexicon` that `units` cannot say are left out, unless the grammar needs them."""
    if FILLER in grammar.words:
        raise InputError(f"HVite has no {FILLER}. Give a grammar without it, with --grammar.")
    entries = {word: variants for word, variants in lexicon.items() if all(_is_sayable(units, p) for p in variants)}
    for word in grammar.vocabulary:
        if (entry := lexicon.find(word)) is None or entry not in entries:
            raise InputError(f'The model cannot say "{word}". Add it to the dictionary, in the model\'s units.')
        entries[word] = lexicon[entry]
    if not places_silence(grammar, {word: entries[word] for word in grammar.vocabulary}):
        entries = {
            word: tuple(p for v in variants for p in _with_pauses(v, units)) for word, variants in entries.items()
        }
        if SILENCE in units.hmms:
            entries[_START] = entries[_END] = (Pronunciation((SILENCE,), 0.5, ""), Pronunciation((), 0.5, ""))
            grammar = _between_marks(grammar)
    if SILENCE in units.hmms:
        entries.setdefault(BOUNDARY_WORD, (Pronunciation((SILENCE,), output=""),))
    if units.context == "cross_word":
        return _across_words(units, entries, grammar)
    hmms = dict(units.hmms)

    def with_contexts(variant: Pronunciation) -> Pronunciation:
        names = []
        for unit, left, right in _in_context(variant, NO_CONTEXT):
            hmm = units.hmm(unit, left, right)
            assert hmm is not None
            is_plain = units.context == "none" or unit in PAUSES or {"-", "+"} & set(unit)
            names.append(unit if is_plain else name_in_context(unit, left, right))
            hmms[names[-1]] = hmm
        return replace(variant, units=tuple(names))

    dictionary = Lexicon({word: map(with_contexts, variants) for word, variants in entries.items()})
    return HtkVocabulary(dictionary, grammar, units, hmms)


def _in_context(variant: Pronunciation, pause: str) -> Iterator[tuple[str, str, str]]:
    """Each unit with its left and right neighbour. A pause or the word's edge counts as `pause`."""
    sounds = [pause, *(pause if unit in PAUSES else unit for unit in variant.units), pause]
    return zip(variant.units, sounds, sounds[2:], strict=False)


def _is_sayable(units: UnitSet, variant: Pronunciation) -> bool:
    """Whether the model has an HMM for each of its units."""
    pause = SILENCE if units.context == "cross_word" else NO_CONTEXT
    return all(units.hmm(*unit) is not None for unit in _in_context(variant, pause))


def _followed_by(variant: Pronunciation, pause: tuple[str, ...], probability: float) -> Pronunciation:
    return replace(variant, units=variant.units + pause, probability=variant.probability * probability)


def _with_pauses(variant: Pronunciation, units: UnitSet) -> list[Pronunciation]:
    if set(variant.units[-1:]) & set(PAUSES):
        return [variant]
    short = (SHORT_PAUSE,) if SHORT_PAUSE in units.hmms else ()
    if SILENCE not in units.hmms:
        return [_followed_by(variant, short, 1)]
    return [
        _followed_by(variant, short, 1 - LONG_PAUSE_PROBABILITY),
        _followed_by(variant, (SILENCE,), LONG_PAUSE_PROBABILITY),
    ]


def _between_marks(grammar: WordNetwork) -> WordNetwork:
    start, first, last, end = range(len(grammar.words), len(grammar.words) + 4)
    src = np.append(grammar.src, [start, first, grammar.end, last])
    dst = np.append(grammar.dst, [first, grammar.start, last, end])
    words = [*grammar.words, None, _START, _END, None]
    return WordNetwork(words, src, dst, np.append(grammar.log_weight, np.zeros(4)), start, end)


def _across_words(units: UnitSet, entries: dict[str, tuple[Pronunciation, ...]], grammar: WordNetwork) -> HtkVocabulary:
    """HVite looks past `sp` for a neighbour, unless `sp` cannot be skipped and is itself named as one."""
    if SHORT_PAUSE in units.hmms:
        index = units.hmms[SHORT_PAUSE].topology
        matrix = units.topologies[index].matrix.copy()
        skip, matrix[0, -1] = float(matrix[0, -1]), 0
        units = replace(units, topologies=[*units.topologies[:index], Topology(matrix), *units.topologies[index + 1 :]])

        def unskippable(variant: Pronunciation) -> list[Pronunciation]:
            if not skip or variant.units[-1:] != (SHORT_PAUSE,):
                return [variant]
            return [
                _followed_by(variant, (), 1 - skip),
                _followed_by(replace(variant, units=variant.units[:-1]), (), skip),
            ]

        entries = {word: tuple(p for v in variants for p in unskippable(v)) for word, variants in entries.items()}
    spoken = {variant.units for variants in entries.values() for variant in variants if variant.units}
    hmms = {pause: units.hmms[pause] for pause in PAUSES if pause in units.hmms}
    before, after = (sorted({NO_CONTEXT, *hmms, *(word[end] for word in spoken)}) for end in (-1, 0))
    # None stands for any unit that a neighbouring word may end or begin with.
    places = {place for word in spoken for place in zip(word, (None, *word), (*word[1:], None), strict=False)}
    for unit, left, right in sorted(places, key=str):
        for pair in product([left] if left else before, [right] if right else after) if unit not in PAUSES else ():
            hmm = units.hmm(unit, *(SILENCE if name in (NO_CONTEXT, *PAUSES) else name for name in pair))
            if hmm is not None:
                hmms[name_in_context(unit, *pair)] = hmm
        if len(hmms) > MAX_LOGICAL_HMMS:
            raise InputError(f"HVite would need over {MAX_LOGICAL_HMMS:,} triphones. Use a smaller dictionary.")
    return HtkVocabulary(Lexicon(entries), grammar, units, hmms)
