"""Composing a recipe's config with Hydra, and running it once or as a sweep."""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import resources
from itertools import takewhile
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError

CONFIG_MODULE = "hmmtorch.conf"
SWEEP_FILE = "sweep.txt"
# Hydra keeps no folder, log or working directory of its own.
_QUIET_HYDRA = [
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
    "hydra.sweep.subdir=.",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
]


def main(recipe: str, argv: list[str]) -> int:
    flags = {argument for argument in argv if argument.startswith("-")}
    if flags & {"-h", "--help"}:
        print(help_text(recipe))
        return 0
    if unknown := flags - {"-m", "--multirun", "--cfg"}:
        raise InputError(f"{min(unknown)} is not an option. Recipes take key=value, --multirun, --cfg and --help.")
    from hmmtorch.recipes.overrides import quoted

    multirun = bool(flags & {"-m", "--multirun"})
    arguments = [argument for argument in argv if argument not in flags]
    if not any(argument.startswith("out=") for argument in arguments) and "--cfg" not in flags:
        arguments.append(f"out=runs/{recipe}-{time.strftime('%Y%m%d-%H%M%S')}")
    overrides = [quoted(argument, multirun) for argument in arguments]
    if "--cfg" in flags:
        from omegaconf import OmegaConf

        print(OmegaConf.to_yaml(compose(recipe, overrides), resolve=True), end="")
        return 0
    if multirun:
        out = [argument for argument in arguments if argument.startswith("out=")][-1].removeprefix("out=")
        return sweep(recipe, overrides, Path(out).expanduser())
    from hmmtorch.recipes.processes import run_recipe

    run_recipe(recipe, compose(recipe, overrides))
    return 0


def help_text(recipe: str) -> str:
    """The comment that heads the recipe's config, and the choices in each of its groups."""
    folder = resources.files(CONFIG_MODULE)
    text = (folder / f"{recipe}.yaml").read_text(encoding="utf-8")
    lines = [line[2:] for line in takewhile(lambda line: line.startswith("#"), text.splitlines())]
    lines = [f"usage: hmmtorch {recipe} [key=value ...] [--multirun] [--cfg]", "", *lines, "", "groups:"]
    for inherited in re.findall(r"^  - ([a-z]+)$", text, re.MULTILINE):
        text += (folder / f"{inherited}.yaml").read_text(encoding="utf-8")
    for group in re.findall(r"^  - (?:optional )?([\w/]+): ", text, re.MULTILINE):
        if (folder / group).is_dir():
            names = sorted(file.name.removesuffix(".yaml") for file in (folder / group).iterdir() if file.is_file())
            lines.append(f"  {group}={'|'.join(names)}")
    return "\n".join([*lines, "", "--cfg prints every setting with its value. --multirun sweeps over key=a,b,c."])


def compose(recipe: str, overrides: list[str]) -> Any:
    """The recipe's config, as a test or a script can pass to its `run`."""
    import hydra
    from omegaconf import OmegaConf

    with _hydra_errors(), hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        config = hydra.compose(recipe, overrides)
        OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return config


def sweep(recipe: str, overrides: list[str], out: Path) -> int:
    """Run every combination through Hydra's launcher, each in a folder under `out`, and summarise them."""
    import hydra
    from hydra.core.global_hydra import GlobalHydra

    from hmmtorch.formats.atomic import write_text
    from hmmtorch.recipes.overrides import literal, swept_keys

    signature = (
        "\n".join([recipe, *sorted(o for o in overrides if not o.startswith(("hydra", "out=", "trainer")))]) + "\n"
    )
    marker = out / SWEEP_FILE
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        earlier = marker.read_text(encoding="utf-8", errors="replace") if marker.is_file() else None
        if earlier != signature and (earlier is None or any(out.glob("*/*"))):
            raise InputError(f"out={out}: holds other files or another sweep. Choose a new folder.")
    write_text(marker, signature)
    with _hydra_errors(), hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        launcher: Any = GlobalHydra.instance().hydra
        job = partial(_run_job, recipe, swept_keys(overrides), out)
        batches = launcher.multirun(recipe, job, [*overrides, *_QUIET_HYDRA, f"hydra.sweep.dir={literal(str(out))}"])
    jobs = [result.return_value for batch in batches for result in batch]
    if finished := [(label, folder) for label, folder, error in jobs if error is None]:
        from hmmtorch.report.sweep import summarize_sweep

        print(summarize_sweep(out, finished))
        print(f"The table and its plot are in {out / 'summary.html'}.")
    for label, _, error in jobs:
        if error is not None:
            print(f"hmmtorch {recipe}: {label} failed: {error}", file=sys.stderr)
    return int(len(finished) < len(jobs))


def _run_job(recipe: str, keys: list[str], out: Path, config: Any) -> tuple[str, Path, str | None]:
    from hydra.core.hydra_config import HydraConfig

    from hmmtorch.recipes.overrides import escaped
    from hmmtorch.recipes.processes import run_recipe

    job = HydraConfig.get()
    label = ",".join(o.replace('"', "") for o in job.overrides.task if o.partition("=")[0] in keys) or recipe
    folder = out / f"{job.job.num}_{re.sub(r'[^0-9A-Za-z=,._-]+', '_', label)[-100:]}"
    config.out = escaped(str(folder))
    print(f"[{job.job.num}] {label}", file=sys.stderr)
    try:
        run_recipe(recipe, config)
    except InputError as error:
        return label, folder, str(error)
    return label, folder, None


@contextmanager
def _hydra_errors() -> Iterator[None]:
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = " ".join(str(error).split("Config search path")[0].split("full_key")[0].split("To append")[0].split())
        raise InputError(f"{cause.rstrip('.')}. --help lists the groups, and --cfg every setting.") from None
