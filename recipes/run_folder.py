"""A run's folder, which never takes the place of an earlier run or of a user's files."""

import json
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from hmmtorch.corpora import load_corpus
from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import check_not_read, check_writable, write_text
from hmmtorch.formats.transcript_list import write_transcript_list
from hmmtorch.metrics.intervals import wer_interval
from hmmtorch.metrics.scoring import Scores
from hmmtorch.metrics.script_units import RATES
from hmmtorch.ops.checks import require_float64
from hmmtorch.settings import check_choice
from hmmtorch.text.unspaced import is_unspaced

from .run_identity import file_digest, run_identity
from .settings import ERROR_COUNTS, RecipeConfig, plain
from .trainer_options import ConfiguredTrainers
from .unused_settings import Given, Rule, check_given
from .word_lists import GUESSED_FILE, UNKNOWN_FILE, write_unknown_words

CONFIG_FILE, METRICS_FILE, IDENTITY_FILE, LOCK_FILE = "config.yaml", "metrics.json", ".run", ".lock"
# The record of what the run wrote, by which a missing or an edited output is known.
OUTPUTS_FILE = ".outputs"
_FIRST_OUTPUTS = CONFIG_FILE, UNKNOWN_FILE, GUESSED_FILE
_OUTPUTS = (
    *_FIRST_OUTPUTS,
    *("model/*", "baseline/*", "alignments/**/*"),
    *("report.html", "hyp.txt", "errors.json", "lexicon.txt", "problems.txt", "topologies.txt"),
)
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

    def metrics(self) -> dict[str, Any]:
        """Empty unless the run has finished, and all that it wrote is still there."""
        # The metrics are read last, since they are the first to go when another process starts the run again.
        outputs = _recorded_outputs(self.path)
        is_whole = outputs and all((self.path / name).is_file() for name in outputs)
        return _json_object(self.path / METRICS_FILE) if is_whole else {}

    def earlier_metrics(self) -> dict[str, Any]:
        """The metrics, if this very run has finished before. The recipe should then return them and change nothing."""
        if (metrics := self.metrics()) and self.writes:
            print(f"{self.path} already holds this run, finished. Nothing was changed.")
        return metrics

    def finish(
        self, metrics: Mapping[str, Any], hypotheses: Mapping[str, Sequence[str]], problems: Sequence[str]
    ) -> None:
        """Call last: the metrics mark the run as finished."""
        if problems:
            write_text(self.path / "problems.txt", "".join(f"{problem}\n" for problem in problems))
        write_transcript_list(self.path / "hyp.txt", hypotheses)
        write_text(self.path / OUTPUTS_FILE, json.dumps(_outputs(self.path)))
        write_text(self.path / METRICS_FILE, json.dumps(metrics, indent=1, ensure_ascii=False) + "\n")

    def list_problems(self, problems: Sequence[str]) -> None:
        if problems and self.writes:
            more = [f"... and {len(problems) - _LISTED_PROBLEMS} more"] if len(problems) > _LISTED_PROBLEMS else []
            print(
                *problems[:_LISTED_PROBLEMS], *more, f"{len(problems)} problem(s); going on.", sep="\n", file=sys.stderr
            )

    def next_steps(self, corpus: Corpus) -> list[str]:
        """The lines that end a recipe's summary."""
        paths = self.model, self.report, (corpus.test or corpus.train)[0].audio.path
        model, report, recording = (shlex.quote(str(path)) for path in paths)
        return ["", f"Report: {report}", "Try next:", f"  {command_name()} recognize {model} {recording} --json"]


def prepare(
    config: DictConfig, recipe: RecipeConfig, given: Given | None, rules: Iterable[Rule] = ()
) -> tuple[ConfiguredTrainers, Corpus]:
    """What every recipe starts with: joining any other processes, loading the corpus, and checking the settings.

    `rules` are any that the recipe's settings alone do not decide.
    """
    check_choice("objective", recipe.objective, recipe.objectives())
    trainers = ConfiguredTrainers(config)
    device, model = trainers.trainer.strategy.root_device, getattr(recipe, "model", None)
    if hasattr(recipe, "fine_tuning"):
        require_float64(device, "a verifier")
    if model and (model.lda_dimension or model.fmllr):
        require_float64(device, "LDA or speaker adaptation")
    trainers.trainer.strategy.setup_environment()
    trainers.show_progress()
    corpus = load_corpus(recipe.data)
    if corpus.notes and trainers.trainer.is_global_zero:
        print(*corpus.notes, sep="\n", file=sys.stderr)
    check_given(recipe, [*recipe.rules(corpus), *rules], given or {}, trainers.trainer.is_global_zero)
    return trainers, corpus


