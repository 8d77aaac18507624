"""Read English: recognition with each trigram against the length of the speech, and training on ten times the corpus.

Every job runs in a fresh process, whose CPU time and peak memory are what is measured.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.runs import trained_run
from benchmarks.timing import Row, in_fresh_process
from hmmtorch.corpora import load_corpus
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.formats.audio import audio_info
from hmmtorch.metrics.scoring import score
from hmmtorch.recognizer import Recognizer


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if data is None:
        raise SystemExit("This benchmark needs --data, a folder that holds librispeech/ and english/.")
    corpus, run = large_vocabulary_run(data)
    speech = sum(audio_info(utterance.audio).duration for utterance in corpus.test)
    for name in "small", "large":
        arpa = data / f"english/{name}.arpa.gz"
        in_fresh_process(recognize, run, arpa, corpus.test[:1], threads)
        (ready, seconds, errors), memory = in_fresh_process(recognize, run, arpa, corpus.test, threads)
        yield Row(f"Recognising with the {name} trigram", "real time", seconds, speech, 1, note=f"{errors} errors")
        yield Row("Its process until it is ready, once cached", "the target", ready, 5, 1)
        yield Row("Its peak memory", "the target", memory, 2000, 1, "MB")
    one, ten = (in_fresh_process(train, run, corpus, copies, threads) for copies in (1, 10))
    for index, work in enumerate(["Aligning ten copies of the corpus", "An EM pass over them, in the band"]):
        yield Row(work, "one copy", ten[0][index], one[0][index], 1 / 11)
    yield Row("That process's peak memory", "one copy", ten[1], one[1], 1 / 1.2, "MB")


def large_vocabulary_run(data: Path) -> tuple[Corpus, Path]:
    root, lexicon = data / "librispeech", data / "english/cmudict.dict"
    recipe = ["data=folder", f"data.root={root}", f"data.lexicon={lexicon}", "experiment=large_vocabulary"]
    run = trained_run("large_vocabulary", [*recipe, f"decode.grammar={data}/english/small.arpa.gz", "test=false"])
    corpus = replace(load_corpus("folder", root=root, lexicon=lexicon), dictionary=None)
    return corpus, run


def recognize(run: Path, arpa: Path, utterances: list[Utterance], threads: int) -> tuple[float, float, int]:
    """CPU seconds until the grammar is laid out, and from then on; and the word errors."""
    torch.set_num_threads(threads)
    recognizer = Recognizer.load(run).with_grammar(arpa)
    ready, heard = time.process_time(), dict[str, list[str]]()
    for speaker in sorted({utterance.speaker for utterance in utterances}):
        spoken = [utterance for utterance in utterances if utterance.speaker == speaker]
        results = recognizer.recognize([u.audio for u in spoken], speakers=[speaker] * len(spoken), confidences=False)
        heard |= {u.id: result.text.split() for u, result in zip(spoken, results, strict=True)}
    return ready, time.process_time() - ready, score({u.id: u.words for u in utterances}, heard).total.errors


def train(run: Path, corpus: Corpus, copies: int, threads: int) -> tuple[float, float]:
    """CPU seconds for an alignment, and for a pass."""
    # The processes that only recognise should not load Lightning.
    from hmmtorch.training.alignments import realign
    from hmmtorch.training.baum_welch import BaumWelch
    from hmmtorch.training.data import SpeechDataModule
    from hmmtorch.training.reshaping import adapt_speakers
    from hmmtorch.training.trainers import fit_stage

    torch.set_num_threads(threads)
    recognizer = Recognizer.load(run)
    data = SpeechDataModule(replace(corpus, train=corpus.train * copies, validation=[]), batch_seconds=800)
    data.attach(recognizer)
    data.examples()
    began = time.process_time()
    realign(recognizer, data)
    aligning = time.process_time() - began
    adapt_speakers(recognizer, data)
    began = time.process_time()
    fit_stage(BaumWelch(recognizer), data, max_epochs=1)
    return aligning, time.process_time() - began
