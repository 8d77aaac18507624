"""Print the words of recordings, one line each."""

import argparse
import json
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import check_not_read, check_replaceable
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.ids import file_ids
from hmmtorch.formats.text import first_bytes
from hmmtorch.formats.transcript_list import REJECTED

from .console import complain
from .flags import add_audio_flags, add_model_flags, load_model, raw_format, tool_parser

if TYPE_CHECKING:
    from hmmtorch.recognizer import Recognizer
    from hmmtorch.results import Recognition

EXAMPLES = """\
A line is "id words", or "id (rejected)" where the model refuses its own answer.
The exit status is 1 if any recording cannot be read, or fits no sentence of the grammar.

examples:
  hmmtorch recognize run/model a.wav b.flac
  hmmtorch recognize run/model recordings --json
  hmmtorch recognize run/model a.wav --grammar commands.jsgf --lexicon new_words.txt
  hmmtorch recognize run/model a.wav --lm bigram.arpa --nbest 5
  hmmtorch recognize run/model chapters --speakers folder --lm large.arpa.gz --lattices lattices
"""
# Recordings are recognised together until they add up to this many samples.
GROUP_SAMPLES = 1 << 23
NO_PATH = "no sentence of the grammar fits. It may be silent, cut short, or something else."
_LATTICE_HEADER = re.compile(rb"VERSION=1\.0\r?\nUTTERANCE=.*\nlmscale=\S+\r?\nwdpenalty=")


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("recognize", __doc__, EXAMPLES)
    add = parser.add_argument
    add_recognizer_flags(parser)
    add("audio", metavar="AUDIO", nargs="+", type=Path, help="audio or HTK parameter files, or folders")
    add("--nbest", metavar="N", type=int, default=1, help="print up to N lines a recording, best first")
    add("--rescore", metavar="FILE", help="an ARPA model that takes the place of the first one in each lattice")
    add("--lattices", metavar="DIR", type=Path, help="write each recording's lattice there, as ID.slf")
    add("--speakers", choices=["folder"], help="each folder is one speaker, for models that adapt to one")
    add("--json", action="store_true", help="print a JSON object a line, with times and confidences")
    add_audio_flags(parser)
    options = parser.parse_intermixed_args(argv)
    if options.nbest < 1:
        parser.error("--nbest must be 1 or more")
    return options


def add_recognizer_flags(parser: argparse.ArgumentParser) -> None:
    """Those that `configured_recognizer` reads."""
    add_model_flags(parser)
    add, one_of = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    one_of("--grammar", metavar="FILE", help="a list of words or phrases, JSGF, HParse, SLF or a JSON list")
    one_of("--lm", metavar="FILE", help="an ARPA model of any order")
    one_of("--loop", metavar="FILE", help="a list of words, any number of which may be said")
    one_of("--keywords", metavar="FILE", help="words and whole phrases, or a grammar, to find among other speech")
    one_of("--phone-loop", action="store_true", help="print any sequence of the model's units")
    add("--lexicon", metavar="FILE", help="pronunciations of new words")
    add("--language-weight", metavar="X", type=float, help="in place of the one chosen in training")
    add("--word-penalty", metavar="X", type=float, help="likewise; lower gives fewer words")
    add("--beam", metavar="X", type=float, help="likewise; inf searches every path")


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    from hmmtorch.htk.features import find_recordings

    recognizer, raw = configured_recognizer(options), raw_format(options)
    paths = [file for path in options.audio for file in (find_recordings(path) if path.is_dir() else [path])]
    if not paths:
        raise InputError(f"{options.audio[0]}: holds no audio. Give audio files, or a folder with some.")
    ids, failed, rescore = file_ids(paths), 0, rescoring(options, recognizer)
    lattice_files = [options.lattices / f"{name}.slf" for name in ids] if options.lattices else []
    grammars = options.grammar, options.lm, options.loop, options.keywords, options.rescore, options.lexicon
    check_not_read(lattice_files, [*paths, *grammars])
    for file in lattice_files:
        check_replaceable(file, "lattice of hmmtorch's", is_our_lattice)
    for indices in speaker_runs(paths, options.speakers is not None):
        waves = {}
        for index in indices:
            try:
                waves[index] = recognizer.recording(AudioSource(paths[index], raw=raw))
            except InputError as error:
                complain("recognize", error)
                failed += 1
            full = not options.speakers and sum(map(len, waves.values())) > GROUP_SAMPLES
            if waves and (full or index == indices[-1]):
                speakers = ["folder"] * len(waves) if options.speakers else None
                wishes = {"nbest": options.nbest, "speakers": speakers, "confidences": options.json}
                lattices = bool(options.lattices or options.rescore)
                names = [paths[index] for index in waves]
                results = recognizer.recognize(list(waves.values()), lattices=lattices, names=names, **wishes)
                for done, result in zip(waves, map(rescore, results), strict=True):
                    if result.score == -math.inf:
                        complain("recognize", f"{paths[done]}: {NO_PATH}")
                        failed += 1
                    if result.lattice and options.lattices:
                        result.lattice.save(lattice_files[done], ids[done])
                    print(*output_lines(ids[done], result, options), sep="\n", flush=True)
                waves = {}
    return int(failed > 0)


