"""How far aligned boundaries lie from those that phoneticians corrected in VoxAngeles, beside MFA's.

Both train on all the clips and the dictionary, and never see a reference time. Settings were chosen on every other
language, in alphabetical order from the first, and the rest are scored. The Montreal Forced Aligner runs if `mfa` is on
the PATH.
"""

import csv
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.long_audio import measure
from benchmarks.timing import Row
from hmmtorch.formats.audio import read_audio
from hmmtorch.formats.textgrid import read_textgrid

FAILED_MS, CLOSE_MS = 200.0, 20.0
Times = dict[str, list[float]]
"""For each word, each phone's start and its own end."""


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if data is None:
        raise SystemExit("boundaries: needs --data, a folder that holds boundaries/.")
    root = data.absolute() / "boundaries"
    reference = reference_times(root)
    scored = sorted({word[:3] for word in reference})[1::2]
    with tempfile.TemporaryDirectory() as scratch:
        corpus, run, theirs = (Path(scratch, name) for name in ("corpus", "run", "mfa"))
        for word in reference:
            (corpus / word[:3]).mkdir(parents=True, exist_ok=True)
            soundfile.write(corpus / word[:3] / f"{word}.wav", *read_audio(root / "clips" / word[:3] / f"{word}.opus"))
            (corpus / word[:3] / f"{word}.lab").write_text(word)
        recipe = "experiment=align", f"data.root={corpus}", f"data.lexicon={root / 'words.dict'}", f"out={run}"
        seconds = measure(threads, "train", *recipe).seconds
        ours = errors(run / "alignments", reference, scored)
        yield from _compared(ours, "the limit", [20, 26], None)
        if not shutil.which("mfa"):
            print("boundaries: mfa is not on the PATH, so it is not compared.", file=sys.stderr)
            return
        command = ["mfa", "train", corpus, root / "words.dict", theirs / "model.zip", "--output_directory", theirs]
        began, environment = time.perf_counter(), {**os.environ, "MFA_ROOT_DIR": f"{scratch}/mfa_root"}
        subprocess.run([*map(str, command), "-j", str(threads)], env=environment, check=True, stdout=sys.stderr)
        yield Row("Training and aligning", "MFA", seconds, time.perf_counter() - began, 1)
        peer = errors(theirs, reference, scored)
        yield from _compared(ours, "MFA", _means(_sums(peer).sum(0)).tolist(), peer)


def reference_times(root: Path) -> Times:
    times: Times = defaultdict(list)
    with open(root / "reference.tsv", encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            times[row["word"]][-1:] = float(row["start"]), float(row["end"])
    return times


def errors(grids: Path, reference: Times, languages: list[str]) -> list[np.ndarray]:
    """Each language's, in milliseconds. A word with no TextGrid, or with other phones, has failed."""
    by_language = defaultdict(list)
    for word, true in reference.items():
        path = grids / word[:3] / f"{word}.TextGrid"
        phones = {tier.name: tier.intervals for tier in read_textgrid(path)}["phones"] if path.exists() else []
        found = [phone.start for phone in phones] + [phone.end for phone in phones[-1:]]
        gaps = 1000 * np.abs(np.subtract(found, true)) if len(found) == len(true) else np.full(len(true), FAILED_MS)
        by_language[word[:3]].append(gaps.round(3))
    return [np.concatenate(by_language[language]) for language in languages]


def _sums(by_language: list[np.ndarray]) -> np.ndarray:
    return np.array([(gaps.sum(), 100 * (gaps > CLOSE_MS).sum(), len(gaps)) for gaps in by_language])


def _means(sums: np.ndarray) -> np.ndarray:
    return sums[..., :2] / sums[..., 2:]


def _compared(ours: list[np.ndarray], name: str, theirs: list[float], peer: list[np.ndarray] | None) -> Iterator[Row]:
    """With a 95% interval over languages: of our figure, or of its difference from the `peer`'s."""
    draws = np.random.default_rng(0).integers(len(ours), size=(2000, len(ours)))
    resampled = _means(_sums(ours)[draws].sum(1)) - (0 if peer is None else _means(_sums(peer)[draws].sum(1)))
    intervals, means = np.percentile(resampled, [2.5, 97.5], axis=0).T, _means(_sums(ours).sum(0))
    works = ("Mean boundary error", "ms"), (f"Boundaries over {CLOSE_MS:.0f} ms off", "%")
    for (work, unit), mean, limit, (low, high) in zip(works, means, theirs, intervals, strict=True):
        interval = f"{'difference ' if peer else ''}{low:.1f} to {high:.1f}"
        note = f"{sum(map(len, ours))} in {len(ours)} languages; {interval}"
        yield Row(work, name, mean, limit, 1, unit, note)
