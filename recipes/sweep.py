"""A sweep: Hydra's sweeper and launcher run each job in a folder of its own, and the results end in a summary."""

import json
import math
import re
import shutil
import sys
import traceback
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text

from .overrides import escaped, fixed_keys, given_keys, keys_in_own_files, literal

SWEEP_FILE, JOBS_FOLDER = "sweep.txt", ".jobs"
# Hydra keeps no folder, log or working directory of its own.
_QUIET_HYDRA = ["hydra.output_subdir=null", "hydra.job.chdir=false", "hydra.sweep.subdir=."]
_QUIET_HYDRA += ["hydra/job_logging=none", "hydra/hydra_logging=none"]


def sweep(recipe: str, config_name: str, overrides: list[str], out: Path) -> int:
    """Run every job under `out`, and return 1 if any failed. Hydra must be initialised."""
    from hmmtorch.report.sweep import Job, summarize_sweep

    compared = sorted(o for o in overrides if not o.lstrip("+").startswith(("hydra", "out=", "trainer")))
    signature, marker = "\n".join([recipe, *compared]) + "\n", out / SWEEP_FILE
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        earlier = marker.read_text(encoding="utf-8", errors="replace") if marker.is_file() else None
        if earlier != signature and (earlier is None or any(out.glob("[!.]*/*"))):
            raise InputError(f"out={out}: holds other files or another sweep. Choose a new folder.")
    write_text(marker, signature)
    shutil.rmtree(out / JOBS_FOLDER, ignore_errors=True)
    hydra: Any = GlobalHydra.instance().hydra
    job = partial(_run_job, recipe, fixed_keys(overrides), out)
    try:
        hydra.multirun(config_name, job, [*overrides, *_QUIET_HYDRA, f"hydra.sweep.dir={literal(str(out))}"])
    except ValueError as error:
        raise InputError(f"hydra.sweeper: {error}") from None
    files = sorted((out / JOBS_FOLDER).glob("*.json"), key=lambda file: int(file.stem))
    jobs = [Job(**json.loads(file.read_bytes())) for file in files]
    print(summarize_sweep(out, jobs))
    print(f"The table and its plot are in {out / 'summary.html'}.")
    for failed in jobs:
        if failed.error is not None:
            print(f"hmmtorch {recipe}: {failed.label} failed: {failed.error}", file=sys.stderr)
    return int(any(job.error is not None for job in jobs))


def _run_job(recipe: str, fixed: list[str], out: Path, config: DictConfig) -> float:
    """The metric that `objective` names. A sweeper keeps only that, so the rest goes in a file."""
    from .processes import run_recipe
    from .run_folder import RunFolder

    hydra = HydraConfig.get()
    number, overrides = hydra.job.num, hydra.overrides.task
    label = ",".join(o.replace('"', "").lstrip("+") for o in overrides if given_keys([o])[0] not in fixed) or recipe
    folder = out / f"{number}_{re.sub(r'[^0-9A-Za-z=,._-]+', '_', label)[-100:]}"
    config.out = escaped(str(folder))
    print(f"[{number}] {label}", file=sys.stderr)
    direction = str(hydra.sweeper.get("direction", "")).lower()
    maximized = (
        direction.endswith("maximize") if direction else config.objective.endswith(("correct", "accuracy", "area"))
    )
    # Optuna gives up at a NaN, so a job without a result gets the worst that there is.
    error, worst = None, -math.inf if maximized else math.inf
    try:
        if not run_recipe(recipe, config, dict.fromkeys([*keys_in_own_files(hydra), *given_keys(overrides)], False)):
            return worst
    except InputError as fault:
        error = str(fault)
    except Exception as fault:
        write_text(trace := out / f"{number}_traceback.txt", traceback.format_exc())
        error = f"{type(fault).__name__}: {' '.join(str(fault).split())[-300:]} (see {trace})"
    value = None if error else RunFolder(folder).metrics().get(config.objective)
    outcome = {"label": label, "folder": str(folder), "error": error, "objective": config.objective, "value": value}
    write_text(out / JOBS_FOLDER / f"{number}.json", json.dumps(outcome | {"maximized": maximized}))
    return worst if value is None else float(value)
