"""AN4's test set under a 5,000-word bigram, against the length of the speech.

The words are AN4's and made-up strings of its phones. The bigram is counted from AN4's training text and from random
sentences with Zipf's word frequencies.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.an4_model import an4_model
from benchmarks.timing import Row, best_times
from hmmtorch.decoding.scoring import score
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.backoff import ngram_network
from hmmtorch.graphs.grammars import count_bigram
from hmmtorch.recognizer import Recognizer

WORDS, SENTENCES, SENTENCE_WORDS = 5000, 40_000, 10


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    small, random = Recognizer.load(run), np.random.default_rng(0)
    engine = small.hmm_engine()
    phones = engine.model.units.speech_units
    made_up = {
        f"w{n}": [random.choice(phones, random.integers(3, 9)).tolist()] for n in range(WORDS - len(engine.lexicon))
    }
    lexicon = engine.lexicon.merged(Lexicon(made_up))
    zipf = 1 / np.arange(1, WORDS + 1)
    text = random.choice(list(lexicon), (SENTENCES, SENTENCE_WORDS), p=zipf / zipf.sum()).tolist()
    bigram = count_bigram([*text, *[utterance.words for utterance in corpus.train] * 20], lexicon)

    began = time.perf_counter()
    large = engine.with_grammar(ngram_network(bigram), lexicon)
    _ = large.decoder
    compiling = time.perf_counter() - began
    waves = [small.wave(utterance.audio) for utterance in corpus.test]
    heard: dict[str, list[str]] = {}

    def recognize() -> None:
        heard.update((u.id, r.text.split()) for u, r in zip(corpus.test, large.recognize(waves), strict=True))

    [seconds] = best_times(recognize, repeats=1)
    wer = score({utterance.id: list(utterance.words) for utterance in corpus.test}, heard).total.wer
    note = f"with confidences; compiled in {compiling:.1f} s; {wer:.1f}% word errors"
    speech = sum(map(len, waves)) / small.sample_rate
    yield Row(f"A bigram of {WORDS} words, AN4's test set", "real time", seconds, speech, 1, note=note)
