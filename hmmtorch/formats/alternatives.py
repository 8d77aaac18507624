"""NIST's alternatives in a transcript, as in "i've { um / uh / @ } gone", where @ stands for no word."""

import re
from collections.abc import Iterable

from hmmtorch.errors import InputError

Choices = list["str | list[Choices]"]
"""Words, and among them lists of alternatives, any one of which may have been said."""

_INNERMOST = re.compile(r"\{([^{}/]*/[^{}]*)\}")
_MOST_LEVELS = 100


def parse_alternatives(text: str, place: object) -> Choices:
    """Braces that hold no slash, as those of {breath} do, are part of a word."""
    if "{" not in text or "/" not in text:
        return list(text.split())
    spaced = _INNERMOST.sub(
        lambda match: f" {{ {match[1] if ' / ' in match[1] else match[1].replace('/', ' / ')} }} ", text
    )
    # The alternatives so far of each brace that is open, below those of the whole text.
    stack: list[list[Choices]] = [[[]]]
    for word in spaced.split():
        is_inside = len(stack) > 1
        if word == "{":
            stack.append([[]])
            if len(stack) > _MOST_LEVELS:
                raise InputError(f"{place}: its braces nest deeper than the limit of {_MOST_LEVELS}. Simplify them.")
        elif is_inside and word == "/":
            stack[-1].append([])
        elif is_inside and word == "}":
            closed = stack.pop()
            stack[-1][-1].append(closed)
        elif not (is_inside and word == "@"):
            stack[-1][-1].append(word)
    if len(stack) > 1:
        raise InputError(f"{place}: a brace is never closed. Write alternatives as {{ one / other }}.")
    return stack[0][0]


def first_choice(choices: Iterable["str | list[Choices]"]) -> list[str]:
    """The words, with the first of each set of alternatives."""
    return [word for part in choices for word in ([part] if isinstance(part, str) else first_choice(part[0]))]
