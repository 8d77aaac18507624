"""What the headers in an audio file tell: its kind, whether it was cut short, and whether it is files joined."""

import os
import re
import zlib
from collections.abc import Iterator
from functools import lru_cache
from io import RawIOBase
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

HEAD_BYTES = 4096
_MAGIC = re.compile(
    rb"(RIFF|RIFX|RF64)....WAVE|riff\x2e\x91|fLaC|OggS|NIST_1A|FORM....AIF[FC]|\.snd|caff|ID3[\x02-\x04]"
    rb"|\xff[\xe2\xe3\xf2\xf3\xfa\xfb].{4,60}(Xing|Info|LAME)",
    re.DOTALL,
)
# By FFmpeg's names. Pictures, such as HEIC and AVIF, share MP4's container.
_CONTAINERS = {
    rb"....(ftyp(?!hei|mif1|avif|crx)|moov|wide)": "mov",
    rb"\x1a\x45\xdf\xa3": "matroska",
    rb"\x30\x26\xb2\x75": "asf",
    rb"#!AMR": "amr",
    rb"RIFF....AVI ": "avi",
    rb"FLV\x01": "flv",
    rb"\0\0\x01\xba": "mpeg",
    rb"(G.{187}){8}G|(....G.{187}){8}....G": "mpegts",
    rb"OggS.{24}(\x80theora|fishead|\x7fFLAC|Speex)": "ogg",
}
_AAC_FRAME = re.compile(rb"\xff[\xf0\xf1\xf8\xf9]")
# Programs that write to a pipe cannot go back to the header, and declare about 2 or 4 GiB instead.
_PLACEHOLDER_BYTES = 0x7E000000
# Some writers count the header into the size of the data.
_SLACK_BYTES = 128
_LONGEST_OGG_PAGE = 65307
_OGG_FIRST_PAGE, _OGG_LAST_PAGE = 2, 4
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# MP3's bit rates, by whether the version is MPEG-1.
_KILOBITS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
_RATES, _RATE_DIVISORS = (44100, 48000, 32000, 0), {3: 1, 2: 2, 0: 4}
_FRAME_OR_TAG = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|ID3[\x02-\x04]")
_LONGEST_TRAILING_TAG = 1 << 16


def has_header(head: bytes) -> bool:
    """Whether a file's first bytes are those of a format that describes itself."""
    return _MAGIC.match(head) is not None or container_of(head) is not None


def container_of(head: bytes) -> str | None:
    """FFmpeg's name for a format that libsndfile lacks."""
    frames = head[_id3_bytes(head) :]
    # Headerless PCM may begin as a frame of AAC does, so the next frame must too.
    size = int.from_bytes(frames[3:6], "big") >> 5 & 0x1FFF
    if size > 7 and _AAC_FRAME.match(frames) and frames[size : size + 3] == frames[:3]:
        return "aac"
    name = next((name for magic, name in _CONTAINERS.items() if re.match(magic, head, re.DOTALL)), None)
    return None if name == "mpegts" and b"\0" not in head else name


def explain_unreadable(head: bytes) -> str:
    """The cause and the way out for a file that libsndfile refused."""
    if not head:
        return "is empty (0 bytes). Record or copy it again."
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        return "is SPHERE compressed with shorten, which is not supported. Convert it with sph2pipe."
    if head.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the audio. Fetch it with `git lfs pull`."
    if has_header(head):
        return "has a damaged header or an unsupported codec. Copy it again, or convert it to WAV or FLAC."
    return (
        "is not WAV, FLAC, Ogg, MP3, M4A, AIFF or SPHERE audio, or a video. If it is headerless PCM, state its rate "
        "with --raw-rate or data.raw_rate."
    )


def is_whole_ogg(path: Path) -> bool:
    """Whether an Ogg file is one stream, with every page in its place and true to its checksum."""
    with open(path, "rb") as file:
        for number, (start, header) in enumerate(_ogg_pages(file)):
            page = _read_at(file, start, _ogg_page_size(header))
            # Ogg's checksum is zlib's with the bits in the other order, and without its two inversions.
            summed = (page[:22] + bytes(4) + page[26:]).translate(_REVERSED_BITS)
            checksum = (zlib.crc32(summed, 0xFFFFFFFF) ^ 0xFFFFFFFF).to_bytes(4, "big").translate(_REVERSED_BITS)
            if page[18:26] != number.to_bytes(4, "little") + checksum:
                return False
            if page[5] & _OGG_LAST_PAGE:
                return not file.read(1)
    return False


