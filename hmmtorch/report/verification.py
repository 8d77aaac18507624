"""A verifier's report: what rejection buys, DET curves, calibration and the spread over speakers."""

import os
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hmmtorch.report.page import Report, cell_text
from hmmtorch.report.style import COLOURS, line_style, new_figure
from hmmtorch.verification import measures
from hmmtorch.verification.evaluation import FUSED, MERIT_RANGE, Scored
from hmmtorch.verification.trials import IN_VOCABULARY

_DET_TICKS = (0.5, 1, 2, 5, 10, 20, 40, 60)
_MOST_REJECTED = 30
_MOST_CURVES = 6


def verification_report(
    path: str | os.PathLike[str],
    title: str,
    metrics: Mapping[str, Any],
    scored: Mapping[str, Scored],
    notes: Sequence[str] = (),
) -> None:
    report, fused = Report(title), scored[FUSED]
    decision = f"accepts a confidence above {metrics['threshold']:.3g}" if metrics["decides"] else "judges only words"
    report.text(
        f"Scored on the {metrics['scored_on']} set. The verifier {decision}, "
        f"and fuses {', '.join(metrics['chosen_sources'])}."
    )
    report.table(["", "Percent", "Count", "95% interval"], headline_rows(metrics))
    for line in word_lines(metrics):
        report.text(line)
    # The best likelihood ratio may be named "SOURCE before fine-tuning".
    ratio = (metrics["best_ratio"] or "").split()[:1]
    report.figure(
        rejection_figure(fused, {name: scored[name] for name in ratio}),
        "What rejecting more in-vocabulary speech buys. The dotted line is the verifier's threshold.",
    )
    report.heading("Right against wrong and out-of-vocabulary")
    names = {
        "eer": "Equal error rate, %",
        "best_ratio_eer": f"The same for the best likelihood ratio ({metrics['best_ratio']}), %",
        "roc_area": "Area under the ROC",
        "figure_of_merit": f"Figure of merit: the ROC's mean up to {MERIT_RANGE:.0%} false acceptance",
        "efficiency": "Efficiency",
        "ece": "Expected calibration error",
        "ece_in_vocabulary": "The same on in-vocabulary speech alone",
        "word_roc_area": "Words in in-vocabulary speech: area under the ROC",
        "word_ece": "Words: expected calibration error",
    }
    report.table(
        ["Measure", "Value"],
        [[label, _three_digits(metrics[key])] for key, label in names.items() if metrics[key] is not None],
    )
    drawn = list(dict.fromkeys([FUSED, *ratio, *metrics["chosen_sources"]]))[:_MOST_CURVES]
    report.figure(quality_figure({name: scored[name] for name in drawn}), "DET curves, and a reliability diagram.")
    report.heading("Every source")
    report.text(
        "Percentages. Each source alone has its own threshold, for the same rejection rate on validation speech."
    )
    report.table(*source_table(metrics["sources"]))
    report.heading("Speakers")
    report.figure(speaker_figure(metrics["speakers"]), "Each dot is a speaker; its area is their number of utterances.")
    for note in notes:
        report.text(note)
    report.write(path)


def headline_rows(metrics: Mapping[str, Any]) -> list[list[str]]:
    """Those on rejection are left out where the verifier rejects nothing."""
    before = "Utterances wrong before fine-tuning"
    rates = {
        "In-vocabulary speech rejected": metrics["in_vocabulary_rejected"],
        before: "all" not in metrics["frozen"] and metrics["errors_before_fine_tuning"],
        "Utterances wrong": metrics["errors"],
        "Utterances wrong among the accepted": metrics["errors_among_accepted"],
    }
    for key, suffix in ("", ""), ("_without_durations", " without durations"), ("_when_cut_short", " when cut short"):
        rates |= {f"Rejected{suffix}: {kind}": rate for kind, rate in (metrics[f"oov_rejected{key}"] or {}).items()}
    return [
        [name, f"{rate['percent']:.1f}", f"{rate['count']} of {rate['of']}", _span(rate["interval"])]
        for name, rate in rates.items()
        if rate and rate["of"] and (metrics["decides"] or name in (before, "Utterances wrong"))
    ]


def word_lines(metrics: Mapping[str, Any]) -> list[str]:
    """On the words' confidences, where there are more words than utterances, and some are right and some wrong."""
    words, (low, high) = metrics["words"], metrics["word_roc_area_interval"]
    if words["heard"] <= metrics["errors"]["of"] or np.isnan(metrics["word_roc_area"]):
        return []
    lines = [
        f"Of {words['heard']:,} words heard, {words['wrong']:,} are wrong. Their confidences have an area under the "
        f"ROC of {metrics['word_roc_area']:.3f} ({low:.3f} to {high:.3f}), and a calibration error of "
        f"{metrics['word_ece']:.3f}."
    ]
    if alone := metrics["search_posterior"]:
        low, high = alone["gain_interval"]
        lines.append(
            f"The search's own posteriors have {alone['word_roc_area']:.3f} and {alone['word_ece']:.3f}. The verifier "
            f"gains {alone['gain']:+.3f} in area ({low:+.3f} to {high:+.3f})."
        )
    return lines


