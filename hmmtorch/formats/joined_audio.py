"""Finding the streams of an MP3, Ogg or WAV file that was made by joining files end to end."""

import os
import re
import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import BinaryIO

# By version (MPEG-1, and the later two), for Layer III.
_KILOBITS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
_RATES, _RATE_DIVISORS = (44100, 48000, 32000, 0), {3: 1, 2: 2, 0: 4}
_FRAME_OR_TAG = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|ID3[\x02-\x04]")
_LONGEST_TRAILING_TAG = 1 << 16
_OGG_FIRST_PAGE = 2


def stream_spans(file: BinaryIO, head: bytes) -> list[tuple[int, int]]:
    """The first byte of each stream, and the one after its last. An ordinary file has one."""
    status = os.fstat(file.fileno())
    known = _known_starts(status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, head[:256])
    if not known:
        walk = {b"OggS": _ogg_starts, b"RIFF": _wav_starts}.get(head[:4], _mp3_starts)
        known += [0, *(walk(file) if walk is not _mp3_starts or _FRAME_OR_TAG.match(head) else ())]
    return list(zip(known, [*known[1:], status.st_size], strict=True))


@lru_cache(maxsize=16)
def _known_starts(*identity: object) -> list[int]:
    """A list to fill, since a long file is opened once for each of its utterances."""
    return []


def id3_bytes(head: bytes) -> int:
    """The size of the ID3 tag that `head` begins with, if it does."""
    return 10 + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1])) if head[:3] == b"ID3" else 0


def _read_at(file: BinaryIO, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def _ogg_starts(file: BinaryIO) -> Iterator[int]:
    """The first pages of streams that play together stand side by side, and those of a later one do not."""
    position, was_first = 0, True
    while len(page := _read_at(file, position, 282)) > 26 and page.startswith(b"OggS"):
        is_first = bool(page[5] & _OGG_FIRST_PAGE)
        if is_first and not was_first:
            yield position
        position, was_first = position + 27 + page[26] + sum(page[27 : 27 + page[26]]), is_first


def _wav_starts(file: BinaryIO) -> Iterator[int]:
    position = 0
    while len(head := _read_at(file, position, 12)) == 12 and head[:4] == b"RIFF" and head[8:] == b"WAVE":
        if position:
            yield position
        position += 8 + struct.unpack("<I", head[4:8])[0]


def _mp3_starts(file: BinaryIO) -> Iterator[int]:
    """A stream begins at a frame that counts the others, after a tag, or where the rate or the channels change."""
    position, kind, tag = 0, None, None
    while len(head := _read_at(file, position, 40)) > 10:
        if size := id3_bytes(head):
            position, tag = position + size, tag or position
        elif frame := _mp3_frame(head):
            if kind is not None and (tag or frame[1:] != kind or re.search(rb"Xing|Info|VBRI", head[13:])):
                yield tag or position
            position, kind, tag = position + frame[0], frame[1:], None
        elif (found := _next_mp3_part(file, position + 1)) is None:
            return
        else:
            position = found


def _next_mp3_part(file: BinaryIO, position: int) -> int | None:
    """Past the tags that end a file. Any two bytes may look like a frame, so another must follow it."""
    data = _read_at(file, position, _LONGEST_TRAILING_TAG)
    for match in _FRAME_OR_TAG.finditer(data):
        frame = _mp3_frame(data[match.start() : match.start() + 4])
        if match[0].startswith(b"ID3") or (frame and _mp3_frame(data[match.start() + frame[0] :][:4])):
            return position + match.start()
    return None


def _mp3_frame(head: bytes) -> tuple[int, int, bool] | None:
    """Its bytes, its sample rate and whether it is mono; None if `head` is no frame's."""
    if len(head) < 4 or head[0] != 0xFF or not _FRAME_OR_TAG.match(head):
        return None
    version = head[1] >> 3 & 3
    kilobits, rate = _KILOBITS[version == 3][head[2] >> 4], _RATES[head[2] >> 2 & 3] // _RATE_DIVISORS[version]
    if not kilobits or not rate:
        return None
    return (144_000 if version == 3 else 72_000) * kilobits // rate + (head[2] >> 1 & 1), rate, head[3] >> 6 == 3
