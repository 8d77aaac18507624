"""Speakers' labels at the starts of lines, as in "Ann: Go on."."""

import re
from collections import Counter
from collections.abc import Iterable

from hmmtorch.errors import some_words

Turn = tuple[str | None, str]
"""A speaker, if one is named, and what they say."""

_LABEL = re.compile(r"(?:>>|[-–—])?\s*[\[(]?((?:[^\s:：\[\]()\"“«!?,]{1,30} ?){1,3}?)[\])]?\s*(?:：|:(?![\d/]))\s*")


def speaker_labels(texts: Iterable[str]) -> set[str]:
    """The labels in a transcript's `texts`: those with capitals or in a script without any, and any that recur."""
    matches = (_LABEL.match(line.strip()) for text in texts for line in text.split("\n"))
    counts = Counter(match[1].strip() for match in matches if match and any(map(str.isalpha, match[1])))
    return {label for label, count in counts.items() if count > 1 or _is_name(label)}


def split_turns(turns: Iterable[Turn], labels: set[str], speaker: str | None = None) -> list[Turn]:
    """The same lines without their labels. A line that has none goes on with the speaker before, at first `speaker`."""
    found: list[Turn] = []
    for named, text in turns:
        speaker = named or speaker
        for line in text.split("\n"):
            if (match := _LABEL.match(line.strip())) and match[1].strip() in labels:
                speaker, line = match[1].strip(), line.strip()[match.end() :]
            if found and (found[-1][0] == speaker or not found[-1][1].strip()):
                line = f"{found.pop()[1]}\n{line}"
            found.append((speaker, line))
    return found


def label_note(labels: set[str]) -> str:
    return (
        f"{some_words(sorted(labels))} before a colon is taken as a speaker's label. If it is spoken, drop the colon."
    )


def _is_name(label: str) -> bool:
    # A script without spaces may have a whole clause before a colon.
    is_caseless = label.lower() == label.upper()
    return len(label) <= 8 if is_caseless else not any(w[0].islower() for w in label.split())
