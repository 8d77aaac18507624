"""The report of a training run."""

import os
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hmmtorch.metrics.scoring import Scores
from hmmtorch.report.features import alignment_figure
from hmmtorch.report.page import Report
from hmmtorch.report.style import line_style, new_figure
from hmmtorch.results import Alignment

SHOWN_ERRORS = 15
SHOWN_UTTERANCES = 10
SHOWN_WORDS = 60
# Each panel's title, and the history's keys that it draws.
CURVES = {
    "Log-likelihood per frame": ("log_likelihood",),
    "Loss": ("loss",),
    "Validation, percent": ("correct", "accuracy"),
    "Gaussians": ("gaussians",),
}
LEGEND = {"correct": "%Corr", "accuracy": "%Acc"}


def training_report(
    path: str | os.PathLike[str],
    title: str,
    metrics: Mapping[str, Any],
    history: Sequence[Mapping[str, Any]],
    scores: Scores | None,
    example: tuple[Any, int, Alignment] | None = None,
    notes: Sequence[str] = (),
    token: str = "word",
) -> None:
    """Writes the result, the training curves, an alignment and the commonest errors as one HTML file.

    `history` has a row for each iteration: `stage`, and any of the keys in `CURVES`.
    `example` is a recording's samples, its sample rate and its alignment. `token` is what `scores` counts.
    """
    report = Report(title)
    if scores is not None and scores.per_utterance:
        _add_result(report, scores, metrics.get("test_wer_interval"), token)
    if (curves := training_curves(history)) is not None:
        report.heading("Training")
        stages = "; ".join(f"{name}, {first} to {last}" for name, first, last in _stages(history))
        report.figure(curves, f"One point for each pass over the training set. Stages, shaded in turn: {stages}.")
    if example is not None:
        report.heading("An alignment")
        report.figure(alignment_figure(*example), " ".join(word.text for word in example[2].words[:SHOWN_WORDS]))
    if scores is not None and scores.total.errors:
        _add_errors(report, scores)
    report.heading("All figures")
    report.table(["Name", "Value"], [(name, value) for name, value in metrics.items() if _is_short(value)])
    report.notes(notes)
    report.write(path)


def training_curves(history: Sequence[Mapping[str, Any]]) -> Figure | None:
    """A panel for each quantity in the history, against iterations counted across stages. None if there is none."""
    panels = {
        title: keys
        for title, keys in CURVES.items()
        if any(row.get(key) is not None for row in history for key in keys)
    }
    if not panels:
        return None
    figure, axes = new_figure(len(panels), height=0.8 + 1.8 * len(panels), sharex=True)
    for panel, (title, keys) in zip(axes[:, 0], panels.items(), strict=True):
        for index, key in enumerate(keys):
            points = [(number, row[key]) for number, row in enumerate(history, 1) if row.get(key) is not None]
            panel.plot([x for x, _ in points], [y for _, y in points], label=LEGEND.get(key), **line_style(index))
        for _, first, last in _stages(history)[1::2]:
            panel.axvspan(first - 0.5, last + 0.5, color="black", alpha=0.05, linewidth=0)
        panel.set_title(title, size=10, loc="left")
        if len(keys) > 1:
            panel.legend(frameon=False, fontsize=9)
    axes[-1, 0].set(xlabel="iteration", xlim=(0.5, len(history) + 0.5))
    axes[-1, 0].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _stages(history: Sequence[Mapping[str, Any]]) -> list[tuple[str, int, int]]:
    """Each stage's name, and its first and last iteration."""
    runs = groupby(range(1, len(history) + 1), lambda number: str(history[number - 1].get("stage", "")))
    return [(name, numbers[0], numbers[-1]) for name, run in runs if (numbers := list(run))]


def _add_result(report: Report, scores: Scores, interval: Sequence[float] | None, token: str) -> None:
    total = scores.total
    spread = f" (95% confidence interval {interval[0]:.1f} to {interval[1]:.1f})" if interval else ""
    report.text(
        f"Test {token} error rate {total.wer:.2f}%{spread}: {total.errors} errors in {total.words} {token}s "
        f"of {len(scores.per_utterance)} utterances."
    )
    report.table(
        ["%Corr", "%Acc", "Hits", "Substitutions", "Deletions", "Insertions"],
        [[total.correct, total.accuracy, total.hits, total.substitutions, total.deletions, total.insertions]],
    )


def _add_errors(report: Report, scores: Scores) -> None:
    report.heading("Commonest errors")
    commonest = scores.confusions.most_common(SHOWN_ERRORS)
    report.table(
        ["Said", "Recognised", "Times"],
        [(said or "(inserted)", heard or "(deleted)", count) for (said, heard), count in commonest],
    )
    report.heading("Utterances with the most errors")
    worst = sorted(scores.per_utterance.items(), key=lambda item: -item[1].errors)[:SHOWN_UTTERANCES]
    rows = []
    for name, counts in worst:
        pairs = scores.alignments[name]
        said, heard = (" ".join(filter(None, (pair[side] for pair in pairs[:SHOWN_WORDS]))) for side in (0, 1))
        more = " ..." if len(pairs) > SHOWN_WORDS else ""
        rows.append((name, counts.errors, said + more, heard + more))
    report.table(["Utterance", "Errors", "Said", "Recognised"], [row for row in rows if row[1]])


def _is_short(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return 0 < len(value) <= 8 and all(isinstance(item, int | float) for item in value)
    return not isinstance(value, Mapping)
