"""wav2vec 2.0's scores with the small English trigram, beside flashlight-text and pyctcdecode on the same scores.

The model was trained on these LibriSpeech readers, so the errors compare decoders and say nothing of the model. Each
decoder's weights are chosen on `dev`, and each peer gets the narrowest of its beams that costs no error there.
pyctcdecode needs an older NumPy, so the peers run under the Python that $HMMTORCH_PEER_PYTHON names.
"""

import gzip
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from subprocess import PIPE

import numpy as np
import torch

import hmmtorch as ht
from benchmarks.runs import kept_path
from benchmarks.timing import Row
from hmmtorch.data.corpus import Utterance
from hmmtorch.graphs.ctc import CtcUnits
from hmmtorch.graphs.vocabulary import load_grammar
from hmmtorch.metrics.scoring import count_errors

MODEL = "facebook/wav2vec2-base-960h"
WEIGHTS, PENALTIES, BEAMS = (0.1, 0.25, 0.5), (-2.0, 0.0, 1.5), (5, 10, 25, 100)
Run = Callable[[list[str], Sequence[float]], tuple[float, list[str]]]
"""From the names of some scores, and a weight, a penalty and a beam, to the CPU seconds and the texts."""


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if data is None:
        raise SystemExit("This benchmark needs --data, a folder that holds librispeech/ and english/.")
    corpus, arpa = ht.load_corpus("folder", root=data / "librispeech"), kept_path("small.arpa")
    arpa.write_bytes(gzip.decompress((data / "english/small.arpa.gz").read_bytes()))
    file = scores_file([*corpus.validation, *corpus.test], arpa)

    def scored(run: Run, utterances: Sequence[Utterance], settings: Sequence[float]) -> tuple[float, int]:
        seconds, texts = run([utterance.id for utterance in utterances], settings)
        said = ([word.lower() for word in utterance.words] for utterance in utterances)
        return seconds, sum(count_errors(a, b.lower().split()).errors for a, b in zip(said, texts, strict=True))

    def tuned(run: Run, beams: Sequence[int]) -> tuple[float, int, str]:
        usual = beams[(len(beams) - 1) // 2]
        weights = min(product(WEIGHTS, PENALTIES), key=lambda pair: scored(run, corpus.validation, (*pair, usual))[1])
        settings = *weights, min(beams, key=lambda beam: scored(run, corpus.validation, (*weights, beam))[1])
        seconds, errors = min(scored(run, corpus.test, settings) for _ in range(2))
        return seconds, errors, "weight {}, penalty {}, beam {}".format(*settings[:2], settings[2] or "default")

    seconds, errors, ours = tuned(our_decoder(file, arpa), [0])
    for peer in "flashlight-text", "pyctcdecode":
        with peer_decoder(peer, file, arpa) as run:
            their_seconds, their_errors, theirs = tuned(run, BEAMS)
        yield Row("Decoding CTC's scores with a trigram", peer, seconds, their_seconds, 2, note=f"{ours}; {theirs}")
        yield Row("Its word errors", peer, errors, their_errors, 1, "errors")


def scores_file(utterances: Sequence[Utterance], arpa: Path) -> Path:
    """Each utterance's log probabilities, the tokens in lower case, and the words that those can spell."""
    if not (file := kept_path("wav2vec2_scores.npz")).exists():
        recognizer = ht.Recognizer.load(MODEL)
        with torch.no_grad():
            scores = {u.id: recognizer.model(recognizer.wave(u.audio)[None])[0][0].numpy() for u in utterances}
        words = list(filter(recognizer.lang.lexicon.find, load_grammar(arpa).vocabulary))
        units = recognizer.lang.units
        assert isinstance(units, CtcUnits)
        np.savez(file, tokens=[token.lower() for token in units.tokens], words=words, **scores)
    return file


def our_decoder(file: Path, arpa: Path) -> Run:
    """At its default beam, and without confidences, which the peers do not give."""
    arrays = dict(np.load(file))
    lang, model = ht.Lang.ctc(arrays["tokens"].tolist()), load_grammar(arpa)

    def run(names: list[str], settings: Sequence[float]) -> tuple[float, list[str]]:
        decoder = ht.Decoder(lang, model, language_weight=settings[0], word_penalty=settings[1])
        decoder(torch.from_numpy(arrays[names[0]])[None, :1], confidences=False)
        began = time.process_time()
        texts = [decoder(torch.from_numpy(arrays[name])[None], confidences=False)[0].text for name in names]
        return time.process_time() - began, texts

    return run


@contextmanager
def peer_decoder(peer: str, file: Path, arpa: Path) -> Iterator[Run]:
    python, script = os.environ.get("HMMTORCH_PEER_PYTHON", sys.executable), Path(__file__).with_name("ctc_peers.py")
    with subprocess.Popen([python, script, peer, file, arpa], stdin=PIPE, stdout=PIPE, text=True) as process:

        def run(names: list[str], settings: Sequence[float]) -> tuple[float, list[str]]:
            assert process.stdin and process.stdout
            print(json.dumps([names, settings]), file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                raise SystemExit(f"{peer} did not run. Set HMMTORCH_PEER_PYTHON to a Python that has it and kenlm.")
            return json.loads(line)

        yield run
