"""One pass of embedded Baum-Welch over AN4 against HERest, from the same model and features, read from disk.

Ours is the trainer's own pass, unpruned, over every pronunciation and optional pause. HERest gets the one phone
string that fits best, and the narrowest beam that leaves its likelihood within `TOLERANCE` of an unpruned pass.
"""

import re
import time
from collections.abc import Iterator
from copy import deepcopy
from functools import cache
from pathlib import Path

from benchmarks.htk_setup import Setup, prepare
from benchmarks.timing import Row, best_times
from hmmtorch.formats.htk_labels import Label, write_mlf
from hmmtorch.models.htk_vocabulary import BOUNDARY_WORD
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.data import SpeechData
from hmmtorch.training.em import baum_welch_pass
from hmmtorch.training.feature_cache import cached_examples
from hmmtorch.training.runner import Runner, TrainerConfig
from hmmtorch.training.state import TrainingState

BEAMS = (50, 100, 150, 200, 250)
TOLERANCE = 1e-3  # nats a frame


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if (setup := prepare(data)) is None:
        return
    beam = narrowest_beam(data)
    engine = Recognizer.load(setup.model).hmm_engine()
    examples = cached_examples(engine.model.front_end, setup.corpus.train + setup.corpus.validation)
    speech, runner = SpeechData(examples), Runner(TrainerConfig(accelerator="cpu", progress=False))

    def ours() -> float:
        model = engine.model.replaced(emissions=deepcopy(engine.model.emissions), units=engine.model.units)
        model.transitions.load_state_dict(engine.model.transitions.state_dict())
        totals = baum_welch_pass(TrainingState(model, engine.lexicon), speech, runner)
        return float(totals["log_likelihood"] / totals["frames"])

    note = f"beam {beam}; log-likelihood a frame {ours():.3f} and {herest(setup, beam, threads):.3f}"
    our_time, peer = best_times(ours, lambda: herest(setup, beam, threads), repeats=3)
    yield Row(f"An EM pass over AN4's {len(examples)} utterances, 8 Gaussians", "HERest", our_time, peer, 4, note=note)
    speech.forget()
    began = time.perf_counter()
    ours()
    yield Row("The same, as a first pass, which compiles our graphs", "HERest", time.perf_counter() - began, peer)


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
