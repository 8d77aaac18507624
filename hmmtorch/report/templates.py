"""The report of a template recogniser's run."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hmmtorch.report.page import Report
from hmmtorch.report.style import COLOURS, new_figure
from hmmtorch.templates.evaluation import TemplateTrial

SHOWN_WORDS = 30
SHOWN_PATHS = 4
SHOWN_ERRORS = 30
NO_WORD = "(none)"


def template_report(
    path: str | os.PathLike[str],
    title: str,
    metrics: Mapping[str, Any],
    trials: Sequence[TemplateTrial],
    notes: Sequence[str],
) -> None:
    """Writes the result, the confusion matrix, the distances and some warping paths as one HTML file."""
    report = Report(title)
    if trials:
        low, high = metrics["test_wer_interval"]
        method = ", each without the templates of its own fold" if metrics["cross_validated"] else ""
        report.text(
            f"{sum(trial.right for trial in trials)} of {len(trials)} recordings are recognised rightly{method}. "
            f"The word error rate is {metrics['test_wer']:.2f}% (95% confidence interval {low:.1f} to {high:.1f})."
        )
        report.heading("Confusions")
        caption = f"Counts of recordings. Of more than {SHOWN_WORDS} words, those with the most errors are shown."
        report.figure(confusion_figure([(trial.recording.said, trial.result.text) for trial in trials]), caption)
    else:
        report.text("Nothing was scored. That takes a test set, or two recordings of a word.")
    if answered := [trial for trial in trials if trial.result.words]:
        report.heading("Distances")
        report.figure(distance_figure(answered), "templates.rejection_distance rejects what lies to the right of it.")
        report.heading("Warping paths")
        caption = "Recordings against the nearest template of the word heard, errors in orange. Dark frames are alike."
        report.figure(warping_figure(_varied(answered)), caption)
    if wrong := [trial for trial in trials if not trial.right]:
        report.heading("Errors" if len(wrong) <= SHOWN_ERRORS else f"The first {SHOWN_ERRORS} errors")
        rows = [(take.id, take.said, result.text or NO_WORD, result.confidence) for take, result, _ in wrong]
        report.table(["Recording", "Said", "Recognised", "Confidence"], rows[:SHOWN_ERRORS])
    report.heading("All figures")
    report.table(["Name", "Value"], metrics.items())
    report.notes(notes)
    report.write(path)


def confusion_figure(pairs: Sequence[tuple[str, str]]) -> Figure:
    """A matrix of (said, recognised) counts."""
    counts = Counter((said, heard or NO_WORD) for said, heard in pairs)
    errors: Counter[str] = Counter()
    for (said, heard), count in counts.items():
        errors.update(dict.fromkeys((said, heard), 0 if said == heard else count))
    words = sorted(word for word, _ in errors.most_common(SHOWN_WORDS))
    matrix = np.array([[counts[said, heard] for heard in words] for said in words])
    size = 2.5 + 0.25 * len(words)
    figure, ((panel,),) = new_figure(width=size, height=size)
    panel.imshow(matrix, cmap="Blues", vmin=0)
    for row, column in np.argwhere(matrix):
        colour = "white" if matrix[row, column] > matrix.max() / 2 else "black" if row == column else COLOURS[1]
        panel.text(column, row, str(matrix[row, column]), ha="center", va="center", color=colour, fontsize=8)
    names = [_short(word) for word in words]
    panel.set_xticks(range(len(words)), names, rotation=90)
    panel.set_yticks(range(len(words)), names)
    panel.set(xlabel="Recognised", ylabel="Said")
    panel.grid(False)
    return figure


def distance_figure(trials: Sequence[TemplateTrial]) -> Figure:
    figure, ((panel,),) = new_figure(width=6, height=2.6)
    groups = [[-trial.result.score for trial in trials if trial.right == right] for right in (True, False)]
    panel.hist(groups, bins=30, stacked=True, color=COLOURS[:2], label=["Right", "Wrong"])
    panel.set(xlabel="Distance to the recognised word", ylabel="Recordings")
    panel.legend(frameon=False)
    return figure


def warping_figure(trials: Sequence[TemplateTrial]) -> Figure:
    """A panel for each trial, all of which must have an answer."""
    figure, (panels,) = new_figure(1, len(trials), width=2.3 * len(trials) + 0.2, height=2.6)
    for panel, trial in zip(panels, trials, strict=True):
        assert trial.recording.pattern is not None
        distance, frame_distances, path = trial.engine.compare(trial.recording.pattern, trial.result.text)
        panel.imshow(frame_distances.cpu().numpy().T, origin="lower", aspect="auto", cmap="gray")
        panel.plot(*path.cpu().numpy().T, color=COLOURS[5 if trial.right else 1], linewidth=2)
        panel.set(xlabel=f"Said: {_short(trial.recording.said)}", ylabel=f"Template: {_short(trial.result.text)}")
        panel.set_title(f"Distance {distance:.3g}", fontsize=10)
        panel.grid(False)
    return figure


def _varied(trials: Sequence[TemplateTrial]) -> list[TemplateTrial]:
    """A few trials of different words, up to half of them errors."""
    right, wrong = (list({t.recording.said: t for t in trials if t.right == kind}.values()) for kind in (True, False))
    wrong = wrong[: SHOWN_PATHS // 2]
    return right[: SHOWN_PATHS - len(wrong)] + wrong


def _short(word: str) -> str:
    return word if len(word) <= 16 else word[:15] + "…"
