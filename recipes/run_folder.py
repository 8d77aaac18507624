"""A run's folder, which never takes the place of an earlier run or of a user's files."""

import hashlib
import json
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from hmmtorch.corpora import load_corpus
from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.data.layouts import read_layout
from hmmtorch.errors import InputError, some_lines
from hmmtorch.features.cache import audio_digests
from hmmtorch.formats.atomic import check_not_read, check_writable, write_text
from hmmtorch.formats.folders import walk_files
from hmmtorch.formats.grammars.read import file_format, read_grammar
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.hub import PretrainedFiles, names_pretrained
from hmmtorch.formats.model_folder import DESCRIPTION_FILE
from hmmtorch.formats.text import unreadable
from hmmtorch.formats.transcript_list import write_transcript_list
from hmmtorch.metrics.intervals import wer_interval
from hmmtorch.metrics.scoring import Scores
from hmmtorch.metrics.script_units import RATES
from hmmtorch.models.acoustic import build_front_end
from hmmtorch.ops.checks import require_float64
from hmmtorch.settings import check_choice
from hmmtorch.text.lexicon import write_lexicon
from hmmtorch.text.unspaced import is_unspaced

from .check import GUESSED_FILE, PROBLEMS_FILE, UNKNOWN_FILE, write_counts
from .settings import ERROR_COUNTS, RecipeConfig, plain
from .trainer_options import ConfiguredTrainers, model_changing
from .unused_settings import Given, Rule, keys_of