def configured_recognizer(options: argparse.Namespace) -> "Recognizer":
    recognizer = load_model(options.model, options)
    grammar = options.grammar or options.lm or options.loop or options.keywords
    if grammar or options.lexicon:
        shape = {"loop": bool(options.loop), "keywords": bool(options.keywords)}
        recognizer = recognizer.with_grammar(grammar, lexicon=options.lexicon, encoding=options.encoding, **shape)
    if options.phone_loop:
        recognizer = recognizer.with_phone_loop()
    search = options.language_weight, options.word_penalty, options.beam
    return recognizer.with_search(*search) if any(value is not None for value in search) else recognizer


def rescoring(options: argparse.Namespace, recognizer: "Recognizer") -> Callable[["Recognition"], "Recognition"]:
    """What `--rescore` makes of a result. The model is read now, so that a faulty one shows before any work."""
    if not options.rescore:
        return lambda result: result
    from hmmtorch.graphs.vocabulary import ngram_model
    from hmmtorch.search.decoder import best_of

    if recognizer.engine.verifier is not None:
        raise InputError("--rescore: would change words that the verifier has judged. Give that model as --lm.")
    model = ngram_model(options.rescore, options.encoding, recognizer.hmm_engine("be rescored").grammar.vocabulary)

    def rescore(result: "Recognition") -> "Recognition":
        if result.lattice is None:
            return result
        lattice = result.lattice.rescored(model)
        return best_of(lattice.nbest(options.nbest, options.json), options.nbest, lattice)

    return rescore


def is_our_lattice(path: Path) -> bool:
    return _LATTICE_HEADER.match(first_bytes(path, 8192)) is not None


def speaker_runs(paths: list[Path], by_folder: bool) -> list[list[int]]:
    groups: dict[Path | None, list[int]] = {}
    for index, path in enumerate(paths):
        groups.setdefault(path.absolute().parent if by_folder else None, []).append(index)
    return list(groups.values())


def output_lines(name: str, result: "Recognition", options: argparse.Namespace) -> Iterator[str]:
    if options.json:
        line = {"id": name, **as_json(result)}
        if options.nbest > 1:
            line["nbest"] = [as_json(alternative) for alternative in result.alternatives]
        yield json.dumps(line, ensure_ascii=False)
    elif result.accepted is False:
        yield f"{name} {REJECTED}"
    else:
        for hypothesis in result.alternatives or [result]:
            yield " ".join([name, *(word.text for word in hypothesis.words)])


def as_json(result: "Recognition") -> dict[str, Any]:
    words = [{"text": w.text, "start": w.start, "end": w.end, "confidence": w.confidence} for w in result.words]
    line = {"text": result.text, "words": words, "confidence": result.confidence}
    line["score"] = result.score if math.isfinite(result.score) else None
    return line if result.accepted is None else line | {"accepted": result.accepted}
