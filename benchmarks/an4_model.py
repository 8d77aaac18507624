"""The 8-Gaussian monophone model of AN4 that several benchmarks time."""

import time
from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path

from lightning.pytorch.callbacks import LambdaCallback

from benchmarks.runs import trained_run
from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.data.corpus import Corpus
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.alignments import realign
from hmmtorch.training.baum_welch import BaumWelch
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.trainers import fit_stage

TRAINING = [
    *("data=an4", "model=monophone", "features=mfcc", "augment=none", "emissions=diagonal", "emissions.components=8"),
    *("model.states_by_class.vowel=3", "refit=false", "monitor=false", "test=false"),
]


@cache
def an4_model(data: Path | None) -> tuple[Corpus, Path]:
    """The corpus and a run folder."""
    if data is None:
        raise SystemExit("This benchmark needs --data, a folder that holds an4/.")
    run = trained_run("an4", [*TRAINING, f"data.root={data}/an4"])
    return load_corpus(DataConfig(name="an4", root=str(data / "an4"))), run


def pass_seconds(
    recognizer: Recognizer, corpus: Corpus, passes: int = 4, in_band: bool = False
) -> tuple[list[float], float]:
    """The seconds of each pass of `BaumWelch`, of which the first compiles the graphs, and the log-likelihood a frame.

    Every pass starts from the same model. The alignment that a pass `in_band` keeps to is made beforehand.
    """
    start, times = deepcopy(recognizer.model.state_dict()), []

    def begin(*_: object) -> None:
        recognizer.model.load_state_dict(start)
        times.append(-time.perf_counter())

    def end(*_: object) -> None:
        times[-1] += time.perf_counter()

    clock = LambdaCallback(on_train_epoch_start=begin, on_train_epoch_end=end)
    data = SpeechDataModule(replace(corpus, train=corpus.train + corpus.validation, validation=[]), batch_seconds=200)
    if in_band:
        realign(recognizer, data)
    fit_stage(task := BaumWelch(recognizer), data, callbacks=[clock], max_epochs=passes)
    return times, -task.figures["train/loss"]
