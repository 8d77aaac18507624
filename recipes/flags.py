"""The flags that the tools share: for a model, for headerless audio and legacy text, and for a corpus."""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hmmtorch.formats.audio import RawFormat

if TYPE_CHECKING:
    from hmmtorch.recognizer import Recognizer


def tool_parser(name: str, description: str | None, examples: str) -> argparse.ArgumentParser:
    """The parser that every tool starts from. Its help ends in the `examples`, with their lines as they are written."""
    layout = argparse.RawDescriptionHelpFormatter
    return argparse.ArgumentParser(f"hmmtorch {name}", description=description, epilog=examples, formatter_class=layout)


def add_audio_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("unusual files").add_argument
    add("--raw-rate", metavar="HZ", type=int, help="the sample rate of headerless PCM")
    add("--raw-byte-order", choices=["little", "big"], default="little", help="its byte order (default: little)")
    add("--raw-header-size", metavar="BYTES", type=int, default=0, help="bytes to skip at its start")
    add("--raw-channels", metavar="N", type=int, default=1, help="its channels (default: 1)")
    add("--raw-sample-type", metavar="TYPE", default="PCM_16", help="PCM_16 (default), PCM_24, FLOAT, ULAW, ALAW, ...")
    add("--encoding", metavar="NAME", help="of text files that are not Unicode, such as cp1252 or gb18030")


def add_corpus_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the corpus").add_argument
    layouts = "auto", "transcripts", "lists", "librispeech", "kaldi", "words"
    add("--layout", choices=layouts, default="auto", help="where it is told wrongly, or cannot be (default: auto)")
    add("--tiers", metavar="NAME", nargs="+", default=[], help="the tiers that hold speech (default: worked out)")
    add("--transcripts", metavar="DIR", help="corrected TextGrids or ELAN files, in place of the recordings' own")
    add_audio_flags(parser)


def corpus_settings(options: argparse.Namespace) -> dict[str, Any]:
    """Those of `DataConfig` that `add_corpus_flags` gives."""
    names = "raw_", "encoding", "layout", "tiers", "transcripts"
    return {name: value for name, value in vars(options).items() if name.startswith(names)}


def raw_format(options: argparse.Namespace) -> RawFormat | None:
    if options.raw_rate is None:
        return None
    layout = options.raw_byte_order, options.raw_header_size, options.raw_channels, options.raw_sample_type
    return RawFormat(options.raw_rate, *layout)


def add_import_flag(parser: argparse.ArgumentParser) -> None:
    text = "let the model import its network's class from this module, which runs that module's code"
    parser.add_argument("--allow-import", metavar="MODULE", action="append", default=[], help=text)


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """The first argument, MODEL, and the flags that `load_model` reads."""
    text = "a run's model/ folder; or a CTC model, by its name on the Hugging Face hub or its folder"
    parser.add_argument("model", metavar="MODEL", help=text)
    parser.add_argument("--device", default="cpu", help="for the front-end and emissions (default: cpu)")
    text = "for a CTC model of several languages, the one to load (fra); for one of phones, eSpeak's (en-us)"
    parser.add_argument("--language", metavar="CODE", help=text)
    parser.add_argument("--revision", metavar="NAME", help="the branch, tag or commit of a model on the hub")
    add_import_flag(parser)


def load_model(path: str | os.PathLike[str], options: argparse.Namespace) -> "Recognizer":
    from hmmtorch.recognizer import Recognizer

    with importing(options.allow_import):
        given = {name: value for name, value in vars(options).items() if name in ("device", "language", "revision")}
        return Recognizer.load(path, **given)


@contextmanager
def importing(modules: Sequence[str]) -> Iterator[None]:
    """Let models import their networks from these modules, which may lie in the working folder."""
    from hmmtorch.models.network_classes import allowing

    # `python -m` looks there, and a console script does not. Last, so that no file there hides an installed module.
    if modules and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    with allowing(modules):
        yield
