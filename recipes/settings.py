"""From a Hydra config to the `Settings` that the package takes."""

import dataclasses
import functools
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.corpora import corpus_keys
from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.settings import Settings, check_names, setting

from .flags import importing
from .unused_settings import Given, Rule, keys_of

Kind = TypeVar("Kind", bound=Settings)
Run = Callable[..., dict[str, Any]]
ERROR_COUNTS = ("wer", "errors", "words", "correct", "accuracy", "substitutions", "deletions", "insertions")


class RecipeConfig(Settings):
    """The keys that every recipe has."""

    out: str | None = setting(default=None)
    objective: str = setting(default="")
    test: bool = setting(default=True)
    data: DataConfig = setting()

    def objectives(self) -> list[str]:
        """The metrics that a job of a sweep can return."""
        return [f"{name}_{key}" for name in ("validation", "test") for key in ERROR_COUNTS] + ["seconds"]

    def rules(self, corpus: Corpus) -> Iterator[Rule]:
        """The keys that may be idle in this run though they are read, or though no one setting chooses their method."""
        yield Rule(keys_of(self.data, *corpus_keys(self.data.name)), False, f"for another corpus than {self.data.name}")
        is_mandarin = corpus.syllables is not None or "final" in corpus.unit_classes.values()
        yield Rule("data.tones", is_mandarin or "tones" in corpus.spelling, "for Mandarin and Thai")
        yield Rule("data.right_context", is_mandarin, "for Mandarin")


def recipe_run(kind: type[RecipeConfig]) -> Callable[[Run], Run]:
    """Makes `run(config, keys)` of a function that takes the config, its settings as a `kind`, and the keys as `Given`.

    The run may import the networks that the user named, and ends by naming each key that they set and it never read.
    """

    def decorate(run: Run) -> Run:
        @functools.wraps(run)
        def recorded_run(config: DictConfig, keys: Mapping[str, bool] | None = None) -> dict[str, Any]:
            recipe, given, written = settings(kind, config), Given(keys or {}), str(OmegaConf.to_container(config))
            # A run that resumes, or has finished before, passes over steps that may have read the keys.
            is_new = not any(Path(str(config.out)).expanduser().glob("[!.]*"))
            with given.recording(recipe), importing(_named_modules(recipe)):
                # A sweep reads `objective`, and a key that another one refers to was read as the config was resolved.
                for key in "out", "objective", *re.findall(r"\$\{([\w.]+)\}", written):
                    given.unread.pop(key, None)
                metrics = run(config, recipe, given)
            if metrics and is_new:
                for key in given.unread:
                    print(f"{key}: has no effect in this run. None of its steps read that setting.", file=sys.stderr)
            return metrics

        return recorded_run

    return decorate


def _named_modules(recipe: RecipeConfig) -> list[str]:
    """Those of `allow_import`, and the one that holds a new network's class, where the recipe has such keys."""
    network = getattr(recipe, "module", None)
    return [
        *getattr(recipe, "allow_import", ()),
        *([str(network.get("_target_")).rpartition(".")[0]] if network else []),
    ]


def settings(kind: type[Kind], node: DictConfig) -> Kind:
    """A `kind` with the node's values. An unknown key or a value of the wrong type is refused by name.

    `trainer` is left to Lightning. A key of the user's own is allowed where another setting refers to it.
    """
    values, written = plain(node), str(OmegaConf.to_container(node))
    known = [field.name for field in dataclasses.fields(kind)]
    apart = [name for name in values if name not in known and (name == "trainer" or f"${{{name}" in written)]
    return _built(kind, {name: value for name, value in values.items() if name not in apart})


def plain(node: DictConfig) -> dict[str, Any]:
    """A node as JSON-able values, with interpolations resolved."""
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=True))


def _built(kind: type[Kind], values: Any) -> Kind:
    kinds: dict[str, Any] = {field.name: field.type for field in dataclasses.fields(kind)}
    if not isinstance(values, dict):
        raise InputError(f"{kind.place.rstrip('.')}={values}: is a group of settings. Set them one by one; see --cfg.")
    check_names(kind.place, values, kinds)
    groups = {name: _built(kinds[name], values[name]) for name in values if dataclasses.is_dataclass(kinds[name])}
    # A structured config converts each value to its field's type. A path with "${" in it must not pass through one.
    leaves = {name: value for name, value in values.items() if name not in groups and "${" not in str(value)}
    schema = dataclasses.make_dataclass(kind.__name__, [(name, kinds[name]) for name in leaves])
    try:
        converted = OmegaConf.to_container(OmegaConf.merge(OmegaConf.structured(schema), leaves))
    except OmegaConfBaseException as error:
        place, cause = f"{kind.place}{error.full_key or ''}", str(error).splitlines()[0]
        raise InputError(f"{place}: {cause}. See --cfg for the settings and their values.") from None
    return kind(**values | groups | cast(dict[str, Any], converted))
