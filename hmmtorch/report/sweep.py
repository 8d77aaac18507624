"""One table and one plot for all the runs of a sweep."""

import csv
import io
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_bytes, write_text
from hmmtorch.formats.text import read_text
from hmmtorch.report.page import Report, cell_text
from hmmtorch.report.style import line_style, new_figure, printable, render

PANEL_SETTINGS = ("data", "model")
# A comma separates overrides only before a key, and outside brackets and quotes.
OVERRIDE = re.compile(r"""(?:\[[^\]]*\]|\{[^}]*\}|"[^"]*"|'[^']*'|,(?![+~]*[\w.@/-]+=)|[^,])+""")
COLUMNS = {
    "test_wer": "WER %",
    "test_wer_interval": "95% interval",
    "test_errors": "Errors",
    "test_words": "Words",
    "test_correct": "%Corr",
    "test_accuracy": "%Acc",
    "validation_wer": "Validation WER %",
}


@dataclass
class Run:
    """`settings` are the overrides that differ between runs. A run without a result has no `metrics`."""

    settings: dict[str, str]
    metrics: dict[str, Any]

    @property
    def panel(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.settings.items() if key in PANEL_SETTINGS)

    @property
    def name(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.settings.items() if key not in PANEL_SETTINGS)

    def curve(self, key: str) -> list[tuple[int, float]]:
        rows = enumerate(self.metrics.get("history") or [], 1)
        return [(number, row[key]) for number, row in rows if row.get(key) is not None]


def summarize_sweep(folder: str | os.PathLike[str], runs: Sequence[tuple[str, str | os.PathLike[str]]]) -> str:
    """Writes summary.md, .csv, .html and .png into `folder`, and returns the table as text.

    Each run is its Hydra overrides, such as "features=plp,model=syllable", and its folder. Rows are grouped
    by data and model, best test result first. A run that left no result is listed as failed.
    """
    if not runs:
        raise InputError(f"{folder}: there are no runs to summarise.")
    results = _read_runs(runs)
    panels = list(dict.fromkeys(run.panel for run in results))
    ranked = sorted(results, key=lambda run: (panels.index(run.panel), run.metrics.get("test_wer", float("inf"))))
    keys = sorted(dict.fromkeys(key for run in results for key in run.settings), key=_panel_settings_first)
    columns = [key for key in COLUMNS if key == "test_wer" or any(run.metrics.get(key) is not None for run in results)]
    header = [*keys, *(COLUMNS[column] for column in columns)]
    rows = [[*(run.settings.get(key, "") for key in keys), *(_cell(run, key) for key in columns)] for run in ranked]
    table = _markdown(header, rows, len(keys))

    folder, figure = Path(folder), sweep_figure(results)
    write_text(folder / "summary.md", table + "\n")
    write_text(folder / "summary.csv", _csv(ranked, keys, columns))
    write_bytes(folder / "summary.png", render(figure))
    report = Report(f"Sweep of {len(results)} runs")
    report.text("Results on the test set. Where two intervals overlap widely, the order may be chance.")
    report.table(header, rows)
    report.figure(figure, "Curves are measured on the validation set, and final error rates on the test set.")
    report.write(folder / "summary.html")
    return table


def sweep_figure(runs: Sequence[Run]) -> Figure:
    """For each data and model, a row of panels: %Corr and %Acc per iteration, and the test error rates."""
    by_panel = any(run.name for run in runs)
    groups: dict[str, list[tuple[str, Run]]] = {}
    for run in runs:
        groups.setdefault(run.panel if by_panel else "", []).append((run.name if by_panel else run.panel, run))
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
            if run.metrics:
                interval = run.metrics.get("test_wer_interval") or []
                panels[-1].plot(interval, [position] * len(interval), **style | {"marker": "|", "ms": 6})
                panels[-1].plot(run.metrics["test_wer"], position, **style | {"ms": 6})
        for panel, label in zip(panels, curves.values(), strict=False):
            panel.set(xlabel="iteration", ylabel=f"validation {label}")
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        # The last panel names each colour and marker, and so is the legend too.
        panels[-1].set_yticks(range(len(group)), [_shortened(name) for name, _ in group], parse_math=False)
        panels[-1].set(xlabel="test WER %, with 95% interval", ylim=(len(group) - 0.5, -0.5))
        panels[0].set_title(_shortened(title), size=11, loc="left", weight="bold")
    return figure


def _read_runs(runs: Sequence[tuple[str, str | os.PathLike[str]]]) -> list[Run]:
    overrides = [_overrides(label or Path(path).name) for label, path in runs]
    varied = [
        {key: value for key, value in own.items() if any(other.get(key) != value for other in overrides)}
        for own in overrides
    ]
    settings = varied if any(varied) else overrides
    return [Run(own, _read_metrics(Path(path))) for own, (_, path) in zip(settings, runs, strict=True)]


def _overrides(label: str) -> dict[str, str]:
    parts = [part.strip() for part in OVERRIDE.findall(printable(label))]
    pairs = [re.fullmatch(r"[+~]*([\w.@/-]+)=(.*)", part, re.DOTALL) for part in parts]
    return {pair[1]: pair[2] for pair in pairs if pair} if all(pairs) else {"run": printable(label)}


def _read_metrics(folder: Path) -> dict[str, Any]:
    try:
        metrics = json.loads(read_text(folder / "metrics.json"))
    except ValueError:
        return {}
    return metrics if isinstance(metrics, dict) and isinstance(metrics.get("test_wer"), int | float) else {}


def _panel_settings_first(key: str) -> int:
    return PANEL_SETTINGS.index(key) if key in PANEL_SETTINGS else len(PANEL_SETTINGS)


def _shortened(text: str) -> str:
    return text if len(text) <= 48 else f"{text[:22]}...{text[-23:]}"


def _cell(run: Run, key: str) -> str:
    value = run.metrics.get(key)
    if key == "test_wer" and value is None:
        return "failed"
    return f"{value[0]:.1f} to {value[1]:.1f}" if key == "test_wer_interval" and value else cell_text(value)


def _markdown(header: list[str], rows: list[list[str]], text_columns: int) -> str:
    def escaped(cell: str) -> str:
        return re.sub(r"[\\|<>*`\[]", r"\\\g<0>", " ".join(cell.split()))

    cells = [[escaped(cell) for cell in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * (width - 1) + ("-" if at < text_columns else ":") for at, width in enumerate(widths)])
    padded = [
        [cell.ljust(widths[at]) if at < text_columns else cell.rjust(widths[at]) for at, cell in enumerate(row)]
        for row in cells
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _csv(runs: Sequence[Run], keys: list[str], columns: list[str]) -> str:
    numbers = [key for key in columns if key != "test_wer_interval"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(_not_a_formula, keys), *numbers, "test_wer_low", "test_wer_high"])
    for run in runs:
        settings = [_not_a_formula(run.settings.get(key, "")) for key in keys]
        interval = run.metrics.get("test_wer_interval") or (None, None)
        writer.writerow([*settings, *(run.metrics.get(key) for key in numbers), *interval])
    return text.getvalue()


def _not_a_formula(cell: str) -> str:
    """Spreadsheets run a cell that starts with one of = + - @, unless an apostrophe comes first."""
    is_number = re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number else cell
