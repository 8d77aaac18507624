"""How the time of an EM pass and the peak memory of training grow from one copy of AN4 to ten."""

import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch

from benchmarks.an4_model import an4_model
from benchmarks.timing import Row, best_times
from hmmtorch.data.corpus import Utterance
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.data import SpeechData
from hmmtorch.training.em import baum_welch_pass
from hmmtorch.training.feature_cache import cached_examples
from hmmtorch.training.runner import Runner, TrainerConfig
from hmmtorch.training.state import TrainingState


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh_processes:
        (one_time, one_memory), (ten_time, ten_memory) = (
            fresh_processes.submit(measure, run, (corpus.train + corpus.validation) * copies, threads).result()
            for copies in (1, 10)
        )
    yield Row("An EM pass over ten copies of AN4", "one copy", ten_time, one_time, 1 / 11)
    yield Row("Its process's peak memory", "one copy", ten_memory, one_memory, 1 / 1.3, "MB")


def measure(run: Path, utterances: list[Utterance], threads: int) -> tuple[float, float]:
    """Seconds for a pass, and megabytes."""
    torch.set_num_threads(threads)
    engine = Recognizer.load(run).hmm_engine()
    speech = SpeechData(cached_examples(engine.model.front_end, utterances))
    state, runner = TrainingState(engine.model, engine.lexicon), Runner(TrainerConfig("cpu", progress=False))
    [seconds] = best_times(lambda: baum_welch_pass(state, speech, runner), repeats=3)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
