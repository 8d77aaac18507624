"""eSpeak NG, loaded from the espeakng-loader wheel: phones from spelling, and speech with phone times."""

import atexit
import ctypes
import functools
import os
import re
import tempfile
import threading
from typing import Any, NamedTuple

import numpy as np

from hmmtorch.errors import InputError

SAMPLE_RATE = 22050

_SYNCHRONOUS = 2
_PHONE_EVENTS_IN_IPA_AND_NO_EXIT = 0x8003
_UTF8 = 1
_IPA_WITH_SPACES = 2 | ord(" ") << 8
_RATE, _PITCH = 1, 3
_WORD_EVENT, _PHONE_EVENT = 1, 7
_LONGEST_DATA_PATH = 120
# Stress marks, syllable breaks, and the "(en)" that shows a switch to another language's rules.
_NOT_SOUNDS = re.compile(r"\([\w-]+\)|[ˈˌ.+-]")
# The library keeps its voice in global state.
_LOCK = threading.Lock()


class _Event(ctypes.Structure):
    _fields_ = (
        ("type", ctypes.c_int),
        ("message", ctypes.c_uint),
        ("text_position", ctypes.c_int),
        ("length", ctypes.c_int),
        ("milliseconds", ctypes.c_int),
        ("sample", ctypes.c_int),
        ("user_data", ctypes.c_void_p),
        ("name", ctypes.c_char * 8),
    )


class _Voice(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("languages", ctypes.c_void_p), ("identifier", ctypes.c_char_p))


_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.POINTER(_Event))


class SpokenWord(NamedTuple):
    """A word's start, and each phone's name and start, in samples. A pause or a glide is a phone named ""."""

    start: int
    phones: list[tuple[str, int]]


def voice_for(language: str) -> str:
    """The voice of a language code such as de, en-us or pt_BR."""
    voices, code = _voices(), language.lower().replace("_", "-")
    voice = voices.get(code) or voices.get(code.split("-")[0])
    if voice is None:
        raise InputError(
            f'The language "{language}" is not one that eSpeak knows. Give a lexicon, use the language "letters", '
            f"or choose among {', '.join(sorted(code for code in voices if '-' not in code))}."
        )
    return voice


def transcribe(words: list[str], language: str) -> list[tuple[str, ...]]:
    """Each word's phones in the IPA, without stress, as it is said alone."""
    voice = voice_for(language)
    with _LOCK:
        library = _select(voice)
        return [_transcribe(library, word) for word in words]


def speak(text: str, voice: str, rate: int, pitch: int, seed: int) -> tuple[np.ndarray, list[SpokenWord]]:
    """(N,) float32 at `SAMPLE_RATE`, and its words. `rate` is words a minute, `pitch` 0 to 99."""
    chunks: list[bytes] = []
    words: list[SpokenWord] = []

    def collect(samples: Any, count: int, events: Any) -> int:
        if count > 0:
            chunks.append(ctypes.string_at(samples, 2 * count))
        for event in events:
            if event.type == 0:
                break
            if event.type == _WORD_EVENT:
                words.append(SpokenWord(event.sample, []))
            elif event.type == _PHONE_EVENT and words:
                words[-1].phones.append((_NOT_SOUNDS.sub("", event.name.decode(errors="ignore")), event.sample))
        return 0

    with _LOCK:
        library = _select(voice)
        library.espeak_SetParameter(_RATE, rate, 0)
        library.espeak_SetParameter(_PITCH, pitch, 0)
        library.espeak_ng_SetRandSeed(ctypes.c_long(seed))
        callback, data = _Callback(collect), text.encode()
        library.espeak_SetSynthCallback(callback)
        library.espeak_Synth(data, ctypes.c_size_t(len(data) + 1), 0, 1, 0, _UTF8, None, None)
    return np.frombuffer(b"".join(chunks), np.int16) / np.float32(32768), words


@functools.cache
def _library() -> ctypes.CDLL:
    import espeakng_loader

    path = espeakng_loader.get_data_path()
    try:
        library = ctypes.CDLL(espeakng_loader.get_library_path())
        if len(os.fsencode(path)) > _LONGEST_DATA_PATH:
            # eSpeak cuts a longer path short.
            folder = tempfile.TemporaryDirectory()
            atexit.register(folder.cleanup)
            link = os.path.join(folder.name, "espeak-ng-data")
            os.symlink(path, link)
            path = link
    except OSError as error:
        raise InputError(f"eSpeak NG cannot be loaded ({error}). Install espeakng-loader again.") from None
    if library.espeak_Initialize(_SYNCHRONOUS, 0, os.fsencode(path), _PHONE_EVENTS_IN_IPA_AND_NO_EXIT) != SAMPLE_RATE:
        raise InputError(f"{path}: eSpeak NG cannot read its data. Install espeakng-loader again.")
    library.espeak_TextToPhonemes.restype = ctypes.c_char_p
    library.espeak_ListVoices.restype = ctypes.POINTER(ctypes.POINTER(_Voice))
    return library


@functools.cache
def _voices() -> dict[str, str]:
    """Language code -> the voice that eSpeak prefers for it."""
    found = []
    with _LOCK:
        for voice in _library().espeak_ListVoices(None):
            if not voice:
                break
            # Entries of one priority byte and a C string, ended by a zero byte.
            address = voice.contents.languages
            while entry := ctypes.string_at(address):
                found.append((entry[0], entry[1:].decode().lower(), voice.contents.identifier.decode()))
                address += len(entry) + 1
    return {code: identifier for _, code, identifier in sorted(found, reverse=True)}


def _select(voice: str) -> ctypes.CDLL:
    library = _library()
    if library.espeak_SetVoiceByName(voice.encode()) != 0:
        raise InputError(f'eSpeak NG has no voice "{voice}". Install espeakng-loader again.')
    return library


def _transcribe(library: ctypes.CDLL, word: str) -> tuple[str, ...]:
    data = word.encode(errors="ignore")
    rest = ctypes.c_char_p(data)
    clauses = []
    while rest.value:
        clauses.append(library.espeak_TextToPhonemes(ctypes.byref(rest), _UTF8, _IPA_WITH_SPACES) or b"")
    return tuple(_NOT_SOUNDS.sub("", b" ".join(clauses).decode(errors="ignore")).split())
