"""The flags that the tools share for reading headerless audio, legacy text and corpora."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hmmtorch.formats.audio import RawFormat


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


def raw_format(options: argparse.Namespace) -> "RawFormat | None":
    from hmmtorch.formats.audio import RawFormat

    if options.raw_rate is None:
        return None
    layout = options.raw_byte_order, options.raw_header_size, options.raw_channels, options.raw_sample_type
    return RawFormat(options.raw_rate, *layout)
