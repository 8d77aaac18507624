"""Composing a recipe's config with Hydra, and running it once or as a sweep."""

import argparse
import json
import math
import re
import shutil
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.settings import CONFIG_PACKAGE

from .console import complain
from .hydra_private import is_sweep, multirun
from .overrides import escaped, key_of, keys_in_users_files, literal, quoted

SWEEP_FILE, JOBS_FOLDER = "sweep.txt", ".jobs"
# Hydra keeps no folder, log or working directory of its own.
_QUIET_HYDRA = ["hydra.output_subdir=null", "hydra.job.chdir=false", "hydra.sweep.subdir=."]
_QUIET_HYDRA += ["hydra/job_logging=none", "hydra/hydra_logging=none"]


class _Flags(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See --help.")


def main(recipe: str, argv: list[str]) -> int:
    parser = _Flags(add_help=False, allow_abbrev=False)
    for names in ("--multirun", "-m"), ("--cfg",):
        parser.add_argument(*names, action="store_true")
    parser.add_argument("--config-dir", "-cd", type=lambda path: Path(path).expanduser().absolute())
    parser.add_argument("--config-name", "-cn")
    flags, arguments = parser.parse_known_args(argv)
    if unknown := [argument for argument in arguments if argument.startswith("-")]:
        raise InputError(f"{unknown[0]} is not an option. Recipes take key=value, and the options that --help lists.")
    overrides = [quoted(argument, flags.multirun) for argument in arguments]
    new_out = f"runs/{recipe}-{time.strftime('%Y%m%d-%H%M%S')}"
    if flags.multirun and not flags.cfg:
        out = [new_out, *(argument.removeprefix("out=") for argument in arguments if argument.startswith("out="))][-1]
        with _hydra(flags.config_dir, flags.config_name) as search_path:
            return _sweep(recipe, flags.config_name or recipe, overrides + search_path, Path(out).expanduser())
    config, file_keys = _composed(recipe, overrides, flags.config_dir, flags.config_name)
    if flags.cfg:
        print(OmegaConf.to_yaml(config, resolve=True), end="")
        return 0
    # This loads torch and Lightning, which `--cfg` and a mistyped override should not wait for.
    from .processes import run_recipe

    if config.get("out") is None:
        config.out = escaped(new_out)
    run_recipe(recipe, config, dict.fromkeys(file_keys, False) | dict.fromkeys(map(key_of, overrides), True))
    return 0


def compose(recipe: str, overrides: list[str]) -> Any:
    """The recipe's config, as a test or a script can pass to its `run`."""
    return _composed(recipe, overrides)[0]


def _composed(
    recipe: str, overrides: list[str], config_dir: Path | None = None, config_name: str | None = None
) -> tuple[Any, list[str]]:
    """The config, and the keys that the user's own files set in it."""
    with _hydra(config_dir, config_name) as search_path:
        config = hydra.compose(config_name or recipe, overrides + search_path, return_hydra_config=True)
        with open_dict(config):
            file_keys = keys_in_users_files(config.pop("hydra"))
        OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return config, file_keys


@contextmanager
def _hydra(config_dir: Path | None, config_name: str | None) -> Iterator[list[str]]:
    """Initialises Hydra, and gives the override that lets it find both our configs and the user's."""
    if (config_dir or config_name) and not (config_dir and config_dir.is_dir()):
        raise InputError(f"--config-dir {config_dir or 'is missing'}: give the folder that holds your config groups.")
    initialized: Any
    if config_name:
        initialized = hydra.initialize_config_dir(str(config_dir), version_base="1.3")
    else:
        initialized = hydra.initialize_config_module(CONFIG_PACKAGE, version_base="1.3")
    others = f"pkg://{CONFIG_PACKAGE}" if config_name else f"file://{config_dir}"
    try:
        with initialized:
            yield [f"hydra.searchpath=[{literal(others)}]"] if config_dir else []
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause = " ".join(str(error).split("Config search path")[0].split("full_key")[0].split("To append")[0].split())
        raise InputError(f"{cause.rstrip('.')}. --help lists the groups, and --cfg every setting.") from None


def _sweep(recipe: str, config_name: str, overrides: list[str], out: Path) -> int:
    """Run every job under `out`, and return 1 if any failed. Hydra must be initialised."""
    from hmmtorch.report.sweep import SweepJob, summarize_sweep

    compared = sorted(o for o in overrides if not o.lstrip("+").startswith(("hydra", "out=", "trainer")))
    signature, marker = "\n".join([recipe, *compared]) + "\n", out / SWEEP_FILE
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        earlier = marker.read_text(encoding="utf-8", errors="replace") if marker.is_file() else None
        if earlier != signature and (earlier is None or any(out.glob("[!.]*/*"))):
            raise InputError(f"out={out}: holds other files or another sweep. Choose a new folder.")
    write_text(marker, signature)
    shutil.rmtree(out / JOBS_FOLDER, ignore_errors=True)
    job = partial(_run_job, recipe, [key_of(override) for override in overrides if not is_sweep(override)], out)
    try:
        multirun(config_name, job, [*overrides, *_QUIET_HYDRA, f"hydra.sweep.dir={literal(str(out))}"])
    except ValueError as error:
        raise InputError(f"hydra.sweeper: {error}") from None
    files = sorted((out / JOBS_FOLDER).glob("*.json"), key=lambda file: int(file.stem))
    jobs = [SweepJob(**json.loads(file.read_bytes())) for file in files]
    print(summarize_sweep(out, jobs))
    print(f"The table and its plot are in {out / 'summary.html'}.")
    for failed in jobs:
        if failed.error is not None:
            complain(recipe, f"{failed.label} failed: {failed.error}")
    return int(any(job.error is not None for job in jobs))


def is_maximized(objective: str, direction: str) -> bool:
    """Whether the best job has the highest `objective`. A sweeper's own `direction` decides, if it has one."""
    if direction:
        return direction.lower().endswith("maximize")
    return objective.endswith(("correct", "accuracy", "area", "figure_of_merit"))


def _run_job(recipe: str, fixed: list[str], out: Path, config: DictConfig) -> float:
    """The metric that `objective` names. A sweeper keeps only that, so the rest goes in a file."""
    from .processes import run_recipe
    from .run_folder import RunFolder

    launched = HydraConfig.get()
    number, overrides = launched.job.num, launched.overrides.task
    varied = {key_of(o): o.partition("=")[2].replace('"', "") for o in overrides if key_of(o) not in fixed}
    label = ",".join(f"{key}={value}" for key, value in varied.items()) or recipe
    folder = out / f"{number}_{re.sub(r'[^0-9A-Za-z=,._-]+', '_', label)[-100:]}"
    config.out = escaped(str(folder))
    print(f"[{number}] {label}", file=sys.stderr)
    maximized = is_maximized(config.objective, str(launched.sweeper.get("direction", "")))
    given = dict.fromkeys([*keys_in_users_files(launched), *map(key_of, overrides)], False)
    # Optuna gives up at a NaN, so a job without a result gets the worst that there is.
    error, worst = None, -math.inf if maximized else math.inf
    try:
        if not run_recipe(recipe, config, given):
            return worst
    except InputError as fault:
        error = str(fault)
    except Exception as fault:
        write_text(trace := out / f"{number}_traceback.txt", traceback.format_exc())
        error = f"{type(fault).__name__}: {' '.join(str(fault).split())[-300:]} (see {trace})"
    value = None if error else RunFolder(folder).metrics().get(config.objective)
    outcome = {"settings": varied, "folder": str(folder), "error": error, "objective": config.objective, "value": value}
    write_text(out / JOBS_FOLDER / f"{number}.json", json.dumps(outcome | {"maximized": maximized}))
    return worst if value is None else float(value)
