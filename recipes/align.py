"""Find the times of the words and phones of transcribed recordings."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hmmtorch.errors import InputError

from .audio_flags import add_audio_flags
from .model_flags import MODEL_HELP, add_import_flag, load_model

if TYPE_CHECKING:
    from hmmtorch.data.recordings import Recording
    from hmmtorch.decoding.results import Alignment
    from hmmtorch.recognizer import Recognizer

EXAMPLES = """\
examples:
  hmmtorch align run/model recordings --out grids
  hmmtorch align run/model recordings --out times --format ctm --lexicon new_words.txt
  hmmtorch align run/model interview.mp3 --out grids

Beside the alignments, fit.csv lists the recordings, worst first, and words.csv has each word's score.
The exit status is 1 if anything could not be aligned; the rest is still written.
"""
# Recordings are aligned together until they add up to this many samples; more, if they are one speaker's.
GROUP_SAMPLES, SPEAKER_SAMPLES = 1 << 21, 1 << 25
SHOWN_FILES, SHOWN_WORDS = 5, 30


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "hmmtorch align", description=__doc__, epilog=EXAMPLES, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add(
        "source",
        metavar="DIR",
        type=Path,
        help="x.wav beside x.txt, x.lab or x.TextGrid, or any corpus as for training",
    )
    add("--out", metavar="DIR", type=Path, required=True, help="files of yours in it are never replaced")
    add("--format", type=str.lower, choices=["textgrid", "ctm", "mlf", "json"], default="textgrid")
    add("--lexicon", metavar="FILE", help="pronunciations of new words, or better ones of known words")
    add("--speakers", choices=["folder"], help="each folder is one speaker, for models that adapt to one")
    add("--device", default="cpu", help="for the front-end and emissions (default: cpu)")
    add_import_flag(parser)
    add_audio_flags(parser)
    return parser.parse_args(argv)


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    if not options.source.exists():
        raise InputError(f"{options.source}: does not exist. Give a folder of recordings and transcripts.")
    from hmmtorch.data.config import DataConfig
    from hmmtorch.data.folder import find_transcribed

    from .alignment_folder import AlignmentFolder

    recognizer = load_model(options.model, options)
    if options.lexicon:
        recognizer = recognizer.with_grammar(lexicon=options.lexicon, encoding=options.encoding)
    reading = {name: value for name, value in vars(options).items() if name.startswith(("raw_", "encoding"))}
    config = DataConfig("folder", str(options.source), **reading)
    recordings, problems = find_transcribed(config, recognizer.hmm_engine("align").lexicon.find)
    for problem in problems:
        report(problem)
    if not recordings:
        raise InputError(f"{options.source}: holds no recording with a transcript. Put x.txt beside x.wav.")

    folder, failures = AlignmentFolder(options.out, options.format, options.source, recordings), len(problems)
    unknown: dict[str, str] = {}
    for recording, result in aligned_files(recognizer, recordings, options.speakers is not None, unknown):
        try:
            if isinstance(result, InputError):
                raise result
            folder.add(recording.audio.path, result)
            check_all_placed(recording, result)
        except InputError as error:
            report(error)
            failures += 1
    ranked = folder.finish()
    report_unknown(unknown, options.out)
    print(f"Aligned {len(ranked)} recording(s) into {options.out}" + f"; {failures} problem(s)" * bool(failures) + ".")
    if ranked:
        print("The transcripts that fit worst (a true one is near 0 or above; fit.csv has all):")
        print(*(f"  {fit:6.2f}  {name}" for name, fit in ranked[:SHOWN_FILES]), sep="\n")
    return int(failures > 0)


def aligned_files(
    recognizer: "Recognizer", recordings: list["Recording"], by_folder: bool, unknown: dict[str, str]
) -> Iterator[tuple["Recording", "Alignment | InputError"]]:
    """Each failure, and each file once all its segments are done. `unknown` gains where each such word first stands."""
    from hmmtorch.decoding.transcript_aligner import joined
    from hmmtorch.formats.audio import audio_info
    from hmmtorch.formats.htk.parameters import holds_features

    waiting: dict[Path, int] = defaultdict(int)
    for recording in recordings:
        waiting[recording.audio.path] += 1
    parts = defaultdict(list)
    for recording, result in aligned_recordings(recognizer, recordings, by_folder):
        audio = recording.audio
        if isinstance(result, InputError):
            yield recording, result
        else:
            parts[audio.path].append((audio.start or 0.0, result))
            unknown.update({word: recording.place_of(word) for word in result.unknown if word not in unknown})
        waiting[audio.path] -= 1
        if not waiting[audio.path] and audio.path in parts:
            # Resampling changes the length by a fraction of a sample.
            whole = replace(audio, start=None, end=None)
            duration = (parts[audio.path][0][1] if holds_features(audio.path) else audio_info(whole)).duration
            yield recording, joined(sorted(parts.pop(audio.path), key=lambda part: part[0]), duration)


def aligned_recordings(
    recognizer: "Recognizer", recordings: list["Recording"], by_folder: bool
) -> Iterator[tuple["Recording", "Alignment | InputError"]]:
    from rich.console import Console
    from rich.progress import Progress

    from hmmtorch.decoding.transcript_aligner import TranscriptAligner

    aligner, console = TranscriptAligner(recognizer.hmm_engine(), by_folder), Console(stderr=True)
    folders = defaultdict(list)
    for recording in recordings:
        folders[recording.audio.path.parent if by_folder else None].append(recording)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Aligning", total=len(recordings))
        for members in folders.values():
            group, waves = [], []
            for recording in members:
                try:
                    waves.append(recognizer.recording(recording.audio))
                    group.append(recording)
                except InputError as error:
                    yield recording, error
                if recording is members[-1] or sum(map(len, waves)) > (SPEAKER_SAMPLES if by_folder else GROUP_SAMPLES):
                    results = aligner.align_text(waves, [each.text for each in group])
                    for each, result in zip(group, results, strict=True):
                        place = each.listed_at or each.audio.path
                        yield each, InputError(f"{place}: {result}") if isinstance(result, InputError) else result
                    progress.advance(task, len(group))
                    group, waves = [], []


def check_all_placed(recording: "Recording", alignment: "Alignment") -> None:
    if lost := [word for word in alignment.words if word.start == word.end and not word.confidence]:
        text = " ".join(word.text for word in lost[:8]) + " ..." * (len(lost) > 8)
        raise InputError(
            f'{recording.audio.path}: has no room for {len(lost)} word(s) of its transcript, first "{text}" at '
            f"{lost[0].start:.1f} s. The others were aligned. Remove from the transcript what is not said."
        )


def report_unknown(places: dict[str, str], out: Path) -> None:
    for word, place in list(places.items())[:SHOWN_WORDS]:
        report(f'{place}: "{word}" is not in the lexicon, and was aligned by guess. Add it with --lexicon FILE.')
    if len(places) > SHOWN_WORDS:
        report(f"... and {len(places) - SHOWN_WORDS} more unknown words. {out / 'fit.csv'} lists them all.")


def report(problem: object) -> None:
    print(f"hmmtorch align: {problem}", file=sys.stderr)
