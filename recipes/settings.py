"""From a Hydra config to the `Settings` that the package takes."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.settings import Settings, check_names, setting

from .unused_settings import Rule

Kind = TypeVar("Kind", bound=Settings)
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

    def rules(self, corpus: Corpus) -> Iterable[Rule]:
        """When the recipe's own keys have a part in a run."""
        return ()


def settings(kind: type[Kind], node: DictConfig) -> Kind:
    """A `kind` with the node's values. An unknown key or a value of the wrong type is refused by name.

    `trainer` is left to Lightning. A key of the user's own is allowed where another setting refers to it.
    """
    values, written = plain(node), str(OmegaConf.to_container(node))
    known = [field.name for field in dataclasses.fields(kind)]
    own = [name for name in values if name not in known and (name == "trainer" or f"${{{name}" in written)]
    return _built(kind, {name: value for name, value in values.items() if name not in own})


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
