"""Scores as text, laid out as HResults prints them, so that scripts written for it still find their lines."""

import unicodedata
from collections import Counter

from hmmtorch.metrics.scoring import Scores

MAX_MATRIX_LABELS = 200
_WIDTH = 67


def rule(title: str = "", fill: str = "-") -> str:
    """A line across the page, around `title`."""
    title = f" {title} " if title else ""
    return (fill * ((_WIDTH - len(title) - 1) // 2) + title).ljust(_WIDTH, fill)


def summary_lines(scores: Scores) -> list[str]:
    """The SENT and WORD lines."""
    total, sentences = scores.total, len(scores.per_utterance)
    right = sum(counts.errors == 0 for counts in scores.per_utterance.values())
    return [
        f"SENT: %Correct={100 * right / max(sentences, 1):.2f} [H={right}, S={sentences - right}, N={sentences}]",
        f"WORD: %Corr={total.correct:.2f}, Acc={total.accuracy:.2f} "
        f"[H={total.hits}, D={total.deletions}, S={total.substitutions}, I={total.insertions}, N={total.words}]",
    ]


def utterance_lines(scores: Scores) -> list[str]:
    """%Corr, %Acc and the counts of each utterance."""
    return [
        f"{name}.rec:  {each.correct:6.2f}({each.accuracy:6.2f})  [H={each.hits:4d}, D={each.deletions:3d}, "
        f"S={each.substitutions:3d}, I={each.insertions:3d}, N={each.words:3d}]"
        for name, each in scores.per_utterance.items()
    ]


def alignment_lines(scores: Scores) -> list[str]:
    """Reference above hypothesis, word under word, for each utterance with an error."""
    lines = []
    for name, pairs in scores.alignments.items():
        if scores.per_utterance[name].errors:
            lines.append(f"Aligned transcription: {name}.lab vs {name}.rec")
            widths = [max(_columns(ref or ""), _columns(hyp or "")) + 1 for ref, hyp in pairs]
            for side, title in enumerate((" LAB: ", " REC: ")):
                words = (pair[side] or "" for pair in pairs)
                lines.append(title + "".join(w + " " * (n - _columns(w)) for w, n in zip(words, widths, strict=True)))
    return lines


def _columns(word: str) -> int:
    """The width in a terminal: Chinese characters take two columns, and Thai tone marks none."""
    widths = (0 if unicodedata.category(c) == "Mn" else 1 + (unicodedata.east_asian_width(c) in "WF") for c in word)
    return sum(widths)


def confusion_lines(scores: Scores) -> list[str]:
    """A row per reference word and a column per recognised word; past `MAX_MATRIX_LABELS`, a list of the errors."""
    counts = Counter(pair for pairs in scores.alignments.values() for pair in pairs)
    rows = sorted({ref for ref, _ in counts if ref is not None})
    columns = sorted({hyp for _, hyp in counts if hyp is not None})
    if len({*rows, *columns}) > MAX_MATRIX_LABELS:
        return [
            f"{n:6d}  {ref or '(inserted)'} -> {hyp or '(deleted)'}"
            for (ref, hyp), n in scores.confusions.most_common()
        ]

    def cells(ref: str | None) -> str:
        return "".join(f" {n:2d} " if n < 100 else f"{n:4d}" for n in (counts[ref, hyp] for hyp in columns))

    height = min(max(map(len, columns), default=1), 5)
    lines = ["     " + "".join(f"  {word[line : line + 1]:1} " for word in columns) for line in range(height)]
    lines[-1] += " Del [ %c / %e]"
    for ref in rows:
        aligned = sum(counts[ref, hyp] for hyp in columns)
        wrong = aligned - counts[ref, ref]
        shares = f" [{100 * counts[ref, ref] / aligned:4.1f}/{100 * wrong / scores.total.words:3.1f}]" if wrong else ""
        lines.append(f"{ref[:4]:>4} {cells(ref)}{counts[ref, None]:4d}{shares}")
    return [*lines, f"Ins  {cells(None)}".rstrip()]
