"""Which recordings `hmmtorch features` was given, and where the features of each are to go."""

import argparse
import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import find_audio
from hmmtorch.formats.folders import find_file
from hmmtorch.htk.formats.script import ScriptEntry, read_htk_script

SCRIPT_SUFFIXES = (".scp", ".lst", ".list", ".txt")


@dataclass(frozen=True)
class Job:
    """`segment` is the first and the last sample of the source that are meant."""

    source: Path
    target: Path
    segment: tuple[int, int] | None = None


def find_jobs(options: argparse.Namespace) -> list[Job]:
    jobs = [job for script in options.script for job in script_jobs(script, options)]
    for path in options.inputs:
        if path.is_dir():
            jobs += [Job(file, target_for(file.relative_to(path), options)) for file in find_audio(path)]
        elif path.suffix.lower() in SCRIPT_SUFFIXES:
            jobs += script_jobs(path, options)
        elif path.exists():
            jobs.append(Job(path, target_for(Path(path.name), options)))
        else:
            raise InputError(f"{path}: does not exist. Name recordings here, and where features go with --out.")
    if not jobs:
        raise InputError(
            f"{[*options.inputs, *options.script][0]}: holds no audio. Give audio files, or a folder with some."
        )
    by_target: dict[str, Job] = {}
    for job in jobs:
        earlier = by_target.setdefault(os.path.realpath(job.target), job)
        if earlier != job:
            raise InputError(
                f"{earlier.source} and {job.source} would both be written to {job.target}. Rename one, name the "
                "folder that holds both, or give each its own target in a script."
            )
    return list(by_target.values())


def script_jobs(script: Path, options: argparse.Namespace) -> list[Job]:
    """A line holds a source and its target, or only a source."""
    lines: dict[int, list[ScriptEntry]] = defaultdict(list)
    for entry in read_htk_script(script, options.encoding):
        lines[entry.line].append(entry)
    jobs = []
    for number, (source, *targets) in lines.items():
        if len(targets) > 1 or (targets and targets[0].segment):
            raise InputError(
                f"{script}, line {number}: is not a source, or a source and its target. Put a path with spaces in "
                "quotes. Joining files with + is not supported."
            )
        path = find_file(source.path, [Path(), script.parent]) or Path(source.path)
        if targets:
            target = Path(str(targets[0]).replace("\\", "/"))
            target = (options.out or Path()) / target
        else:
            target = target_for(Path(Path((source.alias or source.path).replace("\\", "/")).name), options)
        jobs.append(Job(path, target, source.segment))
    return jobs


def target_for(name: Path, options: argparse.Namespace) -> Path:
    if options.out is None:
        raise InputError(f"there is no place for the features of {name}. Name a folder with --out.")
    return Path(options.out, name.parent, f"{name.stem}.{options.format or 'htk'}")
