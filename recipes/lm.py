"""Count an n-gram language model from text, or measure the perplexity of one."""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from hmmtorch.data.sentences import Sentences
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import check_not_read, check_replaceable, is_stream
from hmmtorch.formats.grammars.arpa import write_arpa
from hmmtorch.formats.grammars.read import file_format
from hmmtorch.formats.grammars.word_network import is_sentence_mark
from hmmtorch.graphs.kneser_ney import MAX_ORDER, count_ngrams
from hmmtorch.progress import with_progress
from hmmtorch.text.lexicon import UNKNOWN_WORD, Lexicon, read_lexicon
from hmmtorch.text.prose import divided, tokenize
from hmmtorch.text.unspaced import is_running_text

from .flags import tool_parser

if TYPE_CHECKING:
    from hmmtorch.graphs.language_model import LanguageModel

EXAMPLES = """\
examples:
  hmmtorch lm books.txt --out books.arpa.gz
  hmmtorch lm books.txt news.txt.gz --order 4 --lexicon cmudict.dict --out both.arpa.gz --test held_out.txt
  hmmtorch lm data/train/text subtitles/*.srt --out spoken.arpa
  hmmtorch lm books.arpa.gz --test held_out.txt
"""
_SAMPLED_CHARACTERS, _REMEMBERED_CHUNKS = 20_000, 1 << 20


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("lm", __doc__, EXAMPLES)
    add = parser.add_argument
    add("sources", metavar="FILE", nargs="+", type=Path, help="a sentence on each line, transcripts, or one ARPA model")
    add("--out", metavar="FILE", type=Path, help="the ARPA file to write, gzipped if it ends in .gz")
    add("--order", metavar="N", type=int, choices=range(1, MAX_ORDER + 1), help="the longest n-grams (default: 3)")
    add("--lexicon", metavar="FILE", help="a dictionary whose words are the vocabulary; others count as <unk>")
    add("--test", metavar="FILE", type=Path, help="print the perplexity of this text")
    add("--verbatim", action="store_true", help="split at white space only, and keep capitals and punctuation")
    ids = "whether each line has an id, as in Kaldi's text (default: judged by the first lines)"
    add("--ids", action=argparse.BooleanOptionalAction, help=ids)
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1252 or gb18030")
    options = parser.parse_intermixed_args(argv)
    if not (options.out or options.test):
        parser.error("give --out to count a model, or --test to measure one")
    return options


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    if options.out:
        check_not_read([options.out], [*options.sources, options.test, options.lexicon])
        check_replaceable(options.out, "language model", holds_model)
    # The model itself may be going to standard output.
    with redirect_stdout(sys.stderr if options.out and is_stream(options.out) else sys.stdout):
        count_and_test(options)
    return 0


def holds_model(path: Path) -> bool:
    try:
        # Any bytes read as Latin-1.
        return file_format(path, "latin-1") == "ARPA"
    except InputError:
        return False


def count_and_test(options: argparse.Namespace) -> None:
    from hmmtorch.graphs.vocabulary import ngram_model

    lexicon = read_lexicon(options.lexicon, options.encoding) if options.lexicon else None
    sources = [Sentences(path, options.encoding, options.ids) for path in options.sources]
    held_out = Sentences(options.test, options.encoding, options.ids) if options.test else None
    models = [text.path for text in sources if text.is_model]
    texts = [text for text in (*sources, held_out) if text and not text.is_model]
    options.divides = not (lexicon or options.verbatim) and any(map(is_undivided, texts))
    for layout in dict.fromkeys(text.layout for text in texts if text.layout):
        first, *others = (text.path for text in texts if text.layout == layout)
        more = f" and {len(others)} more" if others else ""
        print(f"{first}{more}: read as {layout}. Only the words count; --no-ids takes every line whole.")
    if options.divides:
        print("The text has no spaces between its words, and is divided as a transcript is.")
    test = list(sentences(held_out, lexicon, options)) if held_out else []
    if options.test and not test:
        raise InputError(f"{options.test}: holds no words. Give text with one sentence on each line.")
    if models:
        if len(options.sources) > 1 or options.out or options.order:
            raise InputError(f"{models[0]}: is a model already. Give it alone with --test, or give text to count.")
        if not models[0].is_file():
            raise InputError(f"{models[0]}: a model cannot be read from a pipe. Give its file, gzipped or not.")
        model = ngram_model(models[0], options.encoding)
    else:
        model = counted(sources, lexicon, options)
    if test:
        print(perplexity_line(model, test, options.test))


def is_undivided(text: Sentences) -> bool:
    """Whether it is Chinese or Thai that is not divided into words."""
    return is_running_text(token.spelling for token in tokenize(text.beginning[:_SAMPLED_CHARACTERS], marks=False))


def counted(sources: list[Sentences], lexicon: Lexicon | None, options: argparse.Namespace) -> "LanguageModel":
    from hmmtorch.graphs.language_model import LanguageModel

    seen: Counter[bool] = Counter()

    def in_vocabulary(words: list[str]) -> list[str]:
        known = [lexicon is None or word in lexicon for word in words]
        seen.update(known)
        return [word if is_known else UNKNOWN_WORD for word, is_known in zip(words, known, strict=True)]

    text = (in_vocabulary(words) for source in sources for words in sentences(source, lexicon, options))
    vocabulary = [word for word in lexicon or () if len(word.split()) == 1 and not is_sentence_mark(word)]
    ngrams = count_ngrams(text, options.order or 3, vocabulary, str(options.sources[0]))
    sizes = ", ".join(f"{len(table.words):,} {order}-grams" for order, table in enumerate(ngrams.ngrams, 1))
    unknown = f", of which {seen[False]:,} are not in the lexicon and count as {UNKNOWN_WORD}" if seen[False] else ""
    print(f"Counted {seen.total():,} words{unknown}: {sizes}.")
    if options.out:
        write_arpa(options.out, ngrams)
    return LanguageModel.from_ngrams(ngrams)


def sentences(text: Sentences, lexicon: Lexicon | None, options: argparse.Namespace) -> Iterator[list[str]]:
    """The words of each line that has any, found and spelled as those of a transcript are."""

    @lru_cache(_REMEMBERED_CHUNKS)
    def words_in(chunk: str) -> list[str]:
        if is_sentence_mark(chunk):
            return []
        if options.verbatim:
            return [chunk]
        tokens = tokenize(chunk, lexicon, marks=False)
        return [token.word for token in (divided(tokens) if options.divides else tokens)]

    for piece in with_progress(text.pieces, f"Reading {text.path}"):
        yield from filter(None, ([w for chunk in line.split() for w in words_in(chunk)] for line in piece.split("\n")))


def perplexity_line(model: "LanguageModel", test: list[list[str]], place: Path) -> str:
    """Sentence ends count. Words that the model lacks do not, as in SRILM, and are reported."""
    logs = [value for words in test for value in model.log_probabilities(words)]
    known = [value for value in logs if value > -math.inf]
    perplexity = math.exp(-math.fsum(known) / len(known)) if known else math.inf
    return (
        f"{place}: perplexity {perplexity:.2f} over {len(logs) - len(test):,} words in {len(test):,} sentences, "
        f"leaving out {len(logs) - len(known):,} that the model lacks."
    )