@contextmanager
def open_run(
    config: DictConfig, corpus: Corpus, inputs: Sequence[str | None], writes: bool = True
) -> Iterator[RunFolder]:
    """`config.out`, held for this run. It must be new, empty, or from a run with the same settings and data.

    `inputs` are the other files and model folders that the result depends on. Only the first process `writes`.
    """
    if not config.out:
        raise InputError("out is empty. Name a folder for the run, such as out=runs/first.")
    path, named = Path(str(config.out)).expanduser(), [name for name in inputs if name]
    identity = run_identity(plain(config), corpus, named)
    try:
        _check_free(path, identity)
        if not writes:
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
        if not RunFolder(path).metrics():
            check_not_read([path / name for name in _FIRST_OUTPUTS], [*named, config.data.get("lexicon")])
            _start(path, identity, config, corpus)
        yield RunFolder(path)
    finally:
        lock.release()


def command_name() -> str:
    return "hmmtorch" if shutil.which("hmmtorch") else f"{shlex.quote(sys.executable)} -m hmmtorch"


def error_line(title: str, name: str, metrics: Mapping[str, Any], corpus: Corpus, token: str = "word") -> list[str]:
    """The lines of a summary that give `error_metrics` and `script_metrics` of the set `name`, if it was scored."""
    lines = []
    for rate, unit in ("wer", token), *((rate, own.name) for rate, own in RATES.items()):
        if (value := metrics.get(f"{name}_{rate}")) is not None:
            keys = ("errors", "words") if rate == "wer" else (f"{rate}_errors", f"{rate}_tokens")
            errors, tokens, (low, high) = (metrics[f"{name}_{key}"] for key in (*keys, f"{rate}_interval"))
            counts = f"({errors} errors in {tokens} {unit}s; 95% interval {low:.1f} to {high:.1f})"
            lines.append(f"{corpus.titled(f'{title} {unit} error rate')}: {value:.2f}% {counts}")
    return lines


def error_metrics(name: str, scores: Scores) -> dict[str, Any]:
    """`test_wer` and its kin, for `name` "test". Rates are in percent; the interval is a 95% bootstrap."""
    total = scores.total
    metrics = {f"{name}_{key}": getattr(total, key) for key in ERROR_COUNTS}
    return metrics | {f"{name}_wer_interval": list(wer_interval(scores.per_utterance))}


def script_metrics(name: str, scores: Scores | None, corpus: Corpus) -> dict[str, Any]:
    """`test_cer` and its kin, for words in a script without spaces; in Mandarin `test_ser` and `test_tonal_ser` too."""
    if scores is None or not is_unspaced(ref for pairs in scores.alignments.values() for ref, _ in pairs if ref):
        return {}
    metrics: dict[str, Any] = {}
    for rate in RATES if corpus.syllables is not None else ["cer"]:
        own = scores.in_units(RATES[rate].split)
        total, interval = own.total, list(wer_interval(own.per_utterance))
        figures = {"": total.wer, "_errors": total.errors, "_tokens": total.words, "_interval": interval}
        metrics |= {f"{name}_{rate}{key}": value for key, value in figures.items()}
    return metrics


def _check_free(path: Path, identity: str) -> None:
    names = {child.name for child in path.iterdir() if ".partial" not in child.name} if path.exists() else set()
    names.discard(LOCK_FILE)
    if names and IDENTITY_FILE not in names:
        raise InputError(f"out={path}: holds files that are not a run's. Choose a new or empty folder.")
    # A run that stopped before it made anything leaves nothing to protect.
    has_results = names - {IDENTITY_FILE, OUTPUTS_FILE, *_FIRST_OUTPUTS}
    if has_results and (path / IDENTITY_FILE).read_bytes() != identity.encode():
        raise InputError(
            f"out={path}: holds a run with other settings or data. Choose a new folder, or delete that one."
        )


def _start(path: Path, identity: str, config: DictConfig, corpus: Corpus) -> None:
    """Begin the run, resume it, or finish it again if some of its outputs are missing."""
    recorded, present = _recorded_outputs(path), _outputs(path)
    if edited := [name for name in present if recorded.get(name, present[name]) != present[name]]:
        raise InputError(
            f"{path / edited[0]}: was edited, and finishing this run would replace it. Move it, or choose a new out."
        )
    for name in present:
        check_writable(path / name)
    try:
        (path / METRICS_FILE).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"out={path}: cannot be used ({error.strerror}). Choose a folder that you can write."
        ) from None
    write_text(path / IDENTITY_FILE, identity)
    write_text(path / CONFIG_FILE, OmegaConf.to_yaml(config, resolve=not _holds_dollar(plain(config))))
    write_unknown_words(path, corpus)
    write_text(path / OUTPUTS_FILE, json.dumps(_outputs(path, _FIRST_OUTPUTS)))


def _outputs(path: Path, patterns: Sequence[str] = _OUTPUTS) -> dict[str, str]:
    """Each file that a recipe writes and that is there, with a digest of its content."""
    files = (file for pattern in patterns for file in path.glob(pattern) if not file.name.startswith("."))
    return {file.relative_to(path).as_posix(): file_digest(file) for file in files if file.is_file()}


def _recorded_outputs(path: Path) -> dict[str, str]:
    return _json_object(path / OUTPUTS_FILE)


def _json_object(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


def _holds_dollar(values: dict[str, Any]) -> bool:
    """A resolved value with `${` in it would be read back as an interpolation."""
    return "${" in json.dumps(values)
