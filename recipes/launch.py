"""Composing a recipe's config with Hydra, and running it once or as a sweep."""

import argparse
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

from hmmtorch.errors import InputError
from hmmtorch.settings import CONFIG_PACKAGE, preset_names


class _Flags(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See --help.")


def main(recipe: str, argv: list[str]) -> int:
    parser = _Flags(add_help=False, allow_abbrev=False)
    for names in ("--help", "-h"), ("--multirun", "-m"), ("--cfg",):
        parser.add_argument(*names, action="store_true")
    parser.add_argument("--config-dir", "-cd", type=lambda path: Path(path).expanduser().absolute())
    parser.add_argument("--config-name", "-cn")
    flags, arguments = parser.parse_known_args(argv)
    if flags.help:
        print(help_text(recipe))
        return 0
    if unknown := [argument for argument in arguments if argument.startswith("-")]:
        raise InputError(f"{unknown[0]} is not an option. Recipes take key=value, and the options that --help lists.")
    from omegaconf import OmegaConf

    from .overrides import escaped, given_keys, quoted

    overrides = [quoted(argument, flags.multirun) for argument in arguments]
    new_out = f"runs/{recipe}-{time.strftime('%Y%m%d-%H%M%S')}"
    if flags.multirun and not flags.cfg:
        from .sweep import sweep

        out = [new_out, *(argument.removeprefix("out=") for argument in arguments if argument.startswith("out="))][-1]
        with _hydra(flags.config_dir, flags.config_name) as search_path:
            return sweep(recipe, flags.config_name or recipe, overrides + search_path, Path(out).expanduser())
    config, own_keys = _composed(recipe, overrides, flags.config_dir, flags.config_name)
    if flags.cfg:
        print(OmegaConf.to_yaml(config, resolve=True), end="")
        return 0
    from .processes import run_recipe

    if config.get("out") is None:
        config.out = escaped(new_out)
    run_recipe(recipe, config, dict.fromkeys(own_keys, False) | dict.fromkeys(given_keys(overrides), True))
    return 0


def help_text(recipe: str) -> str:
    """The comment that heads the recipe's config, and the choices in each of its groups."""
    folder = resources.files(CONFIG_PACKAGE)
    text = (folder / f"{recipe}.yaml").read_text(encoding="utf-8")
    lines = [line[2:] for line in takewhile(lambda line: line.startswith("#"), text.splitlines())]
    usage = f"usage: hmmtorch {recipe} [key=value ...] [--multirun] [--cfg] [--config-dir DIR [--config-name NAME]]"
    lines = [usage, "", *lines, "", "groups:"]
    for inherited in re.findall(r"^  - ([a-z]+)$", text, re.MULTILINE):
        text += (folder / f"{inherited}.yaml").read_text(encoding="utf-8")
    groups = re.findall(r"^  - (\w+): ", text, re.MULTILINE)
    lines += [f"  {group}={'|'.join(preset_names(group))}" for group in groups]
    lines += ["", "--cfg prints every setting with its value. --multirun sweeps over key=a,b,c."]
    return "\n".join([*lines, "--config-dir adds your own config groups; --config-name starts from a file among them."])


def compose(recipe: str, overrides: list[str]) -> Any:
    """The recipe's config, as a test or a script can pass to its `run`."""
    return _composed(recipe, overrides)[0]


def _composed(
    recipe: str, overrides: list[str], config_dir: Path | None = None, config_name: str | None = None
) -> tuple[Any, list[str]]:
    """The config, and the keys that the user's own files set in it."""
    import hydra
    from omegaconf import OmegaConf, open_dict

    from .overrides import keys_in_own_files

    with _hydra(config_dir, config_name) as search_path:
        config = hydra.compose(config_name or recipe, overrides + search_path, return_hydra_config=True)
        with open_dict(config):
            own_keys = keys_in_own_files(config.pop("hydra"))
        OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return config, own_keys


@contextmanager
def _hydra(config_dir: Path | None, config_name: str | None) -> Iterator[list[str]]:
    """Initialises Hydra, and gives the override that lets it find both our configs and the user's."""
    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    from .overrides import literal

    if (config_dir or config_name) and not (config_dir and config_dir.is_dir()):
        raise InputError(f"--config-dir {config_dir or 'is missing'}: give the folder that holds your config groups.")
    initialized: Any
    if config_name:
        initialized, others = (
            hydra.initialize_config_dir(str(config_dir), version_base="1.3"),
            f"pkg://{CONFIG_PACKAGE}",
        )
    else:
        initialized, others = hydra.initialize_config_module(CONFIG_PACKAGE, version_base="1.3"), f"file://{config_dir}"
    try:
        with initialized:
            yield [f"hydra.searchpath=[{literal(others)}]"] if config_dir else []
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause = " ".join(str(error).split("Config search path")[0].split("full_key")[0].split("To append")[0].split())
        raise InputError(f"{cause.rstrip('.')}. --help lists the groups, and --cfg every setting.") from None
