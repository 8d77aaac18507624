"""The report of a topology search."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from hmmtorch.graphs.topology import Topology
from hmmtorch.metrics.scoring import Scores
from hmmtorch.report.page import Report
from hmmtorch.report.style import COLOURS, line_style, new_figure
from hmmtorch.topology_search.candidates import CHAIN, DEFAULT, Candidate
from hmmtorch.topology_search.search import SearchResult

SHOWN_PHONES = 50
CONTROLS = {
    "same_size": "Left-to-right, with as many parameters",
    "uniform": "The best uniform state count",
    "own_best": "Each unit's own best candidate",
    "random": "Random search, with as many evaluations",
}
_UNITS_PER_FIGURE = 12
# Drawings are measured in columns of states.
_RADIUS = 0.17
_ROW_HEIGHT = 0.8
_INCHES_PER_COLUMN = 0.62


def topology_report(
    path: str | os.PathLike[str],
    title: str,
    metrics: Mapping[str, Any],
    topologies: Mapping[str, Topology],
    result: SearchResult | None,
    phones: Mapping[str, Scores],
    credit: str,
) -> None:
    """Write the run's `metrics` and the winner's `topologies` as one HTML file.

    `result` is None if the topologies came from a file. `phones` has any test scores of "model" and "baseline".
    """
    report = Report(title)
    _add_result(report, metrics)
    if result is not None:
        _add_search(report, metrics, result)
    if phones:
        report.heading("Errors per phone")
        caption = "Errors on the test set. An insertion counts against the inserted phone."
        report.figure(phone_errors_figure(phones["baseline"], phones["model"]), caption)
    report.heading("Topologies")
    report.text("Paths run from the left dot to the right one. In each state is the probability of staying there.")
    units = list(topologies)
    for first in range(0, len(units), _UNITS_PER_FIGURE):
        shown = units[first : first + _UNITS_PER_FIGURE]
        report.figure(topology_figure({unit: topologies[unit] for unit in shown}), " ".join(shown))
    if credit:
        report.text(credit)
    report.write(path)


def topology_figure(topologies: Mapping[str, Topology]) -> Figure:
    """Each unit's states and arcs with their probabilities, in rows."""
    layouts = {unit: _layout(topology) for unit, topology in topologies.items()}
    width = max(16.0, *(places[:, 0].max() + 1.5 for places in layouts.values()))
    figure, left, top, bottom = Figure(), 0.0, 0.0, 0.0
    panel = figure.add_axes((0, 0, 1, 1))
    for unit, places in layouts.items():
        if left + places[:, 0].max() + 1 > width:
            left, top = 0.0, bottom
        panel.text(left + 0.3, top - 0.3, unit, weight="bold", size=10, va="center")
        _draw(panel, topologies[unit].matrix, places + np.array([left + 0.4, top - 0.8 - places[:, 1].max()]))
        left, bottom = left + places[:, 0].max() + 1, min(bottom, top - 1.4 - np.ptp(places[:, 1]))
    panel.set(xlim=(0, width), ylim=(bottom, 0))
    panel.set_axis_off()
    figure.set_size_inches(width * _INCHES_PER_COLUMN, -bottom * _INCHES_PER_COLUMN)
    return figure


def fitness_figure(result: SearchResult) -> Figure:
    """Errors by generation, and every genome's errors against its size."""
    selection, (figure, axes) = result.selection, new_figure(1, 2, height=3.6)
    by_generation, by_size = axes[0]
    curves = {"best": "best so far, as estimated", "validation": "the same, validation set", "mean": "mean of the new"}
    for index, (key, label) in enumerate(curves.items()):
        if points := [(row["generation"], row[key]) for row in selection.history if key in row]:
            by_generation.plot(*zip(*points, strict=True), label=label, **line_style(index))
    for colour, error in zip(COLOURS, (selection.default_error, result.default_validation_error), strict=False):
        if error is not None:
            by_generation.axhline(error, color=colour, ls=":")
    by_generation.set(xlabel="generation", ylabel=f"errors in {result.fitness}, percent")
    by_generation.xaxis.set_major_locator(MaxNLocator(integer=True))
    marked = {
        "tried": (selection.tried, {"color": COLOURS[7], "marker": ".", "ls": ""}),
        "front": (selection.front, {**line_style(0), "drawstyle": "steps-post"}),
        "winner": ([selection.winner], {"color": COLOURS[1], "marker": "*", "ms": 12, "ls": ""}),
    }
    for label, (genomes, style) in marked.items():
        sizes = [selection.parameters[genome] / 1000 for genome in genomes]
        by_size.plot(sizes, [selection.tried[genome] for genome in genomes], label=label, **style)
    by_size.set(xlabel="parameters, thousands")
    for panel in axes[0]:
        if panel.get_legend_handles_labels()[0]:
            panel.legend(frameon=False, fontsize=8)
    return figure


