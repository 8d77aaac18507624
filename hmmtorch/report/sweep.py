"""One table and one plot for all the runs of a sweep."""

import json
import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hmmtorch.errors import InputError, printable
from hmmtorch.formats.atomic import write_bytes, write_text
from hmmtorch.formats.table import write_table
from hmmtorch.formats.text import read_text
from hmmtorch.metrics.intervals import paired_interval
from hmmtorch.metrics.scoring import ErrorCounts, Scores
from hmmtorch.report.page import Report, cell_text
from hmmtorch.report.style import line_style, new_figure, render

# Runs that differ in these, or in a setting under data, are drawn and ranked apart.
PANEL_SETTINGS = ("data", "experiment", "model")
# Each follows "test_" in the metrics, or "validation_" where no run scored a test set.
SCORES = {
    "wer": "{rate} %",
    "wer_interval": "95% interval",
    "errors": "Errors",
    "words": "{tokens}",
    "correct": "%Corr",
    "accuracy": "%Acc",
    "cer": "CER %",
    "ser": "Syllable errors %",
}
OTHER_COLUMNS = {"validation_wer": "Validation {rate} %", "eer": "Verifier's EER %", "eer_interval": "95% interval"}
ERRORS_FILE = "errors.json"


class SweepJob(NamedTuple):
    """A job's `settings` are the overrides that the sweep varies. One that failed has an `error`.

    `value` is that of the metric `objective`, which is best when lowest unless it is `maximized`.
    """

    settings: dict[str, str]
    folder: str | os.PathLike[str]
    error: str | None = None
    objective: str = ""
    value: float | None = None
    maximized: bool = False

    @property
    def label(self) -> str:
        return ",".join(f"{key}={value}" for key, value in self.settings.items()) or "the only job"


@dataclass
class Run:
    """`settings` are the overrides that differ between runs. A run without a result has no `metrics`.

    `counts` are each scored utterance's, where the run wrote them.
    """

    settings: dict[str, str]
    metrics: dict[str, Any]
    error: str | None = None
    counts: dict[str, ErrorCounts] = field(default_factory=dict)

    def label(self, keys: Sequence[str]) -> str:
        return ", ".join(f"{key}={self.settings[key]}" for key in keys if key in self.settings)

    def curve(self, key: str) -> list[tuple[int, float]]:
        rows = enumerate(self.metrics.get("history") or [], 1)
        return [(number, row[key]) for number, row in rows if row.get(key) is not None]


def summarize_sweep(folder: str | os.PathLike[str], jobs: Sequence[SweepJob]) -> str:
    """Writes summary.md, .csv, .html and .png into `folder`, and returns the table and the best job as text.

    Rows are grouped by data and model, best result first. A run that left no metrics is listed as failed.
    """
    if not jobs:
        raise InputError(f"{folder}: there are no runs to summarise.")
    results, best = [_read_run(job) for job in jobs], _best_job(jobs)
    apart, compared = _split_settings(results)
    keys, panels = apart + compared, [run.label(apart) for run in results]
    scored = _scored_set(results)
    ranked = sorted(
        results, key=lambda run: (panels.index(run.label(apart)), run.metrics.get(f"{scored}_wer", math.inf))
    )
    titles = {f"{scored}_{key}": title for key, title in SCORES.items()} | OTHER_COLUMNS
    columns = [key for key in titles if key == f"{scored}_wer" or any(key in run.metrics for run in results)]
    header = [*keys, *(titles[column].format(**_token_names(results)) for column in columns)]
    rows = [[*(run.settings.get(key, "") for key in keys), *_cells(run, columns)] for run in ranked]
    changes = ["", *(_change(a, b) if a.label(apart) == b.label(apart) else "" for a, b in pairwise(ranked))]
    if any(changes):
        header.append("More errors than the row above, % (paired interval)")
        rows = [[*row, change] for row, change in zip(rows, changes, strict=True)]
    if any(run.error for run in results):
        header.append("Error")
        rows = [[*row, printable(run.error or "")[:300]] for row, run in zip(rows, ranked, strict=True)]
    table = _markdown(header, rows, len(keys)) + (best and f"\n\n{_escaped(best)}")

    folder, figure = Path(folder), sweep_figure(results)
    write_text(folder / "summary.md", table + "\n")
    write_table(folder / "summary.csv", _all_numbers(ranked, keys))
    write_bytes(folder / "summary.png", render(figure))
    report = Report(f"Sweep of {len(results)} runs")
    report.text(f"Results on the {scored} set. Where two intervals overlap widely, the order may be chance. {best}")
    report.table(header, rows)
    report.figure(figure, f"Curves are measured on held-out speech, and final error rates on the {scored} set.")
    report.write(folder / "summary.html")
    return table


def write_error_counts(folder: Path, scores: Scores) -> None:
    """Each utterance's hits, deletions, substitutions and insertions, by which a sweep's runs are paired."""
    counts = {name: astuple(errors) for name, errors in scores.per_utterance.items()}
    write_text(folder / ERRORS_FILE, json.dumps(counts) + "\n")


