"""Compare recognisers' word confidences: `python -m benchmarks.word_confidences REFERENCES FIRST OTHER...`.

Each system's words are a CTM file with confidences, or what `hmmtorch recognize --json` printed. Intervals are 95%
bootstraps over utterances, and paired for the first system's gain.
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hmmtorch.formats.nist import read_ctm
from hmmtorch.formats.transcript_list import read_transcript_set
from hmmtorch.metrics.intervals import central_interval
from hmmtorch.metrics.scoring import align_words
from hmmtorch.text.lexicon import fold_word
from hmmtorch.verification import measures

Heard = Mapping[str, Sequence[tuple[str, float]]]


def heard_words(path: Path) -> Heard:
    """Each utterance's words, with their confidences."""
    if path.suffix != ".ctm":
        lines = map(json.loads, path.read_text("utf-8").splitlines())
        return {line["id"]: [(word["text"], word["confidence"]) for word in line["words"]] for line in lines}
    heard = defaultdict(list)
    for word in read_ctm(path):
        if word.confidence is None:
            raise SystemExit(f"{path}: has no confidences. Give a CTM file with a sixth column.")
        heard[word.recording].append((word.word, word.confidence))
    return heard


def judged(heard: Heard, references: Mapping[str, Sequence[str]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each word that was heard: its confidence, whether it is right, and the number of its utterance."""
    rows = []
    for number, (name, said) in enumerate(references.items()):
        pairs = align_words(list(map(fold_word, said)), [fold_word(text) for text, _ in heard[name]])
        right = [truth == claim for truth, claim in pairs if claim is not None]
        rows += [(confidence, is_right, number) for (_, confidence), is_right in zip(heard[name], right, strict=True)]
    confidences, right_words, utterances = map(np.array, zip(*rows, strict=True))
    return confidences, right_words, utterances


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.word_confidences", description=__doc__)
    parser.add_argument("references", type=Path, help="as `hmmtorch score` takes them")
    parser.add_argument("systems", type=Path, nargs="+")
    arguments = parser.parse_args()
    references, first = read_transcript_set(arguments.references), None
    print("| System | Words | Wrong | Area under the ROC | Calibration error | The first's gain |\n" + "|---" * 6 + "|")
    for path in arguments.systems:
        heard = heard_words(path)
        if lacking := [name for name in references if not heard.get(name)]:
            raise SystemExit(f"{path}: has no words for {lacking[0]}. Pairing needs some for every utterance.")
        confidences, right, utterances = judged(heard, references)
        area = measures.roc_area(measures.error_curve(confidences, right))
        areas = np.append(area, measures.resampled(measures.roc_area, confidences, right, utterances))
        first = areas if first is None else first
        interval, gain = (
            "{:.3f} ({:.3f} to {:.3f})".format(values[0], *central_interval(values[1:]))
            for values in (areas, first - areas)
        )
        error = measures.calibration_error(confidences, right)
        print(f"| {path.name} | {len(right)} | {(~right).sum()} | {interval} | {error:.3f} | {gain} |")


if __name__ == "__main__":
    main()