def phone_errors_figure(before: Scores, after: Scores) -> Figure:
    """Paired bars for the phones with the most errors."""
    counts = [Counter(said or heard for said, heard in scores.confusions.elements()) for scores in (before, after)]
    phones = [phone for phone, _ in (counts[0] | counts[1]).most_common(SHOWN_PHONES)]
    figure, axes = new_figure()
    panel, places = axes[0, 0], np.arange(len(phones))
    for errors, shift, label, colour in zip(counts, (-0.2, 0.2), ("baseline", "searched"), COLOURS[7::-7], strict=True):
        panel.bar(places + shift, [errors[phone] for phone in phones], 0.4, label=label, color=colour)
    panel.set_xticks(places, phones, rotation=90)
    panel.set(ylabel="errors")
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    if phones:
        panel.legend(frameon=False, fontsize=9)
    return figure


def shown_rates(metrics: Mapping[str, Any]) -> dict[str, str]:
    """Each error rate's key and what it counts. Where `wer` counts phones too, it is left out."""
    return {"per": "phone"} | ({} if metrics["token"] == "phone" else {"wer": metrics["token"]})


def baseline_metrics(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The baseline's figures, under the keys that the winner's have."""
    return {key.removeprefix("baseline_"): value for key, value in metrics.items() if key.startswith("baseline_")}


def _add_result(report: Report, metrics: Mapping[str, Any]) -> None:
    rows = {
        "Searched": {key: value for key, value in metrics.items() if "change" not in key},
        "Baseline": baseline_metrics(metrics) | {key: value for key, value in metrics.items() if "change" in key},
        **{CONTROLS[name]: control for name, control in metrics["controls"].items()},
    }

    def cells(row: Mapping[str, Any]) -> Iterator[object]:
        for rate in shown_rates(metrics):
            interval = row.get(f"{rate}_change_interval")
            yield row.get(f"test_{rate}")
            yield interval and f"{row[f'{rate}_change']:+.1f} ({interval[0]:+.1f} to {interval[1]:+.1f})"

    titles = [title for name in shown_rates(metrics).values() for title in (f"Test {name} errors, %", "Change")]
    report.table(
        ["Model", "States", "Parameters", *titles],
        [[name, row["states"], row["parameters"], *cells(row)] for name, row in rows.items()],
    )
    report.text(
        "A change is how many more errors the searched model makes than that row's, in percent, with a 95% paired "
        "bootstrap interval. Each model has its own insertion penalty, chosen on held-out speech."
    )


def _add_search(report: Report, metrics: Mapping[str, Any], result: SearchResult) -> None:
    selection = result.selection
    ending = " The time budget ended the search." if selection.out_of_time else ""
    report.heading("Fitness")
    report.text(
        f"{metrics['evaluations']} choices among {metrics['candidates']} candidates were tried on {result.tokens} "
        f"{result.fitness} in {result.seconds:.0f} s.{ending}"
    )
    report.figure(fitness_figure(result), "Dotted lines are the baseline. The validation set steers nothing.")
    test = "test_per" if result.fitness == "phones" else "test_wer"
    validation = selection.history[-1].get("validation") if selection.history else None
    errors = {
        "Fitness folds, which chose the winner (its figure is the surrogate's estimate)": (
            selection.default_error,
            metrics["fitness_error"],
        ),
        "Validation set, with the same candidates": (result.default_validation_error, validation),
        "Test set, after training as a whole": (metrics[f"baseline_{test}"], metrics[test]),
    }
    report.table(
        [f"Errors in {result.fitness}, %", "Baseline", "Searched", "Change, % of errors"],
        [[name, a, b, 100 * (b / a - 1) if a and b is not None else None] for name, (a, b) in errors.items()],
    )

    report.heading("Which generator and objective won")
    chosen = {u: result.candidates[u][gene] for u, gene in zip(result.candidates, selection.winner, strict=True)}
    wins = Counter(origin for candidate in chosen.values() for origin in candidate.origins)
    crossed = [o for c in chain(*result.candidates.values()) for o in c.origins if o[0] not in (DEFAULT, CHAIN)]
    generators, objectives = (sorted({origin[side] for origin in crossed}) for side in (0, 1))
    report.text("Units won by each pair. Where several pairs found the winner, each counts it.")
    report.table(["Generator", *objectives], [[name, *(wins[name, o] for o in objectives)] for name in generators])
    report.table(
        ["Unit", "Candidates", "States", "Gaussians", "Fewest frames", "Found by"],
        [
            [u, len(result.candidates[u]), m.state_count, int(m.gaussians.sum()), m.topology.shortest_path, _origins(c)]
            for (u, c), m in zip(chosen.items(), result.models(selection.winner).values(), strict=True)
        ],
    )


def _origins(candidate: Candidate) -> list[str]:
    plain = {DEFAULT: "the default", CHAIN: "a plain chain"}
    return list(dict.fromkeys(plain.get(name, f"{name} by {objective}") for name, objective in candidate.origins))


def _layout(topology: Topology) -> np.ndarray:
    """(n + 2, 2): each state's column is the longest way to it without a cycle, and it keeps its forerunners' row."""
    arcs, count = topology.matrix > 0, len(topology.matrix)
    order, waiting = [0], list(range(1, count - 1))
    while waiting:
        order.append(min(waiting, key=lambda state: arcs[waiting, state].sum() - arcs[state, state]))
        waiting.remove(order[-1])
    places, taken = np.zeros((count, 2)), set()
    for done, state in enumerate(order[1:], 1):
        before = [other for other in order[:done] if arcs[other, state]] or [0]
        column = places[before, 0].max() + 1
        # A new branch starts on a row of its own, so that parallel chains do not cross.
        row = places[max(before, key=lambda other: (places[other, 0], topology.matrix[other, state])), 1]
        row = min((r for r in range(count) if (column, r) not in taken), key=lambda r: abs(r - row))
        places[state] = column, row
        taken.add((column, row))
    places[-1, 0] = places[:, 0].max() + 1
    places[[0, -1], 1] = places[:, 1].max() / 2
    return places * (1, -_ROW_HEIGHT)


def _draw(panel: Axes, matrix: np.ndarray, places: np.ndarray) -> None:
    size = (2 * _RADIUS * _INCHES_PER_COLUMN * 72) ** 2
    panel.scatter(places[1:-1, 0], places[1:-1, 1], s=size, c="#dcebf5", edgecolors=COLOURS[0], zorder=2)
    panel.scatter(places[[0, -1], 0], places[[0, -1], 1], s=size / 4, c="black", zorder=2)
    text: dict[str, Any] = {"size": 6, "ha": "center", "va": "center", "zorder": 3}
    points, codes = [], []
    for src, dst in np.argwhere(matrix > 0):
        label = f"{matrix[src, dst]:.2f}".removeprefix("0").replace("1.00", "1")
        if src == dst:
            panel.text(places[src, 0], places[src, 1], label, **text)
            continue
        step = places[dst] - places[src]
        across = np.array([-step[1], step[0]]) / np.hypot(*step)
        inside = places[np.abs(places[:, 0] - (places[src, 0] + step[0] / 2)) < abs(step[0]) / 2 - _RADIUS]
        blocked = (np.abs((inside - places[src]) @ across) < 1.5 * _RADIUS).any()
        middle = places[src] + step / 2 + across * (0.75 if blocked else 0.4 * (matrix[dst, src] > 0))
        start, end = (p + _RADIUS * (middle - p) / np.hypot(*(middle - p)) for p in places[[src, dst]])
        back = 0.1 * (middle - end) / np.hypot(*(middle - end))
        side = 0.4 * np.array([-back[1], back[0]])
        points += [start, middle, end, end + back + side, end, end + back - side]
        codes += [Path.MOVETO, Path.CURVE3, Path.CURVE3, Path.MOVETO, Path.LINETO, Path.LINETO]
        x, y = 0.49 * start + 0.42 * middle + 0.09 * end
        panel.text(x, y, label, **text, color=COLOURS[1], bbox={"fc": "white", "lw": 0, "pad": 0.3})
    panel.add_artist(PathPatch(Path(np.array(points), codes), fill=False, lw=0.7, ec="#555555"))
