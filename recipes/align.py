"""Find the times of the words and phones of transcribed recordings."""

import argparse
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from hmmtorch.data.config import DataConfig
from hmmtorch.data.layouts import read_layout
from hmmtorch.data.recordings import Recording
from hmmtorch.errors import InputError, some_lines
from hmmtorch.text.prose import noise_note, tokenize

from .check import GUESSED_FILE, UNKNOWN_FILE
from .console import complain
from .flags import add_corpus_flags, add_model_flags, corpus_settings, load_model, tool_parser

if TYPE_CHECKING:
    from hmmtorch.recognizer import Recognizer

EXAMPLES = """\
examples:
  hmmtorch align run/model recordings --out grids
  hmmtorch align run/model recordings --out times --format ctm --lexicon new_words.txt
  hmmtorch align run/model interview.mp4 --out grids --format elan

With no model, this trains on the recordings and then aligns them:
  hmmtorch train experiment=align data.root=recordings data.lexicon=words.dict out=run

Beside the alignments, review.html shows the worst recordings, fit.csv lists all, and words.csv has each word's score.
The exit status is 1 if anything could not be aligned; the rest is still written.
"""
FORMATS = "textgrid", "elan", "ctm", "mlf", "json"
SHOWN_FILES, SHOWN_WORDS, REVIEWED_FILES = 5, 30, 30
# Whose speech a recording is, by the choice of --speakers.
VOICES: dict[str, Callable[[Recording], Hashable]] = {
    "named": lambda each: None if each.speaker_is_folder or each.turns else each.speaker,
    "folder": lambda each: each.audio.path.parent,
    "corpus": lambda each: each.speaker,
    "none": lambda each: None,
}


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("align", __doc__, EXAMPLES)
    add = parser.add_argument
    add_model_flags(parser)
    add("source", metavar="DIR", type=Path, help="x.wav beside x.txt, x.TextGrid, x.eaf or x.srt; or any corpus")
    add("--out", metavar="DIR", type=Path, required=True, help="your files and other recordings' results are kept")
    add("--format", type=lambda name: name.lower().replace("eaf", "elan"), choices=FORMATS, default="textgrid")
    add("--lexicon", metavar="FILE", help="pronunciations of new words, or better ones of known words")
    speakers = "for models that adapt to one: those that transcripts name (default), each folder, or as in training"
    add("--speakers", choices=list(VOICES), default="named", help=speakers)
    add("--review", metavar="N", type=int, default=REVIEWED_FILES, help="the recordings in review.html (default: 30)")
    add_corpus_flags(parser)
    return parser.parse_args(argv)


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    if not options.source.exists():
        raise InputError(f"{options.source}: does not exist. Give a folder of recordings and transcripts.")
    if options.review < 0:
        raise InputError(f"--review {options.review}: is not a count. Give 0 for no page, or more.")
    recognizer = load_model(options.model, options)
    if options.lexicon:
        recognizer = recognizer.with_grammar(lexicon=options.lexicon, encoding=options.encoding)
    config = DataConfig("folder", str(options.source), lexicon=options.lexicon, **corpus_settings(options))
    return int(bool(align_corpus(recognizer, config, options.out, options.format, options.speakers, options.review)))


def align_corpus(
    recognizer: "Recognizer",
    config: DataConfig,
    out: Path,
    format: str,
    speakers: str,
    reviewed: int = REVIEWED_FILES,
    is_reported: bool = False,
) -> list[str]:
    """Write the alignments, and print what came of them. Returns the problems.

    Args:
        speakers: one of `VOICES`.
        reviewed: how many recordings the page for review shows.
        is_reported: whether the problems of the corpus's files and its unknown words have been printed already.
    """
    # These load torch, which `--help` should not wait for.
    from hmmtorch.alignment.recording_aligner import RecordingAligner

    from .alignment_folder import REVIEW_FILE, AlignmentFolder, taking_turns

    engine, problems, console = recognizer.hmm_engine("align"), list[str](), Console(stderr=True)
    layout = read_layout(config, engine.lexicon.find)
    recordings = layout.recordings

    def report(problem: str) -> None:
        problems.append(problem)
        complain("align", problem)

    if not is_reported:
        for problem in layout.problems:
            report(problem)
        noises = noise_note(token for each in recordings for token in tokenize(each.text, engine.lexicon))
        print(*([layout.summary(config.root)] if recordings else []), *layout.notes, *noises, sep="\n")
    if not recordings:
        raise InputError(f"{config.root}: holds no recording with a transcript. Put x.txt beside x.wav.")
    aligner = RecordingAligner(engine, recognizer.recording, VOICES[speakers], report)
    with taking_turns(out):
        folder = AlignmentFolder(out, format, recordings, reviewed, config)
        progress = Progress(console=console, transient=True)
        task = progress.add_task("Aligning", total=1)
        with progress if console.is_terminal else nullcontext():
            for file in aligner(recordings, lambda share: progress.advance(task, share)):
                try:
                    folder.add(file)
                except InputError as error:
                    report(str(error))
        ranked = folder.finish()
        notes = [*problems, *aligner.notes]
        for fault in folder.write_for_review(aligner.counts, aligner.guessed, notes):
            report(fault)
    if aligner.unknown and not is_reported:
        advice = "is not in the lexicon, and was aligned by guess. Add it with --lexicon FILE."
        for line in some_lines([f'{place}: "{word}" {advice}' for word, place in aligner.unknown.items()], SHOWN_WORDS):
            complain("align", line)
        counts, guesses = folder.for_review(UNKNOWN_FILE), folder.for_review(GUESSED_FILE)
        print(f"Unknown words are in {counts}, and any pronunciations for review in {guesses.name}.")
    for note in aligner.notes:
        print(note)
    print(f"Aligned {len(ranked)} recording(s) into {out}" + (f"; {len(problems)} problem(s)." if problems else "."))
    if ranked:
        print("The transcripts that fit worst (a true one is near 0 or above; fit.csv has all):")
        for name, alignment in ranked[:SHOWN_FILES]:
            unjudged = sum(word.confidence is None for word in alignment.words)
            caveat = f" ({unjudged} of its {len(alignment.words)} word(s) could not be judged)" if unjudged else ""
            print(f"  {alignment.fit:6.2f}  {name}{caveat}")
        if reviewed:
            print(f"To see and hear them, open {folder.for_review(REVIEW_FILE)}")
    return problems
