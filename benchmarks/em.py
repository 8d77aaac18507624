"""One pass of embedded Baum-Welch over AN4 against HERest, from the same model and features, read from disk.

Ours is the trainer's own pass, unpruned, over every pronunciation and optional pause. HERest gets the one phone
string that fits best, and the narrowest beam that leaves its likelihood within `TOLERANCE` of an unpruned pass.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from benchmarks.an4_model import pass_seconds
from benchmarks.htk_setup import Setup, prepare
from benchmarks.timing import Row
from hmmtorch.htk.formats.labels import Label, write_mlf
from hmmtorch.htk.vocabulary import BOUNDARY_WORD
from hmmtorch.ops.device_check import best_times
from hmmtorch.recognizer import Recognizer

BEAMS = (50, 100, 150, 200, 250)
TOLERANCE = 1e-3  # nats a frame


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if (setup := prepare(data)) is None:
        return
    beam = narrowest_beam(data)
    (first, *later), log_likelihood = pass_seconds(Recognizer.load(setup.model), setup.corpus)
    note = f"beam {beam}; log-likelihood a frame {log_likelihood:.3f} and {herest(setup, beam, threads):.3f}"
    [peer] = best_times(lambda: herest(setup, beam, threads), repeats=3)
    count = len(setup.corpus.train + setup.corpus.validation)
    yield Row(f"An EM pass over AN4's {count} utterances, 8 Gaussians", "HERest", min(later), peer, 5, note=note)
    yield Row("The same, as a first pass, which compiles our graphs", "HERest", first, peer)
    banded, log_likelihood = pass_seconds(Recognizer.load(setup.model), setup.corpus, in_band=True)
    note = f"log-likelihood a frame {log_likelihood:.3f}"
    yield Row("The same, in a band about an alignment", "HERest", min(banded), peer, note=note)


@cache
def narrowest_beam(data: Path) -> int:
    setup = prepare(data)
    assert setup is not None
    utterances = setup.corpus.train + setup.corpus.validation
    write_mlf(setup.folder / "words.mlf", {f"*/{u.id}.lab": [list(map(Label, u.words))] for u in utterances})
    [script] = setup.scripts("align", utterances, 1)
    output = ["-m", "-o", "SWT", "-l", "*", "-y", "lab", "-i", "phones.mlf"]
    transcripts = ["-a", "-b", BOUNDARY_WORD, "-I", "words.mlf", "-S", script]
    setup.run(["HVite", "-H", "hmmdefs", "-t", "300", "300", "3000", *output, *transcripts, "dict", "hmmlist"])
    exact = herest(setup, None)
    return next((beam for beam in BEAMS if abs(herest(setup, beam) - exact) < TOLERANCE), BEAMS[-1])


def herest(setup: Setup, beam: int | None, processes: int = 1) -> float:
    """The log-likelihood per frame. Where an utterance fails, the beam widens as in the HTK Book's recipe."""
    (setup.folder / "next").mkdir(exist_ok=True)
    scripts = setup.scripts("train", setup.corpus.train + setup.corpus.validation, processes)
    command = ["HERest", "-T", "1", "-m", "1", "-B", "-H", "hmmdefs", "-M", "next"]
    gather = [*command, "-I", "phones.mlf", *(["-t", str(beam), "150", "1000"] if beam else [])]
    if processes == 1:
        [log] = setup.run([*gather, "-S", scripts[0], "hmmlist"])
    else:
        setup.run(*([*gather, "-p", str(n), "-S", script, "hmmlist"] for n, script in enumerate(scripts, start=1)))
        [log] = setup.run([*command, "-p", "0", "hmmlist", *(f"next/HER{n + 1}.acc" for n in range(processes))])
    return float(re.findall(r"average log prob per frame = (\S+)", log)[-1])
