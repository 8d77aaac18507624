"""Hydra's overrides: quoting them for the user, so that any path can be typed as it is, and the keys that they set."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import HydraException

from hmmtorch.errors import InputError
from hmmtorch.settings import preset, preset_names

from .hydra_private import in_quotes, is_sweep

_PATH_KEY = re.compile(r"(^|[._+])(out|root|dir|dirpath|corpora|lexicon|grammar|init|topologies|questions)$")
_KEY = re.compile(r"[+~]{0,2}[\w./@-]+", re.ASCII)


def quoted(override: str, multirun: bool) -> str:
    """A path is taken letter for letter. In a sweep, commas part several paths unless the whole exists."""
    key, has_value, value = override.partition("=")
    if not _KEY.fullmatch(key) or not (has_value or key.startswith("~")):
        raise InputError(f'"{override}" is not a setting. Write key=value, such as data.root=DIR; see --help.')
    if key.startswith("trainer."):
        # Any argument of Lightning's Trainer may be set, whether or not the config lists it.
        key, override = f"++{key}", f"++{override}"
    already = len(value) > 1 and value[0] == value[-1] in "\"'"
    if _parses(override) and (already or value == "null" or not has_value or not _PATH_KEY.search(key)):
        return override
    several = multirun and key != "out" and not os.path.exists(value)
    return f"{key}={','.join(map(literal, value.split(',') if several else [value]))}"


def literal(text: str) -> str:
    """`text` as an override's value, safe from Hydra's grammar and from interpolation."""
    return in_quotes(escaped(text))


def escaped(text: str) -> str:
    """`text` as a config's value, safe from interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def keys_in_users_files(hydra: Any) -> list[str]:
    """The keys that the user's own config files set, given Hydra's own config of a run.

    A value that is copied from one of our presets does not count.
    """
    keys = []
    for source in (source for source in hydra.runtime.config_sources if source.schema == "file"):
        for group, option in [("", hydra.job.config_name), *hydra.runtime.choices.items()]:
            if (file := Path(source.path, group.partition("@")[0], f"{option}.yaml")).is_file():
                text = file.read_text("utf-8-sig")
                prefix = "" if not group or "@package _global_" in text else f"{group.rpartition('@')[2]}."
                keys += [key for key, value in _leaves(prefix, yaml.safe_load(text) or {}) if not _is_ours(key, value)]
    return keys


def _leaves(prefix: str, values: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        yield from _leaves(f"{prefix}{name}.", value) if isinstance(value, dict) else [(f"{prefix}{name}", value)]


def _is_ours(key: str, value: Any) -> bool:
    group = key.partition(".")[0]
    presets = preset_names(group) if group in ("features", "model", "emissions", "criterion", "augment", "data") else ()
    return any((key, value) in _leaves(f"{group}.", preset(f"{group}/{name}")) for name in presets)


def _parses(override: str) -> bool:
    try:
        is_sweep(override)
    except HydraException:
        return False
    return True
