"""Which tiers of a TextGrid or an ELAN file hold speech, and whose."""

import re
from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

from hmmtorch.formats.ids import unused_name
from hmmtorch.formats.textgrid import Tier
from hmmtorch.segments import Segment

WORDS, SENTENCES, SPEAKER = range(3)
_PHONES = re.compile(r"phon(e|es|eme|emes)|segments?|mau", re.IGNORECASE)
_KINDS = {
    WORDS: re.compile(r"words?|ort(-mau)?", re.IGNORECASE),
    SENTENCES: re.compile(
        r"(utterance|utt|sentence|phrase|transcript|transcription|text|orthography|orth|speech|tx|txt)s?", re.IGNORECASE
    ),
}
_ANNOTATION = re.compile(
    r"(?<![^\W_])(phon\w*|ipa|segments?|syllables?|tones?|notes?|comments?|translat\w*|gloss\w*|morph\w*|lemma|pos|ref"
    r"|segnum|gestures?|events?|noises?|mau|kan|ft[a-z]?|fn|mb|ge|gl|gls|ps|english|french|spanish|given"
    r"|codes?|coding|context|gaze|trials?|blocks?|xds|vcm|lex|mwu)(?![^\W_])",
    re.IGNORECASE,
)
# "Ann - words", "words@Ann", "Ann_words" and "words (Ann)".
_FORMS = [
    re.compile(form)
    for form in (
        r"(?P<speaker>.+?)(?: - |[-_: ])(?P<kind>[^\W_]+)",
        r"(?P<kind>[^\W_]+) ?[-_@:( ] ?(?P<speaker>.+?)\)?",
    )
]
# A number, a time, or a name with a number, such as 0_3800 and block_1.
_CODE = re.compile(r"[\W\d_]+|[^\W\d]+[-_.]\d+")
_SAME_SECONDS = 0.003


class SpokenTier(NamedTuple):
    """`kind` is what its name says that it holds: `WORDS`, `SENTENCES`, or else whatever a `SPEAKER` says."""

    tier: Tier
    kind: int
    speaker: str | None
    phones: Sequence[Segment[float]]


def spoken_tiers(given: Sequence[Tier], wanted: Sequence[str] = ()) -> tuple[list[SpokenTier], list[str]]:
    """The tiers of speech, one for each speaker, and the names of the others that hold anything.

    They are those that are `wanted`, or else all but the tiers that annotate another, by their names or their times.
    """
    tiers = [tier for tier in given if tier.intervals]
    phones = {_speaker_in(t.name, _PHONES): t for t in reversed(tiers) if _speaker_in(t.name, _PHONES) is not None}
    candidates = []
    for tier in tiers:
        named = {kind: who for kind, form in _KINDS.items() if (who := _speaker_in(tier.name, form)) is not None}
        kind, speaker = next(iter(named.items()), (SPEAKER, tier.name))
        sounds = phones[speaker].intervals if kind == WORDS and speaker in phones else []
        candidates.append(SpokenTier(tier, kind, tier.participant or speaker or None, sounds))
    folded = [name.casefold() for name in wanted]
    chosen = [each for each in candidates if each.tier.name.casefold() in folded]
    if not wanted:
        speech = [each for each in candidates if not (each.tier.is_coded or _ANNOTATION.search(each.tier.name))]
        # Digits may be what is said, if nothing else is.
        speech = [each for each in speech if not _holds_codes(each)] or speech
        roots = _roots(given)
        # Words whose times are only shares of their sentence's are no better than the sentence.
        for each in sorted(speech, key=lambda each: each.kind if each.tier.is_timed or each.kind else SPEAKER + 1):
            if not any(_annotates(each, other, roots) for other in chosen):
                chosen.append(each)
    used = [id(part) for each in chosen for part in (each.tier.intervals, each.phones)]
    unused = [tier.name for tier in tiers if id(tier.intervals) not in used]
    chosen = [each for each in candidates if any(each is other for other in chosen)]
    if len(chosen) == 1:
        # A lone tier may be named anything, and "default" is no speaker.
        [only] = chosen
        named_for = None if only.kind == SPEAKER else only.speaker
        return [only._replace(speaker=only.tier.participant or named_for)], unused
    names: list[str] = []
    for each in chosen:
        names.append(unused_name(each.speaker or each.tier.name or "speaker", names))
    return [each._replace(speaker=name) for each, name in zip(chosen, names, strict=True)], unused


def _speaker_in(name: str, kind: re.Pattern[str]) -> str | None:
    """The speaker in the name of a tier of this kind: "" if it has none, and None if it is of another kind."""
    name = name.strip('"')
    if kind.fullmatch(name):
        return ""
    matches = (form.fullmatch(name) for form in _FORMS)
    return next((match["speaker"] for match in matches if match and kind.fullmatch(match["kind"])), None)


def _holds_codes(each: SpokenTier) -> bool:
    """Whether nothing names it as speech, and none of its labels is a word."""
    is_named = each.kind != SPEAKER or (each.tier.participant and not each.tier.parent)
    is_numbered = all(_CODE.fullmatch(interval.label) for interval in each.tier.intervals)
    return is_numbered and (not is_named or all("_" in interval.label for interval in each.tier.intervals))


def _roots(tiers: Sequence[Tier]) -> dict[str, str]:
    """For each tier that has a parent, the name of the tier at the top of its family."""
    roots = {tier.name: tier.parent for tier in tiers if tier.parent}
    # Each round halves the way to the top.
    for _ in range(len(roots).bit_length()):
        roots = {name: roots.get(parent, parent) for name, parent in roots.items()}
    return roots


def _annotates(each: SpokenTier, other: SpokenTier, roots: dict[str, str]) -> bool:
    """Whether a tier says more about the speech on the `other`, and is not another speaker's."""
    tier, base = each.tier, other.tier
    if (tier.parent or base.parent) and roots.get(tier.name, tier.name) == roots.get(base.name, base.name):
        return True
    if tier.name != base.name and each.speaker and each.speaker == other.speaker:
        return True
    if tier.participant and base.participant:
        return False
    starts, ends = zip(*((interval.start, interval.end) for interval in base.intervals), strict=True)
    if tier.name != base.name and other.kind != SPEAKER and (other.speaker is None or each.speaker is None):
        # Beside a tier that is named for what it holds, another speaker would take turns.
        begun = (bisect(starts, span.end - _SAME_SECONDS) for span in tier.intervals)
        beside = sum(n > 0 and ends[n - 1] > span.start for n, span in zip(begun, tier.intervals, strict=True))
        return 4 * beside > 3 * len(tier.intervals)
    if tier.intervals == base.intervals:
        return True
    # Two speakers may overlap, but do not time after time start and stop together.
    tier_starts, tier_ends = sorted(span.start for span in tier.intervals), sorted(span.end for span in tier.intervals)
    shared = sum(_has(tier_starts, start) and _has(tier_ends, end) for start, end in zip(starts, ends, strict=True))
    is_division = len(tier.intervals) > 2 * len(base.intervals)
    return 5 * shared >= 4 * min(len(base.intervals), len(tier.intervals)) and (shared > 2 or is_division)


def _has(times: Sequence[float], time: float) -> bool:
    return bisect(times, time - _SAME_SECONDS) < bisect(times, time + _SAME_SECONDS)
