"""Decoding AN4's test set against HVite: the same model, network, weights and parameter files.

Each side loads its model, compiles its network and reads the features, every time. Each gets the narrowest beam at
which it gives the words of an unpruned search on the held-out speakers.
"""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path

from benchmarks.htk_setup import Setup, prepare
from benchmarks.timing import Row
from hmmtorch.data.corpus import Utterance
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.transcript_list import read_transcript_set
from hmmtorch.htk.features import read_features
from hmmtorch.metrics.scoring import score
from hmmtorch.ops.device_check import best_times
from hmmtorch.recognizer import Recognizer

BEAMS = range(20, 640, 20)
Words = dict[str, list[str]]


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if (setup := prepare(data)) is None:
        return
    test = setup.corpus.test
    our_beam, their_beam = (narrowest_beam(data, decode) for decode in (ours, hvite))
    jobs = [
        partial(ours, setup, test, our_beam),
        partial(ours, setup, test, our_beam, confidences=True),
        partial(hvite, setup, test, their_beam, threads),
    ]
    words, theirs = jobs[0](), jobs[2]()
    errors = [score({u.id: u.words for u in test}, side).total.errors for side in (words, theirs)]
    alike = sum(words[name] == theirs.get(name) for name in words)
    note = (
        f"beams {our_beam} and {their_beam}; {errors[0]} and {errors[1]} errors; {alike} of {len(test)} results alike"
    )
    plain, with_confidences, peer = best_times(*jobs, repeats=3)
    yield Row("Decoding AN4's test set, 8 Gaussians", "HVite", plain, peer, 4, note=note)
    yield Row("The same, with word confidences on our side", "HVite", with_confidences, peer)


@cache
def narrowest_beam(data: Path, decode: Callable[[Setup, Sequence[Utterance], float], Words]) -> int:
    setup = prepare(data)
    assert setup is not None
    held_out = setup.corpus.validation
    exact = decode(setup, held_out, math.inf)
    return BEAMS[bisect.bisect(BEAMS[:-1], False, key=lambda beam: decode(setup, held_out, beam) == exact)]


def ours(setup: Setup, utterances: Sequence[Utterance], beam: float, confidences: bool = False) -> Words:
    engine = Recognizer.load(setup.model).with_search(beam=beam).hmm_engine()
    front_end = engine.model.feature_source
    assert isinstance(front_end, FrontEnd)
    features = [read_features(setup.feature_file(u), front_end).rows for u in utterances]
    results = engine.decode(engine.observations(features), confidences=confidences)
    return {utterance.id: result.text.split() for utterance, result in zip(utterances, results, strict=True)}


def hvite(setup: Setup, utterances: Sequence[Utterance], beam: float, processes: int = 1) -> Words:
    scripts = setup.scripts("decode", utterances, processes)
    options = ["-H", "hmmdefs", "-w", "wdnet", "-l", "*", *setup.weights]
    if math.isfinite(beam):
        options += ["-t", str(beam)]
    setup.run(*(["HVite", *options, "-S", script, "-i", f"{script}.mlf", "dict", "hmmlist"] for script in scripts))
    results = (read_transcript_set(setup.folder / f"{script}.mlf") for script in scripts)
    return {name: words for share in results for name, words in share.items()}
