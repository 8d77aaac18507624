"""The accuracy figures of docs/dtw.md that take more than one run: `python -m benchmarks.dtw_accuracy STUDY`."""

import argparse
import contextlib
import io
import json
from collections.abc import Callable, Sequence
from pathlib import Path

from hmmtorch.data.english_words import DIGITS
from hmmtorch.decoding.intervals import wilson_interval
from hmmtorch.formats.atomic import write_bytes
from hmmtorch.formats.audio import find_audio
from hmmtorch.recipes import cli
from hmmtorch.report.style import line_style, new_figure, render

SPEAKERS = ("george", "jackson", "lucas", "nicolas", "theo", "yweweler")
TEST_TAKES = 5
SIZES = (1, 2, 3, 5, 10, 20, 50)
# FSDD has no more takes outside its test set.
MOST_OWN_TAKES = 45
SYSTEMS = {"DTW": ["dtw"], "HMM": ["train", "model=syllable", "monitor=false", "trainer.progress=false"]}


def fsdd_folder(data: Path, folder: Path, speaker: str, enrolled: Callable[[str, int], bool]) -> list[str]:
    """Overrides for a folder of links: test/ holds one speaker's test takes, train/ the takes that are `enrolled`."""
    for path in find_audio(data / "fsdd"):
        digit, voice, take = path.stem.split("_")
        tested = int(take) < TEST_TAKES
        if voice == speaker if tested else enrolled(voice, int(take)):
            link = folder / ("test" if tested else "train") / DIGITS[int(digit)] / f"{voice}_{take:0>2}{path.suffix}"
            link.parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(path.resolve())
    return ["data=folder", f"data.root={folder}", "data.language=en-us"]


def errors(command: Sequence[str], runs: dict[Path, list[str]]) -> tuple[int, int]:
    """Errors and words, summed over runs, each of which is a folder and its overrides. A finished run is only read."""
    for out, overrides in runs.items():
        with contextlib.redirect_stdout(io.StringIO()):
            if not (out / "metrics.json").exists() and cli.main([*command, *overrides, f"out={out}"]):
                raise SystemExit(1)
    metrics = [json.loads((out / "metrics.json").read_bytes()) for out in runs]
    return sum(own["test_errors"] for own in metrics), sum(own["test_words"] for own in metrics)


def line(title: str, wrong: int, words: int) -> str:
    low, high = wilson_interval(words - wrong, words)
    return f"| {title} | {words - wrong} of {words} | {100 - 100 * wrong / words:.1f} | {low:.1f} to {high:.1f} |"


def other_speakers(data: Path, out: Path) -> None:
    """Each FSDD speaker's test takes, against takes 5 to 9 of the five others."""
    runs = {}
    for speaker in SPEAKERS:

        def enrolled(voice: str, take: int, speaker: str = speaker) -> bool:
            return voice != speaker and take < 10

        runs[out / "runs" / speaker] = fsdd_folder(data, out / "data" / speaker, speaker, enrolled)
    for run, overrides in runs.items():
        print(line(run.name, *errors(["dtw"], {run: overrides})), flush=True)
    print(line("all", *errors(["dtw"], runs)))


def examples_per_word(data: Path, out: Path) -> None:
    """DTW against whole-word HMMs as examples grow, for the enrolled speaker and for strangers."""
    own = {name: fsdd_folder(data, out / "data" / name, name, lambda voice, _, n=name: voice == n) for name in SPEAKERS}  # type: ignore[misc]
    cases = {
        "The same voice (FSDD, each speaker alone)": (
            {name: [*overrides, "data.validation_share=0"] for name, overrides in own.items()},
            [min(size, MOST_OWN_TAKES) for size in SIZES],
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
                runs = {out / system / f"{name}_{size}": overrides for name, overrides in corpora.items()}
                counts.append(errors([*command, f"data.examples_per_word={size}"], runs))
                print(line(f"{title}, {system}, {size}", *counts[-1]), flush=True)
            style, (low, high) = line_style(index), zip(*(wilson_interval(*own) for own in counts), strict=True)
            panel.plot(sizes, [100 * wrong / words for wrong, words in counts], label=system, **style)
            panel.fill_between(sizes, low, high, color=style["color"], alpha=0.15, linewidth=0)
        panel.set(xscale="log", xlabel="examples per word", ylabel="errors, %", ylim=(0, None))
        panel.set_xticks(sizes, map(str, sizes))
        panel.minorticks_off()
        panel.set_title(title, size=10, loc="left")
        panel.legend(frameon=False)
    write_bytes(out / "dtw_or_hmm.png", render(figure))


def main() -> None:
    studies = {study.__name__: study for study in (other_speakers, examples_per_word)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dtw_accuracy", description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", type=Path, required=True, help="holds fsdd/ and commands/")
    parser.add_argument("--out", type=Path, required=True, help="a folder for the runs")
    arguments = parser.parse_args()
    print("| Case | Right | Accuracy, % | 95% interval |\n" + "|---" * 4 + "|")
    studies[arguments.study](arguments.data, arguments.out)


if __name__ == "__main__":
    main()
