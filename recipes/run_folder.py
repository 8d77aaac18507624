"""A run's folder, which never takes the place of an earlier run or of a user's files."""

import hashlib
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from hmmtorch.data.corpus import Corpus
from hmmtorch.decoding.intervals import wer_interval
from hmmtorch.decoding.scoring import Scores
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.transcript_list import write_transcript_list
from hmmtorch.recipes.processes import process_rank
from hmmtorch.recipes.settings import plain

CONFIG_FILE, METRICS_FILE, IDENTITY_FILE, LOCK_FILE = "config.yaml", "metrics.json", ".run", ".lock"
# Where a run happens does not change what it gives.
_PLACE_KEYS = ("out", "trainer")
_LISTED_PROBLEMS = 200


@dataclass(frozen=True)
class RunFolder:
    """Where several processes run a recipe, only the one for which `writes` is true may write."""

    path: Path
    writes: bool = True

    @property
    def model(self) -> Path:
        return self.path / "model"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    def earlier_metrics(self) -> dict[str, Any] | None:
        """The metrics, if this very run has finished before. The recipe should then return them and change nothing."""
        try:
            metrics = json.loads((self.path / METRICS_FILE).read_bytes())
        except (OSError, ValueError):
            return None
        if self.writes:
            print(f"{self.path} already holds this run, finished. Nothing was changed.")
        return metrics

    def finish(self, metrics: Mapping[str, Any], hypotheses: Mapping[str, Sequence[str]]) -> None:
        """Call last: the metrics mark the run as finished."""
        write_transcript_list(self.path / "hyp.txt", hypotheses)
        write_text(self.path / METRICS_FILE, json.dumps(metrics, indent=1, ensure_ascii=False) + "\n")

    def list_problems(self, problems: Sequence[str]) -> None:
        if problems and self.writes:
            more = [f"... and {len(problems) - _LISTED_PROBLEMS} more"] if len(problems) > _LISTED_PROBLEMS else []
            print(
                *problems[:_LISTED_PROBLEMS], *more, f"{len(problems)} problem(s); going on.", sep="\n", file=sys.stderr
            )


@contextmanager
def open_run(config: DictConfig, corpus: Corpus | None = None, inputs: Sequence[str] = ()) -> Iterator[RunFolder]:
    """`config.out`, held for this run. It must be new, empty, or from a run with the same settings and data.

    `inputs` are the other files and model folders that the result depends on.
    """
    if not config.out:
        raise InputError("out is empty. Name a folder for the run, such as out=runs/first.")
    path, values = Path(str(config.out)).expanduser(), plain(config)
    identity = _identity({key: value for key, value in values.items() if key not in _PLACE_KEYS}, corpus, inputs)
    try:
        _check_free(path, identity)
        if process_rank(config):
            yield RunFolder(path, writes=False)
            return
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / LOCK_FILE, timeout=0)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"out={path}: another process is running there. Wait for it, or choose a new folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"out={path}: cannot be used ({error.strerror}). Choose a folder that you can write."
        ) from None
    try:
        if not (path / METRICS_FILE).exists():
            write_text(path / IDENTITY_FILE, identity)
            write_text(path / CONFIG_FILE, OmegaConf.to_yaml(config, resolve=not _holds_dollar(values)))
        yield RunFolder(path)
    finally:
        lock.release()


def error_metrics(name: str, scores: Scores) -> dict[str, Any]:
    """`test_wer` and its kin, for `name` "test". Rates are in percent; the interval is a 95% bootstrap."""
    total = scores.total
    counted = ("wer", "errors", "words", "correct", "accuracy", "substitutions", "deletions", "insertions")
    metrics = {f"{name}_{key}": getattr(total, key) for key in counted}
    return metrics | {f"{name}_wer_interval": list(wer_interval(scores.per_utterance))}


def _check_free(path: Path, identity: str) -> None:
    names = {child.name for child in path.iterdir() if ".partial" not in child.name} if path.exists() else set()
    names.discard(LOCK_FILE)
    if names and IDENTITY_FILE not in names:
        raise InputError(f"out={path}: holds files that are not a run's. Choose a new or empty folder.")
    # A run that stopped before it made anything leaves nothing to protect.
    if names - {IDENTITY_FILE, CONFIG_FILE} and (path / IDENTITY_FILE).read_bytes() != identity.encode():
        raise InputError(
            f"out={path}: holds a run with other settings or data. Choose a new folder, or delete that one."
        )


def _identity(values: dict[str, Any], corpus: Corpus | None, inputs: Sequence[str]) -> str:
    from hmmtorch.training.feature_cache import audio_digests

    digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode())
    if corpus is not None:
        for part in corpus.train, corpus.validation, corpus.test:
            digest.update(repr([audio_digests(part), [(u.id, u.words, u.speaker) for u in part]]).encode())
        digest.update(repr(corpus.lexicon.to_dict()).encode())
    for name in inputs:
        for file in Path(name), Path(name, "model.json"), Path(name, "model", "model.json"):
            if file.is_file():
                digest.update(file.read_bytes())
    return digest.hexdigest() + "\n"


def _holds_dollar(values: dict[str, Any]) -> bool:
    """A resolved value with `${` in it would be read back as an interpolation."""
    return "${" in json.dumps(values)
