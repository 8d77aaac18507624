"""Runs flashlight-text or pyctcdecode for `ctc_decoding.py`, under a Python that has them and need not have hmmtorch.

    python ctc_peers.py PEER SCORES.npz MODEL.arpa

Each line of input is JSON: the names of some scores, and the settings. Each line of output has the CPU time and texts.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

Decode = Callable[[np.ndarray], str]
# In nats, as in the defaults of torchaudio, which wraps this decoder.
_FLASHLIGHT_THRESHOLD = 50.0


def flashlight(tokens: list[str], words: list[str], arpa: str) -> Callable[..., Decode]:
    from flashlight.lib.text import decoder as search
    from flashlight.lib.text.decoder.kenlm import KenLM
    from flashlight.lib.text.dictionary import Dictionary

    dictionary, between = Dictionary([*words, "<unk>"]), tokens.index("|")
    model, trie = KenLM(arpa, dictionary), search.Trie(len(tokens), between)
    for number, word in enumerate(words):
        trie.insert([*map(tokens.index, word), between], number, model.score(model.start(False), number)[1])
    trie.smear(search.SmearingMode.MAX)

    def with_settings(weight: float, penalty: float, beam: int) -> Decode:
        # It weighs logs to base 10.
        scores = weight * math.log(10), penalty, -math.inf, 0.0
        beams = beam, len(tokens), _FLASHLIGHT_THRESHOLD
        options = search.LexiconDecoderOptions(*beams, *scores, False, search.CriterionType.CTC)
        decoder = search.LexiconDecoder(options, trie, model, between, 0, len(words), [], False)
        return lambda x: " ".join(words[n] for n in decoder.decode(x.ctypes.data, *x.shape)[0].words if n >= 0)

    return with_settings


def pyctcdecode(tokens: list[str], words: list[str], arpa: str) -> Callable[..., Decode]:
    from pyctcdecode import build_ctcdecoder

    decoder = build_ctcdecoder(tokens, arpa, words)

    def with_settings(weight: float, penalty: float, beam: int) -> Decode:
        decoder.reset_params(alpha=weight, beta=penalty)
        return lambda x: decoder.decode(x, beam_width=beam)

    return with_settings


def main(peer: str, scores_file: str, arpa: str) -> None:
    arrays: Any = dict(np.load(scores_file))
    make = {"flashlight-text": flashlight, "pyctcdecode": pyctcdecode}[peer]
    with_settings = make(arrays["tokens"].tolist(), arrays["words"].tolist(), arpa)
    for line in sys.stdin:
        names, settings = json.loads(line)
        decode, began = with_settings(*settings), time.process_time()
        texts = [decode(arrays[name]) for name in names]
        print(json.dumps([time.process_time() - began, texts]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
