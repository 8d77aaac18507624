"""Quoting Hydra overrides for the user, so that any path can be typed as it is."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from hmmtorch.errors import InputError

_PATH_KEY = re.compile(r"(^|[._+])(out|root|dir|corpora|lexicon|grammar|init|topologies|questions)$")
_KEY = re.compile(r"[+~]{0,2}[\w./@-]+", re.ASCII)


def quoted(override: str, multirun: bool) -> str:
    """A path is taken letter for letter. In a sweep, commas part several paths unless the whole exists."""
    key, has_value, value = override.partition("=")
    if not _KEY.fullmatch(key) or not (has_value or key.startswith("~")):
        raise InputError(f'"{override}" is not a setting. Write key=value, such as data.root=DIR; see --help.')
    already = len(value) > 1 and value[0] == value[-1] in "\"'"
    if _parses(override) and (already or value == "null" or not has_value or not _PATH_KEY.search(key)):
        return override
    several = multirun and key != "out" and not os.path.exists(value)
    return f"{key}={','.join(map(literal, value.split(',') if several else [value]))}"


def literal(text: str) -> str:
    """`text` as an override's value, safe from Hydra's grammar and from interpolation."""
    return QuotedString(escaped(text), Quote.double).with_quotes()


def escaped(text: str) -> str:
    """`text` as a config's value, safe from interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def swept_keys(overrides: list[str]) -> list[str]:
    return [o.get_key_element() for o in OverridesParser.create().parse_overrides(overrides) if o.is_sweep_override()]


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True
