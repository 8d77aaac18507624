"""Print each utterance that is said to a microphone, or piped in as raw PCM, as soon as it has ended."""

import argparse
import json
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import TYPE_CHECKING

import numpy as np
from rich.cells import set_cell_size

from hmmtorch.errors import InputError
from hmmtorch.formats.transcript_list import REJECTED

from .flags import add_audio_flags, raw_format, tool_parser
from .recognize import add_recognizer_flags, as_json, configured_recognizer

if TYPE_CHECKING:
    from hmmtorch.live.stream import Stream
    from hmmtorch.results import Recognition

EXAMPLES = """\
A line is "start end words", in seconds, or "start end (rejected)" where a verifier refuses the words.

examples:
  hmmtorch listen run/model
  hmmtorch listen run/model --keywords commands.txt --json
  arecord -q -t raw -f S16_LE -r 16000 | hmmtorch listen run/model - --raw-rate 16000
"""


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("listen", __doc__, EXAMPLES)
    add = parser.add_argument
    add_recognizer_flags(parser)
    add("source", metavar="-", nargs="?", help="read standard input, at --raw-rate or else the model's rate")
    add("--microphone", metavar="NAME", help="a number or part of a name, from `python -m sounddevice`")
    add("--json", action="store_true", help="print a JSON object a line, with times and confidences")
    add("--pause", metavar="SECONDS", type=float, help="the quiet that ends an utterance (default: 0.35)")
    add("--longest", metavar="SECONDS", type=float, help="after which an utterance is cut (default: 20)")
    add("--one-pass", action="store_true", help="answer from the running search: sooner with a large vocabulary")
    add_audio_flags(parser)
    options = parser.parse_intermixed_args(argv)
    if options.source not in (None, "-"):
        parser.error(f'"{options.source}" is not "-". For a file, use `hmmtorch recognize`.')
    if options.source and options.microphone:
        parser.error('give "-" or --microphone, and not both')
    changed = [name for name, value in vars(options).items() if value != parser.get_default(name)]
    if not options.source and any(name.startswith("raw_") for name in changed):
        print('The --raw flags are not used: a microphone has its own format. Add "-" for a pipe.', file=sys.stderr)
    return options


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    from hmmtorch.live.sources import PIPE_ADVICE, microphone, piped

    if options.source and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError(f'"-" reads standard input, and nothing is piped to it. {PIPE_ADVICE}')
    recognizer = configured_recognizer(options)
    with ExitStack() as stack:
        if not options.source:
            rate, chunks = stack.enter_context(microphone(options.microphone))
        else:
            if options.raw_rate is None:
                options.raw_rate = recognizer.sample_rate
                print(f"Taking the input to be at {options.raw_rate} Hz. --raw-rate gives another.", file=sys.stderr)
            raw = raw_format(options)
            assert raw is not None
            rate, chunks = raw.sample_rate, piped(sys.stdin.buffer, raw)
        given = {name: value for name in ("pause", "longest") if (value := getattr(options, name)) is not None}
        stream = recognizer.stream(rate, second_pass=not options.one_pass, **given)
        if not options.source:
            print("Listening. Ctrl-C stops.", file=sys.stderr, flush=True)
        follow(stream, stack.enter_context(until_stopped(chunks)), options.json)
    return 0


def follow(stream: "Stream", chunks: Iterator[np.ndarray], in_json: bool) -> None:
    """The text so far goes to standard error, if that is a terminal. Even faulty input ends its last utterance."""
    shown, on_terminal, has_heard = "", sys.stderr.isatty(), False

    def show(results: list["Recognition"]) -> None:
        nonlocal shown, has_heard
        partial = stream.partial if on_terminal else ""
        if on_terminal and (results or partial != shown):
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        for result in results:
            print(output_line(result, in_json), flush=True)
        if partial and (results or partial != shown):
            # Its last words, on one line.
            width = shutil.get_terminal_size().columns - 1
            print(set_cell_size(partial[::-1], width)[::-1].strip(), end="", file=sys.stderr, flush=True)
        shown, has_heard = partial, has_heard or bool(results)

    try:
        for chunk in chunks:
            show(stream.feed(chunk))
    finally:
        show(stream.finish())
    if not has_heard:
        print(
            "No speech was heard. It must be about 12 dB louder than the noise: speak nearer to the microphone, or "
            "give a recording to `hmmtorch recognize`.",
            file=sys.stderr,
        )


@contextmanager
def until_stopped(chunks: Iterator[np.ndarray]) -> Iterator[Iterator[np.ndarray]]:
    """The chunks, up to Ctrl-C or a request to terminate. Those break off a wait for sound, but not the work on it."""
    is_waiting = is_stopped = False

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal is_stopped
        was_stopped, is_stopped = is_stopped, True
        if is_waiting or was_stopped:
            raise KeyboardInterrupt

    def guarded() -> Iterator[np.ndarray]:
        nonlocal is_waiting
        while not is_stopped:
            chunk = None
            with suppress(KeyboardInterrupt):
                is_waiting = True
                chunk = next(chunks, None)
            is_waiting = False
            if chunk is None:
                return
            yield chunk

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield guarded()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def output_line(result: "Recognition", in_json: bool) -> str:
    start, end = result.words[0].start, result.words[-1].end
    if in_json:
        return json.dumps({"start": start, "end": end, **as_json(result)}, ensure_ascii=False)
    return f"{start:.2f} {end:.2f} {REJECTED if result.accepted is False else result.text}"
