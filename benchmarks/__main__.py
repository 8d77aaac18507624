"""Print the table of speed and memory ratios: `python -m benchmarks [TOPIC...]`."""

import argparse
import os
from importlib import import_module
from pathlib import Path

import torch

from benchmarks.timing import Row

TOPICS = ("kernels", "em", "mmi", "decoding", "mfcc", "startup", "dtw")
SLOW_TOPICS = (
    *("scaling", "corpus_size", "large_vocabulary", "ctc_decoding", "fitness"),
    *("long_audio", "boundaries", "transcripts", "letter_to_sound", "live", "live_commands"),
)


def format_row(row: Row, threads: int) -> str:
    ratio = row.theirs / row.ours
    verdict = "" if row.target is None else f"{row.target:.3g} ({'met' if ratio >= row.target else 'MISSED'})"
    cells = [row.work, threads, f"{row.ours:.3g} {row.unit}", row.peer, f"{row.theirs:.3g} {row.unit}"]
    return "| " + " | ".join(map(str, [*cells, f"{ratio:.2f}", verdict, row.note])) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"default: {' '.join(TOPICS)}; also: {' '.join(SLOW_TOPICS)}")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("HMMTORCH_TEST_DATA"), help="holds an4/ and the other corpora"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - {*TOPICS, *SLOW_TOPICS}:
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")
    print("| Work | Threads | hmmtorch | Peer | Peer's | Peer / ours | Target | Note |\n" + "|---" * 8 + "|")
    for topic in arguments.topics or TOPICS:
        for threads in arguments.threads:
            torch.set_num_threads(threads)
            for row in import_module(f"benchmarks.{topic}").rows(threads, arguments.data):
                print(format_row(row, threads), flush=True)


if __name__ == "__main__":
    main()
