"""Read and check a corpus as `train` does, without training, and list the words that the lexicon lacks."""

import argparse
import sys
import time
from collections.abc import Mapping
from pathlib import Path

from hmmtorch.corpora import load_corpus
from hmmtorch.errors import InputError, some_lines
from hmmtorch.formats.atomic import OwnFiles, check_not_read, write_text
from hmmtorch.text.lexicon import write_lexicon

from .flags import add_corpus_flags, corpus_settings, tool_parser

EXAMPLES = """\
examples:
  hmmtorch check recordings
  hmmtorch check recordings --lexicon words.dict --out checked

It writes unknown_words.txt, with each word's count; guessed.dict, with pronunciations to review; and problems.txt.
The exit status is 1 if there is any problem.
"""
UNKNOWN_FILE, GUESSED_FILE, PROBLEMS_FILE = "unknown_words.txt", "guessed.dict", "problems.txt"
SHOWN_PROBLEMS, SHOWN_WORDS = 50, 10


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("check", __doc__, EXAMPLES)
    add = parser.add_argument
    add("corpus", metavar="CORPUS", type=Path, help="a folder or a list, in any layout that training takes")
    add("--lexicon", metavar="FILE", help="the dictionary to train with")
    add("--language", metavar="CODE", help="without one: an eSpeak code such as de or en-us, or cmn")
    add("--stress", action="store_true", help="keep the stress digits of ARPAbet vowels")
    add("--out", metavar="DIR", type=Path, help="for the lists; files of yours are kept (default: a new one in runs/)")
    add_corpus_flags(parser)
    return parser.parse_args(argv)


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    if not options.corpus.exists():
        raise InputError(f"{options.corpus}: does not exist. Give a folder of recordings and transcripts.")
    out = options.out or Path(f"runs/check-{time.strftime('%Y%m%d-%H%M%S')}")
    check_not_read([out / UNKNOWN_FILE, out / GUESSED_FILE, out / PROBLEMS_FILE], [options.corpus, options.lexicon])
    words = {name: getattr(options, name) for name in ("lexicon", "language", "stress")}
    corpus = load_corpus("folder", root=options.corpus, test_share=0, **words, **corpus_settings(options))
    problems, folder = corpus.problems, OwnFiles(out)
    print(*corpus.notes, sep="\n")
    for line in some_lines(problems, SHOWN_PROBLEMS):
        print(line, file=sys.stderr)
    folder.write(out / UNKNOWN_FILE, write_counts, corpus.unknown_words)
    folder.write(out / GUESSED_FILE, write_lexicon, corpus.guessed)
    folder.write(out / PROBLEMS_FILE, write_text, "".join(f"{problem}\n" for problem in problems))
    usable = len(corpus.train) + len(corpus.validation) + len(corpus.test)
    print(f"{usable:,} utterance(s) can be used, at {corpus.sample_rate} Hz. {len(problems):,} problem(s).")
    print(f"{len(corpus.unknown_words):,} unknown word(s), listed in {out / UNKNOWN_FILE}")
    for word, count in list(corpus.unknown_words.items())[:SHOWN_WORDS]:
        print(f"  {count:6,}  {word}")
    return int(bool(problems))


def write_counts(path: Path, counts: Mapping[str, int]) -> None:
    write_text(path, "".join(f"{word}\t{count}\n" for word, count in counts.items()))
