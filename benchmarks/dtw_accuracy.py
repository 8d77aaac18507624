"""The DTW figures of docs/accuracy.md that take more than one run: `python -m benchmarks.dtw_accuracy STUDY`."""

import argparse
import contextlib
import io
import json
from collections import Counter
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from hmmtorch.formats.atomic import write_bytes
from hmmtorch.formats.audio import find_audio
from hmmtorch.metrics.intervals import wilson_interval
from hmmtorch.recipes import cli
from hmmtorch.report.style import line_style, new_figure, render
from hmmtorch.text.english_words import DIGITS

SPEAKERS = ("george", "jackson", "lucas", "nicolas", "theo", "yweweler")
TEST_TAKES, LAST_TAKE = 5, 49
SIZES = (1, 2, 3, 5, 10, 20, 50)
# The validation_distance_95 of `hmmtorch dtw data=fsdd`.
REJECTION_DISTANCE = 0.93
SYSTEMS = {
    "DTW": ["dtw"],
    "HMM": ["train", "model=syllable", "augment=none", "monitor=false", "trainer.progress=false"],
}


def fsdd_folders(
    data: Path, out: Path, own_voice: bool, last_take: int, digits: int = len(DIGITS)
) -> dict[str, list[str]]:
    """For each speaker, overrides for a folder of links whose test/ holds that speaker's test takes.

    Its train/ holds the later takes of the first `digits` digits, in that voice or else in all the others.
    """
    for path, speaker in product(find_audio(data / "fsdd"), SPEAKERS):
        digit, voice, take = path.stem.split("_")
        tested = int(take) < TEST_TAKES
        enrolled = (voice == speaker) == own_voice and int(take) <= last_take and int(digit) < digits
        if voice == speaker if tested else enrolled:
            folder = out / "data" / speaker / ("test" if tested else "train") / DIGITS[int(digit)]
            folder.mkdir(parents=True, exist_ok=True)
            # The takes sort in order, so that a limit on examples keeps the earliest.
            if not (link := folder / f"{voice}_{take:0>2}{path.suffix}").is_symlink():
                link.symlink_to(path.resolve())
    shared = ["data=folder", "data.language=en-us", "data.validation_share=0"]
    return {speaker: [*shared, f"data.root={out / 'data' / speaker}"] for speaker in SPEAKERS}


def totals(command: Sequence[str], out: Path, corpora: dict[str, list[str]]) -> Counter[str]:
    """The counts among the metrics, summed over a run for each corpus. A finished run is only read."""
    counts: Counter[str] = Counter()
    for name, overrides in corpora.items():
        metrics = out / name / "metrics.json"
        with contextlib.redirect_stdout(io.StringIO()):
            if not metrics.exists() and cli.main([*command, *overrides, f"out={out / name}"]):
                raise SystemExit(1)
        counts.update({key: value for key, value in json.loads(metrics.read_bytes()).items() if type(value) is int})
    return counts


def print_share(title: str, count: int, total: int) -> None:
    low, high = wilson_interval(count, total)
    print(f"| {title} | {count} of {total} | {100 * count / total:.1f} | {low:.1f} to {high:.1f} |", flush=True)


def other_speakers(data: Path, out: Path) -> None:
    """Each FSDD speaker's test takes, against takes 5 to 9 of the five others."""
    corpora = fsdd_folders(data, out, own_voice=False, last_take=9)
    for title, chosen in *((name, {name: corpora[name]}) for name in corpora), ("all", corpora):
        counts = totals(["dtw"], out / "runs", chosen)
        print_share(f"Errors, {title}", counts["test_errors"], counts["test_words"])


def rejection(data: Path, out: Path) -> None:
    """Each FSDD speaker enrols zero to four, and then says all ten digits."""
    corpora = fsdd_folders(data, out, own_voice=True, last_take=9, digits=5)
    counts = totals(["dtw", f"templates.rejection_distance={REJECTION_DISTANCE}"], out / "runs", corpora)
    print_share("Right answers rejected", counts["test_right_rejected"], counts["test_words"] - counts["test_errors"])
    print_share("Wrong answers rejected", counts["test_wrong_rejected"], counts["test_errors"])


def examples_per_word(data: Path, out: Path) -> None:
    """DTW against whole-word HMMs as examples grow, for the enrolled speaker and for strangers."""
    cases = {
        "The same voice (FSDD, each speaker alone)": (
            fsdd_folders(data, out, own_voice=True, last_take=LAST_TAKE),
            [min(size, LAST_TAKE + 1 - TEST_TAKES) for size in SIZES],
        ),
        "Other voices (Speech Commands)": (
            {"commands": ["data=speech_commands", f"data.root={data / 'commands'}"]},
            list(SIZES),
        ),
    }
    figure, (panels,) = new_figure(1, 2, height=3.4)
    for panel, (title, (corpora, sizes)) in zip(panels, cases.items(), strict=True):
        for index, (system, command) in enumerate(SYSTEMS.items()):
            counts = []
            for size in sizes:
                found = totals([*command, f"data.examples_per_word={size}"], out / system / str(size), corpora)
                counts.append((found["test_errors"], found["test_words"]))
                print_share(f"Errors, {title}, {system}, {size}", *counts[-1])
            style, (low, high) = line_style(index), zip(*(wilson_interval(*pair) for pair in counts), strict=True)
            panel.plot(sizes, [100 * wrong / words for wrong, words in counts], label=system, **style)
            panel.fill_between(sizes, low, high, color=style["color"], alpha=0.15, linewidth=0)
        panel.set(xscale="log", xlabel="examples per word", ylabel="errors, %", ylim=(0, None))
        panel.set_xticks(sizes, map(str, sizes))
        panel.minorticks_off()
        panel.set_title(title, size=10, loc="left")
        panel.legend(frameon=False)
    write_bytes(out / "dtw_or_hmm.png", render(figure))


def main() -> None:
    studies = {study.__name__: study for study in (other_speakers, rejection, examples_per_word)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dtw_accuracy", description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", type=Path, required=True, help="holds fsdd/ and commands/")
    parser.add_argument("--out", type=Path, required=True, help="a folder for the runs")
    arguments = parser.parse_args()
    print("| Case | Count | % | 95% interval |\n" + "|---" * 4 + "|")
    studies[arguments.study](arguments.data, arguments.out / arguments.study)


if __name__ == "__main__":
    main()
