"""Find the times of the words and phones of transcribed recordings."""

import argparse
import sys
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING

from hmmtorch.errors import InputError

from .audio_flags import add_corpus_flags, corpus_settings
from .model_flags import MODEL_HELP, add_model_flags, load_model
from .tool_parser import tool_parser

if TYPE_CHECKING:
    from hmmtorch.data.config import DataConfig
    from hmmtorch.data.recordings import Recording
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
VOICES: dict[str, Callable[["Recording"], Hashable]] = {
    "named": lambda each: None if each.speaker_is_folder or each.turns else each.speaker,
    "folder": lambda each: each.audio.path.parent,
    "corpus": lambda each: each.speaker,
    "none": lambda each: None,
}


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("align", __doc__, EXAMPLES)
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add("source", metavar="DIR", type=Path, help="x.wav beside x.txt, x.TextGrid, x.eaf or x.srt; or any corpus")
    add(
        "--out",
        metavar="DIR",
        type=Path,
        required=True,
        help="your files in it, and other recordings' results, are kept",
    )
    add("--format", type=lambda name: name.lower().replace("eaf", "elan"), choices=FORMATS, default="textgrid")
    add("--lexicon", metavar="FILE", help="pronunciations of new words, or better ones of known words")
    speakers = "for models that adapt to one: those that transcripts name (default), each folder, or as in training"
    add("--speakers", choices=list(VOICES), default="named", help=speakers)
    add("--review", metavar="N", type=int, default=REVIEWED_FILES, help="the recordings in review.html (default: 30)")
    add("--device", default="cpu", help="for the front-end and emissions (default: cpu)")
    add_model_flags(parser)
    add_corpus_flags(parser)
    return parser.parse_args(argv)


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    if not options.source.exists():
        raise InputError(f"{options.source}: does not exist. Give a folder of recordings and transcripts.")
    if options.review < 0:
        raise InputError(f"--review {options.review}: is not a count. Give 0 for no page, or more.")
    from hmmtorch.data.config import DataConfig

    recognizer = load_model(options.model, options)
    if options.lexicon:
        recognizer = recognizer.with_grammar(lexicon=options.lexicon, encoding=options.encoding)
    config = DataConfig("folder", str(options.source), lexicon=options.lexicon, **corpus_settings(options))
    return int(bool(align_corpus(recognizer, config, options.out, options.format, options.speakers, options.review)))


def align_corpus(
    recognizer: "Recognizer",
    config: "DataConfig",
    out: Path,
    format: str,
    speakers: str,
    reviewed: int = REVIEWED_FILES,
    is_reported: bool = False,
) -> list[str]:
    """Write the alignments, and print what came of them. Returns the problems.

    Args:
        is_reported: whether what there is to say about the corpus's files has been said already.
    """
    from rich.console import Console
    from rich.progress import Progress

    from hmmtorch.alignment.recording_aligner import RecordingAligner
    from hmmtorch.data.layouts import read_layout
    from hmmtorch.text.prose import noise_note, tokenize

    from .aligned_recordings import taking_turns
    from .alignment_folder import REVIEW_FILE, AlignmentFolder
    from .word_lists import GUESSED_FILE, UNKNOWN_FILE

    engine, problems, console = recognizer.hmm_engine("align"), list[str](), Console(stderr=True)
    layout = read_layout(config, engine.lexicon.find)
    recordings = layout.recordings

    def report(problem: str) -> None:
        problems.append(problem)
        complain(problem)

    if not is_reported:
        for problem in layout.problems:
            report(problem)
        noises = noise_note(token for each in recordings for token in tokenize(each.text, engine.lexicon))
        print(*([layout.summary(config.root)] if recordings else []), *layout.notes, *noises, sep="\n")
    if not recordings:
        raise InputError(f"{config.root}: holds no recording with a transcript. Put x.txt beside x.wav.")
    aligner = RecordingAligner(engine, recognizer.recording, VOICES[speakers], report)
    with taking_turns(out, print):
        folder = AlignmentFolder(out, format, config.root_path(), recordings, reviewed, config.encoding)
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            task = progress.add_task("Aligning", total=1)
            for file in aligner(recordings, lambda share: progress.advance(task, share)):
                try:
                    folder.add(file)
                except InputError as error:
                    report(str(error))
        ranked = folder.finish()
        notes = [*problems, *aligner.notes]
        for fault in folder.write_for_review(aligner.counts, aligner.guessed, notes, config.lexicon):
            report(fault)
    if aligner.unknown and not is_reported:
        report_unknown(aligner.unknown, folder.for_review(UNKNOWN_FILE), folder.for_review(GUESSED_FILE))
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


def report_unknown(places: dict[str, str], counts_file: Path, guesses_file: Path) -> None:
    for word, place in list(places.items())[:SHOWN_WORDS]:
        complain(f'{place}: "{word}" is not in the lexicon, and was aligned by guess. Add it with --lexicon FILE.')
    if len(places) > SHOWN_WORDS:
        complain(f"... and {len(places) - SHOWN_WORDS} more unknown words.")
    print(f"Unknown words are in {counts_file}, and any pronunciations for review in {guesses_file.name}.")


def complain(problem: str) -> None:
    print(f"hmmtorch align: {problem}", file=sys.stderr)