def sweep_figure(runs: Sequence[Run]) -> Figure:
    """For each data and model, a row of panels: %Corr and %Acc per iteration, and the test error rates."""
    apart, compared = _split_settings(runs)
    scored = _scored_set(runs)
    groups: dict[str, list[tuple[str, Run]]] = {}
    for run in runs:
        groups.setdefault(run.label(apart), []).append((run.label(compared), run))
    names = list(dict.fromkeys(name for group in groups.values() for name, _ in group))
    curves = {
        key: title for key, title in (("correct", "%Corr"), ("accuracy", "%Acc")) if any(r.curve(key) for r in runs)
    }
    row_height = max(3.0, 1 + 0.22 * max(map(len, groups.values())))
    figure, axes = new_figure(len(groups), len(curves) + 1, 6 + 3.3 * len(curves), min(row_height * len(groups), 150))
    for panels, (title, group) in zip(axes, groups.items(), strict=True):
        for position, (name, run) in enumerate(group):
            style = line_style(names.index(name))
            for panel, key in zip(panels, curves, strict=False):
                points = run.curve(key)
                panel.plot([x for x, _ in points], [y for _, y in points], linewidth=1.2, **style)
            if f"{scored}_wer" in run.metrics:
                interval = run.metrics.get(f"{scored}_wer_interval", [])
                panels[-1].plot(interval, [position] * len(interval), **style | {"marker": "|", "ms": 6})
                panels[-1].plot(run.metrics[f"{scored}_wer"], position, **style | {"ms": 6})
        for panel, label in zip(panels, curves.values(), strict=False):
            panel.set(xlabel="iteration", ylabel=f"validation {label}")
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        # The last panel names each colour and marker, and so is the legend too.
        panels[-1].set_yticks(range(len(group)), [_shortened(name) for name, _ in group], parse_math=False)
        panels[-1].set(
            xlabel=f"{scored} {_token_names(runs)['rate']} %, with 95% interval", ylim=(len(group) - 0.5, -0.5)
        )
        panels[0].set_title(_shortened(title), size=11, loc="left", weight="bold")
    return figure


def _best_job(jobs: Sequence[SweepJob]) -> str:
    scored = [job for job in jobs if job.value is not None]
    if not scored:
        objective = jobs[0].objective
        return f"No job gave {objective}, so none is the best. Set objective= to another metric." if objective else ""
    best = min(scored, key=lambda job: (-1 if job.maximized else 1) * (job.value or 0))
    return printable(f"Best job, by {best.objective} of {best.value:.4g}: {best.label}, in {Path(best.folder).name}.")


def _read_run(job: SweepJob) -> Run:
    """A file that is missing or damaged gives nothing."""
    run, folder = Run({key: printable(value) for key, value in job.settings.items()}, {}, job.error), Path(job.folder)
    with suppress(ValueError, AttributeError):
        metrics = {} if job.error else json.loads(read_text(folder / "metrics.json"))
        run.metrics = {key: value for key, value in metrics.items() if value is not None}
    with suppress(ValueError, TypeError, AttributeError):
        run.counts = {name: ErrorCounts(*row) for name, row in json.loads(read_text(folder / ERRORS_FILE)).items()}
    return run


def _change(above: Run, below: Run) -> str:
    """Nothing unless both were scored on the same utterances, in the same units."""
    with suppress(InputError):
        change = paired_interval(above.counts, below.counts)
        return "{:+.1f} ({:+.1f} to {:+.1f})".format(change.relative, *change.relative_interval)
    return ""


def _scored_set(runs: Sequence[Run]) -> str:
    return "test" if any("test_wer" in run.metrics for run in runs) else "validation"


def _token_names(runs: Sequence[Run]) -> dict[str, str]:
    """What to call the `wer` and the `words` of the metrics, which count phones or syllables under a loop of those."""
    token, *others = {run.metrics.get("token", "word") for run in runs if run.metrics} or {"word"}
    if others:
        return {"rate": "Token error rate", "tokens": "Tokens"}
    rate = "WER" if token == "word" else f"{token.capitalize()} error rate"
    return {"rate": rate, "tokens": f"{token.capitalize()}s"}


def _split_settings(runs: Sequence[Run]) -> tuple[list[str], list[str]]:
    """The settings that part the runs into panels, and those that are compared within a panel."""
    keys = list(dict.fromkeys(key for run in runs for key in run.settings))
    apart = [key for key in keys if key in PANEL_SETTINGS or key.startswith("data.")]
    apart.sort(key=lambda key: PANEL_SETTINGS.index(key.partition(".")[0]))
    compared = [key for key in keys if key not in apart]
    return (apart, compared) if compared else (apart[:-1], apart[-1:])


def _shortened(text: str) -> str:
    return text if len(text) <= 48 else f"{text[:22]}...{text[-23:]}"


def _cells(run: Run, columns: list[str]) -> list[str]:
    values = [run.metrics.get(key) for key in columns]
    cells = ["{:.1f} to {:.1f}".format(*value) if isinstance(value, list) else cell_text(value) for value in values]
    return cells if run.metrics else ["failed", *cells[1:]]


def _escaped(cell: str) -> str:
    return re.sub(r"[\\|<>*`\[]", r"\\\g<0>", " ".join(cell.split()))


def _markdown(header: list[str], rows: list[list[str]], text_columns: int) -> str:
    cells = [[_escaped(cell) for cell in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * (width - 1) + ("-" if at < text_columns else ":") for at, width in enumerate(widths)])
    padded = [
        [cell.ljust(widths[at]) if at < text_columns else cell.rjust(widths[at]) for at, cell in enumerate(row)]
        for row in cells
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _all_numbers(runs: Sequence[Run], keys: list[str]) -> list[list[Any]]:
    """A header and a row for each run: its settings, then every metric that is a number or an interval."""
    rows: list[dict[str, Any]] = [{} for _ in runs]
    for run, row in zip(runs, rows, strict=True):
        row |= {"error": printable(run.error)} if run.error else {}
        for key, value in run.metrics.items():
            if isinstance(value, int | float):
                row[key] = value
            elif key.endswith("_interval"):
                row.update(zip((key.replace("_interval", end) for end in ("_low", "_high")), value, strict=False))
    names = list(dict.fromkeys(name for row in rows for name in row))
    settings = ([run.settings.get(key, "") for key in keys] for run in runs)
    return [keys + names, *([*cells, *map(row.get, names)] for cells, row in zip(settings, rows, strict=True))]