def is_cut_short(file: BinaryIO | RawIOBase, head: bytes, log: str, sample_count: int) -> bool:
    """Whether the file ends before its audio does. `log` and `sample_count` come from libsndfile."""
    if head.startswith(b"OggS"):
        tail = _read_at(file, max(0, file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE), _LONGEST_OGG_PAGE)
        page = tail[tail.rfind(b"OggS\0") :]
        return len(page) < 27 or len(page) < _ogg_page_size(page)
    if head.startswith(b"NIST_1A"):
        declared = re.search(rb"sample_count -i (\d{1,18})", head)
        channels = re.search(rb"channel_count -i (\d{1,4})", head)
        # Some corpora count the samples of all channels together.
        interleaved = sample_count * int(channels[1]) if channels else sample_count
        return declared is not None and sample_count < int(declared[1]) != interleaved
    sizes = re.search(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", log, re.MULTILINE)
    return sizes is not None and int(sizes[2]) + _SLACK_BYTES < int(sizes[1]) < _PLACEHOLDER_BYTES


def mp3_states_length(file: BinaryIO, head: bytes) -> bool:
    """Whether the first frame, after any ID3 tag, is the one in which encoders count the others."""
    return re.search(rb"Xing|Info", _read_at(file, _id3_bytes(head), 64)) is not None


def unfinished_wav_offset(head: bytes) -> int | None:
    """Where the samples begin in a WAV file whose recorder stopped before it could write their number."""
    position = head.find(b"data\0\0\0\0") if head.startswith(b"RIFF") else -1
    rest = head[position + 8 :]
    next_chunk = re.match(rb"LIST|[iI][dD]3 |cue |JUNK|bext|iXML", rest)
    return position + 8 if position >= 0 and len(rest) > _SLACK_BYTES and not next_chunk else None


def stream_spans(path: Path) -> tuple[tuple[int, int], ...]:
    """The first byte of each stream, and the one after its last. Only files joined end to end give more than one."""
    status = os.stat(path)
    return _stream_spans(path, status.st_size, status.st_ino, status.st_mtime_ns)


# A long file is opened once for each of its utterances.
@lru_cache(maxsize=16)
def _stream_spans(path: Path, size: int, *version: int) -> tuple[tuple[int, int], ...]:
    with open(path, "rb", buffering=0) as file:
        magic = file.read(4)
        walk = _mp3_starts if _FRAME_OR_TAG.match(magic) else {b"OggS": _ogg_starts, b"RIFF": _wav_starts}.get(magic)
        later = list(walk(file)) if walk else []
    return tuple(zip([0, *later], [*later, size], strict=True))


def _id3_bytes(head: bytes) -> int:
    """The size of the ID3 tag that `head` begins with, if it does."""
    return 10 + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1])) if head[:3] == b"ID3" else 0


def _read_at(file: BinaryIO | RawIOBase, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def _ogg_page_size(header: bytes) -> int:
    return 27 + header[26] + sum(header[27 : 27 + header[26]])


def _ogg_pages(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """The position of each page, and enough of its first bytes to hold its header."""
    position = 0
    while len(header := _read_at(file, position, 282)) > 26 and header.startswith(b"OggS"):
        yield position, header
        position += _ogg_page_size(header)


def _ogg_starts(file: BinaryIO) -> Iterator[int]:
    """The first pages of streams that play together stand side by side, and those of a later one do not."""
    for (_, previous), (position, header) in pairwise(_ogg_pages(file)):
        if header[5] & _OGG_FIRST_PAGE and not previous[5] & _OGG_FIRST_PAGE:
            yield position


def _wav_starts(file: BinaryIO) -> Iterator[int]:
    position = 0
    while len(head := _read_at(file, position, 12)) == 12 and head[:4] == b"RIFF" and head[8:] == b"WAVE":
        if position:
            yield position
        position += 8 + int.from_bytes(head[4:8], "little")


def _mp3_starts(file: BinaryIO) -> Iterator[int]:
    """A stream begins at a frame that counts the others, after a tag, or where the rate or the channels change."""
    position, kind, tag = 0, None, None
    while len(head := _read_at(file, position, 40)) > 10:
        if size := _id3_bytes(head):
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
    """The next frame or ID3 tag, past any other tags. Any two bytes may look like a frame, so another must follow."""
    data = _read_at(file, position, _LONGEST_TRAILING_TAG)
    for match in _FRAME_OR_TAG.finditer(data):
        frame = _mp3_frame(data[match.start() : match.start() + 4])
        if match[0].startswith(b"ID3") or (frame and _mp3_frame(data[match.start() + frame[0] :][:4])):
            return position + match.start()
    return None


def _mp3_frame(head: bytes) -> tuple[int, int, bool] | None:
    """The size, the sample rate and whether it is mono, if `head` is the start of a frame."""
    if len(head) < 4 or head[0] != 0xFF or not _FRAME_OR_TAG.match(head):
        return None
    version = head[1] >> 3 & 3
    kilobits, rate = _KILOBITS[version == 3][head[2] >> 4], _RATES[head[2] >> 2 & 3] // _RATE_DIVISORS[version]
    if not kilobits or not rate:
        return None
    return (144_000 if version == 3 else 72_000) * kilobits // rate + (head[2] >> 1 & 1), rate, head[3] >> 6 == 3
