"""What the first and last bytes of an audio file tell: its kind, and whether it was cut short."""

import os
import re
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from hmmtorch.formats.joined_audio import id3_bytes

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
_OGG_HEADER = struct.Struct("<4sBBqII4sB")
_OGG_LAST_PAGE = 4
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def has_header(head: bytes) -> bool:
    """Whether a file's first bytes are those of a format that describes itself."""
    return _MAGIC.match(head) is not None or container_of(head) is not None


def container_of(head: bytes) -> str | None:
    """FFmpeg's name for a format that libsndfile lacks."""
    frames = head[id3_bytes(head) :]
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
        expected = 0
        while len(header := file.read(_OGG_HEADER.size)) == _OGG_HEADER.size:
            magic, _, flags, _, _, number, checksum, segments = _OGG_HEADER.unpack(header)
            sizes = file.read(segments)
            page = header[:22] + bytes(4) + header[26:] + sizes + file.read(sum(sizes))
            # Ogg's checksum is zlib's with the bits in the other order, and without its two inversions.
            found = (zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF).to_bytes(4, "big")
            if (magic, number, checksum) != (b"OggS", expected, found.translate(_REVERSED_BITS)):
                return False
            if flags & _OGG_LAST_PAGE:
                return not file.read(1)
            expected += 1
    return False


def is_cut_short(file: BinaryIO, head: bytes, log: str, sample_count: int) -> bool:
    """Whether the file ends before its audio does. `log` and `sample_count` come from libsndfile."""
    if head.startswith(b"OggS"):
        return _last_page_is_partial(file)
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
    file.seek(id3_bytes(head))
    return re.search(rb"Xing|Info", file.read(64)) is not None


def unfinished_wav_offset(head: bytes) -> int | None:
    """Where the samples begin in a WAV file whose recorder stopped before it could write their number."""
    position = head.find(b"data\0\0\0\0") if head.startswith(b"RIFF") else -1
    rest = head[position + 8 :]
    next_chunk = re.match(rb"LIST|[iI][dD]3 |cue |JUNK|bext|iXML", rest)
    return position + 8 if position >= 0 and len(rest) > _SLACK_BYTES and not next_chunk else None


def _last_page_is_partial(file: BinaryIO) -> bool:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27:
        return True
    segments = page[26]
    return len(page) < 27 + segments + sum(page[27 : 27 + segments])