CONFIG_FILE, METRICS_FILE, IDENTITY_FILE, LOCK_FILE = "config.yaml", "metrics.json", ".run", ".lock"
# The record of what the run wrote, by which a missing or an edited output is known.
OUTPUTS_FILE = ".outputs"
_FIRST_OUTPUTS = CONFIG_FILE, UNKNOWN_FILE, GUESSED_FILE
_OUTPUTS = (
    *_FIRST_OUTPUTS,
    *("model/*", "baseline/*", "alignments/**/*"),
    *("report.html", "hyp.txt", "errors.json", "lexicon.txt", PROBLEMS_FILE, "topologies.txt"),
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
        outputs = _json_object(self.path / OUTPUTS_FILE)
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
            write_text(self.path / PROBLEMS_FILE, "".join(f"{problem}\n" for problem in problems))
        write_transcript_list(self.path / "hyp.txt", hypotheses)
        write_text(self.path / OUTPUTS_FILE, json.dumps(_outputs(self.path)))
        write_text(self.path / METRICS_FILE, json.dumps(metrics, indent=1, ensure_ascii=False) + "\n")

    def list_problems(self, problems: Sequence[str]) -> None:
        if problems and self.writes:
            lines = some_lines(problems, _LISTED_PROBLEMS)
            print(*lines, f"{len(problems)} problem(s); going on.", sep="\n", file=sys.stderr)

    def next_steps(self, corpus: Corpus) -> list[str]:
        """The lines that end a recipe's summary."""
        paths = self.model, self.report, (corpus.test or corpus.train)[0].audio.path
        model, report, recording = (shlex.quote(str(path)) for path in paths)
        return ["", f"Report: {report}", "Try next:", f"  {command_name()} recognize {model} {recording} --json"]


def prepare(
    config: DictConfig, recipe: RecipeConfig, given: Given, rules: Iterable[Rule] = ()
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
    given.prints = trainers.trainer.is_global_zero
    if corpus.notes and given.prints:
        print(*corpus.notes, sep="\n", file=sys.stderr)
    given.check(recipe, [*recipe.rules(corpus), *rules])
    # A grammar is read later in that encoding, and a trained model's new words are spelled in that language.
    given.check_read(keys_of(recipe.data, "encoding", "language"), "where the corpus is read or split otherwise", True)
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
    identity = _identity(plain(config), corpus, named)
    with _faults_named(path):
        _check_free(path, identity)
    if not writes:
        yield RunFolder(path, writes=False)
        return
    with _faults_named(path):
        path.mkdir(parents=True, exist_ok=True)
        held = FileLock(path / LOCK_FILE).acquire(blocking=False)
    with held:
        if not RunFolder(path).metrics():
            check_not_read([path / name for name in _FIRST_OUTPUTS], [*named, config.data.get("lexicon")])
            _start(path, identity, config, corpus)
        yield RunFolder(path)


def command_name() -> str:
    return "hmmtorch" if shutil.which("hmmtorch") else f"{shlex.quote(sys.executable)} -m hmmtorch"


def error_line(title: str, name: str, metrics: Mapping[str, Any], corpus: Corpus, token: str = "word") -> list[str]:
    """The lines of a summary that give `error_metrics` and `script_metrics` of the set `name`, if it was scored."""
    lines = []
    for rate, unit in ("wer", token), *((rate, kind.name) for rate, kind in RATES.items()):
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
        recounted = scores.in_units(RATES[rate].split)
        total, interval = recounted.total, list(wer_interval(recounted.per_utterance))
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
    recorded, present = _json_object(path / OUTPUTS_FILE), _outputs(path)
    if edited := [name for name in present if recorded.get(name, present[name]) != present[name]]:
        raise InputError(
            f"{path / edited[0]}: was edited, and finishing this run would replace it. Move it, or choose a new out."
        )
    for name in present:
        check_writable(path / name)
    with _faults_named(path):
        (path / METRICS_FILE).unlink(missing_ok=True)
    write_text(path / IDENTITY_FILE, identity)
    # A resolved value with `${` in it would be read back as an interpolation.
    write_text(path / CONFIG_FILE, OmegaConf.to_yaml(config, resolve="${" not in json.dumps(plain(config))))
    if corpus.unknown_words:
        write_counts(path / UNKNOWN_FILE, corpus.unknown_words)
    if corpus.guessed:
        write_lexicon(path / GUESSED_FILE, corpus.guessed)
    write_text(path / OUTPUTS_FILE, json.dumps(_outputs(path, _FIRST_OUTPUTS)))


def _outputs(path: Path, patterns: Sequence[str] = _OUTPUTS) -> dict[str, str]:
    """Each file that a recipe writes and that is there, with a digest of its content."""
    files = (file for pattern in patterns for file in path.glob(pattern) if not file.name.startswith("."))
    return {file.relative_to(path).as_posix(): _file_digest(file) for file in files if file.is_file()}


def _json_object(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


@contextmanager
def _faults_named(out: Path) -> Iterator[None]:
    try:
        yield
    except Timeout:
        raise InputError(f"out={out}: another process is running there. Wait for it, or choose a new folder.") from None
    except OSError as error:
        raise InputError(f"out={out}: cannot be used ({error.strerror}). Choose a folder that you can write.") from None


def _identity(values: dict[str, Any], corpus: Corpus, inputs: Sequence[str]) -> str:
    """A digest of the settings, the corpus, and the other files that a run reads, which tells it from other runs."""
    changing = {key: value for key, value in values.items() if key not in ("out", "objective")}
    changing["trainer"] = model_changing(values["trainer"])
    digest = hashlib.sha256(json.dumps(changing, sort_keys=True).encode())
    files = (_content(Path(name).expanduser()) for name in (*inputs, corpus.grammar, *_source_files(values)))
    for part in *_corpus_parts(corpus), *files, *_indirect_parts(values, corpus):
        digest.update(ascii(part).encode())
    return digest.hexdigest() + "\n"


def _file_digest(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise unreadable(path, error) from None


def _corpus_parts(corpus: Corpus) -> Iterator[object]:
    for part in corpus.train, corpus.validation, corpus.test:
        yield audio_digests(part)
    for part in corpus.train, corpus.validation, corpus.test, corpus.unreadable_test:
        yield [(u.id, u.words, u.speaker, u.word_segments, u.phone_segments) for u in part]
    for lexicon in corpus.lexicon, corpus.dictionary, corpus.syllables:
        yield None if lexicon is None else lexicon.to_dict()
    yield corpus.sample_rate, sorted(corpus.unit_classes.items())


def _content(path: Path) -> object:
    """Of a file or a model. The name of a file's folder counts, since it may say what kind of sound that is."""
    for description in path / DESCRIPTION_FILE, path / "model" / DESCRIPTION_FILE:
        if description.is_file():
            # It names the weights by their content.
            return _file_digest(description)
    if (path / "config.json").is_file():
        return [_file_digest(file) for file in walk_files(path)]
    return (path.parent.name, _file_digest(path)) if path.is_file() else None


def _source_files(values: dict[str, Any]) -> Iterator[str]:
    """Those of the user's own networks, and of their own functions for the topology search."""
    search = values.get("search", {})
    named = (values.get("module") or {}).get("_target_"), *search.get("generators", ()), *search.get("objectives", ())
    for module in *(str(name).rpartition(".")[0] for name in named), *values.get("allow_import", ()):
        # What is wrong with a name is told where it is used.
        with suppress(ImportError, ValueError):
            if module.partition(".")[0] != "hmmtorch" and (spec := find_spec(module)) and spec.origin:
                yield spec.origin


def _indirect_parts(values: dict[str, Any], corpus: Corpus) -> Iterator[object]:
    """What a setting leads to, beyond any file that it names."""
    grammar, encoding = Path(values.get("decode", {}).get("grammar", "")).expanduser(), values["data"].get("encoding")
    if grammar.is_file() and file_format(grammar, encoding) == "JSGF":
        # It may import other grammars.
        network = read_grammar(grammar, encoding)
        assert isinstance(network, WordNetwork)
        yield network.words, [array.tolist() for array in network.arrays().values()]
    if (init := values.get("init")) and names_pretrained(init):
        # The hub's cache keeps each revision in a folder of that name.
        yield PretrainedFiles(init).folder.name
    if values.get("features", {}).get("kind") == "pretrained" and not init:
        yield build_front_end(values["features"], corpus.sample_rate).fingerprint()
    if values.get("align"):
        # Recordings that training cannot use are aligned too, and a transcript's other tiers are copied.
        recordings = read_layout(DataConfig.from_dict(values["data"]), corpus.lexicon.find).recordings
        trained = {u.audio.path for u in (*corpus.train, *corpus.validation, *corpus.test)}
        files = {path for each in recordings for path in (each.audio.path, each.transcript) if path} - trained
        yield [_content(file) for file in sorted(files)]
