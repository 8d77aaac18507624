"""From nodes of a Hydra config to the dataclasses that the package takes."""

from typing import Any, TypeVar, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.errors import InputError

Settings = TypeVar("Settings")


def settings(kind: type[Settings], node: DictConfig | dict[str, Any]) -> Settings:
    """A `kind` with the node's values. An unknown key or a value of the wrong type is refused by name."""
    place = f"{node._key()}." if isinstance(node, DictConfig) and node._key() else ""
    try:
        schema = OmegaConf.structured(kind, flags={"readonly": False})
        for child in (schema, *(schema._get_node(key) for key in schema)):
            OmegaConf.set_readonly(child, False)
        merged = OmegaConf.merge(schema, node)
        # Through the parent, an interpolation can reach keys outside the node.
        merged._set_parent(node._get_parent() if isinstance(node, DictConfig) else None)
        return cast(Settings, OmegaConf.to_object(merged))
    except OmegaConfBaseException as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{place}{error.full_key or ''}: {cause}. See --cfg for the settings and their values."
        ) from None


def plain(node: DictConfig) -> dict[str, Any]:
    """A node as JSON-able values, with interpolations resolved."""
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=True))