def source_table(summaries: Mapping[str, Mapping[str, Any]]) -> tuple[list[str], list[list[object]]]:
    kinds = list(summaries[FUSED]["oov_rejected"])
    header = ["Source", "EER", "95% interval", "Speech rejected", "Wrong if accepted"]
    rows = [
        [
            name,
            summary["eer"],
            _span(summary["eer_interval"]),
            summary["in_vocabulary_rejected"],
            summary["errors_among_accepted"],
            *summary["oov_rejected"].values(),
            _three_digits(summary["word_roc_area"]),
        ]
        for name, summary in summaries.items()
    ]
    return [*header, *(f"{kind} rejected" for kind in kinds), "Word ROC area"], rows


def rejection_figure(fused: Scored, others: Mapping[str, Scored]) -> Figure:
    """Accuracy after rejection, and each kind of sound's rejection, against the share of speech rejected."""
    kinds, inside = list(fused.oov_rejected()), fused.kinds == IN_VOCABULARY
    figure, axes = new_figure(1, 1 + bool(kinds), height=3.4)
    for number, (name, scored) in enumerate({FUSED: fused, **others}.items()):
        order = np.argsort(scored.utterances[inside], kind="stable")
        ranked, right = scored.utterances[inside][order], scored.right[inside][order]
        rejected = np.arange(len(ranked))
        shares, dashes = 100 * rejected / max(len(ranked), 1), "--" if number else "-"
        shown = shares <= _MOST_REJECTED
        accuracy = 100 * right[::-1].cumsum()[::-1] / (len(ranked) - rejected)
        axes[0, 0].plot(shares[shown], accuracy[shown], dashes, color="black", label=name)
        for colour, kind in zip(COLOURS, kinds, strict=False):
            sounds = np.sort(scored.utterances[scored.kinds == kind])
            caught = 100 * np.searchsorted(sounds, ranked[shown]) / len(sounds)
            axes[0, 1].plot(shares[shown], caught, dashes, color=colour, label=None if number else kind)
    for panel, label in zip(axes[0], ("Accuracy of the accepted (%)", "Other sound rejected (%)"), strict=False):
        panel.axvline(100 * (~fused.accepted[inside]).sum() / max(inside.sum(), 1), color="grey", ls=":")
        panel.set(xlabel="In-vocabulary speech rejected (%)", ylabel=label)
        panel.legend(fontsize=9, loc="lower right")
    return figure


def quality_figure(scored: Mapping[str, Scored]) -> Figure:
    """Each one's DET curve, and how well the verifier's confidences are calibrated."""
    figure, [[det, calibration]] = new_figure(1, 2, height=4)
    deviate = np.vectorize(lambda share: NormalDist().inv_cdf(min(max(share, 1e-4), 1 - 1e-4)))
    for number, (name, system) in enumerate(scored.items()):
        if not np.isnan(curve := np.array(system.curve)).any():
            det.plot(*deviate(curve[::-1]), color=COLOURS[number], lw=1.2 if number else 2.2, label=name)
    ticks = deviate(np.array(_DET_TICKS) / 100)
    det.plot(ticks, ticks, ":", color="grey", label="equal errors")
    det.set(xticks=ticks, xticklabels=_DET_TICKS, yticks=ticks, yticklabels=_DET_TICKS)
    det.set(xlim=ticks[[0, -1]], ylim=ticks[[0, -1]], xlabel="False acceptance (%)", ylabel="False rejection (%)")
    det.legend(fontsize=8, loc="upper right")

    fused = scored[FUSED]
    confidence, accuracy, counts = measures.reliability(fused.confidences, fused.right)
    calibration.plot([0, 1], [0, 1], ":", color="grey")
    calibration.plot(confidence, accuracy, **line_style(0))
    for x, y, count in zip(confidence, accuracy, counts, strict=True):
        calibration.annotate(f"{count:.0f}", (x, y), (0, 5), textcoords="offset points", ha="center", fontsize=8)
    calibration.set(xlabel="Confidence (beside each bin, its utterances)", ylabel="Share that is right")
    return figure


def speaker_figure(speakers: Mapping[str, Mapping[str, float]]) -> Figure:
    figure, [[scatter, spread]] = new_figure(1, 2)
    rows = [[speaker["utterances"], speaker["errors"], speaker["rejected"]] for speaker in speakers.values()]
    counts, errors, rejected = np.reshape(rows, (-1, 3)).T
    areas = 30 * counts * len(counts) / max(counts.sum(), 1)
    scatter.scatter(errors, rejected, areas, COLOURS[0], alpha=0.5, lw=0)
    scatter.set(xlabel="Utterances wrong (%)", ylabel="Utterances rejected (%)")
    spread.hist(rejected, np.arange(0, rejected.max(initial=0) + 5.1, 5), color=COLOURS[0])
    spread.set(xlabel="Utterances rejected (%)", ylabel="Speakers")
    return figure


def _span(interval: Sequence[float]) -> str:
    return "-" if np.isnan(interval).any() else "{:.1f} to {:.1f}".format(*interval)


def _three_digits(value: float) -> str:
    return cell_text(value) if np.isnan(value) else f"{value:#.3g}"
