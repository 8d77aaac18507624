"""A new kind of scorer is one class, with no change elsewhere."""

import lightning as L
import pytest
import torch
from tiny import TINY_DATA
from torch import nn

import hmmtorch as ht
from hmmtorch.recipes.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


class GatedScorer(ht.Scorer):
    """One gated convolution over cepstra, and a linear layer."""

    def __init__(self, units, width):
        super().__init__(units, sample_rate=16000, frame_shift=0.03)
        self.width, self.cepstra = width, ht.FrontEnd(ht.FrontEndConfig(sample_rate=16000, normalize_variance=True))
        self.gated, self.head = nn.Conv1d(39, 2 * width, 7, 3, 3), nn.Linear(width, units.pdf_count)

    def forward(self, waves, sample_counts):
        cepstra, lengths = self.cepstra(waves, sample_counts)
        return self.head(nn.functional.glu(self.gated(cepstra.mT).mT)), (lengths + 2) // 3


@pytest.fixture(scope="module")
def recognizer(tiny_corpus):
    torch.manual_seed(0)
    lang = ht.Lang(tiny_corpus.lexicon)
    recognizer = ht.Recognizer.from_module(GatedScorer(lang.units, 48), lang)
    task = ht.SequenceTraining(recognizer, network_learning_rate=0.01)
    L.Trainer(max_epochs=12, check_val_every_n_epoch=12, **QUIET).fit(task, ht.SpeechDataModule(tiny_corpus, 8))
    assert task.figures["val/wer"] < 25
    return recognizer


def test_it_trains_and_recognises(recognizer, tiny_corpus):
    results = recognizer.recognize([utterance.audio for utterance in tiny_corpus.test])
    assert sum(r.text.split() == list(u.words) for r, u in zip(results, tiny_corpus.test, strict=True)) >= 10


def test_it_aligns(recognizer, tiny_corpus):
    for utterance in tiny_corpus.train[:4]:
        words = recognizer.align(utterance.audio, utterance.words).words
        for word, truth in zip(words, utterance.word_segments, strict=True):
            assert truth.start < (word.start + word.end) / 2 < truth.end


def test_it_streams(recognizer, tiny_corpus):
    utterance, stream = tiny_corpus.train[0], recognizer.stream()
    results = [result for chunk in recognizer.wave(utterance.audio).split(1600) for result in stream.feed(chunk)]
    assert " ".join(result.text for result in results + stream.finish()).split() == list(utterance.words)


def test_it_is_saved_and_loaded_as_a_model_and_in_a_checkpoint(recognizer, tiny_corpus, tmp_path):
    audio = tiny_corpus.test[0].audio
    recognizer.save(tmp_path / "model")
    with pytest.raises(ht.InputError, match="allow_import"):
        ht.Recognizer.load(tmp_path / "model")
    loaded = ht.Recognizer.load(tmp_path / "model", allow_import=[__name__])
    assert type(loaded.model) is GatedScorer and loaded.recognize(audio) == recognizer.recognize(audio)

    # MCE also keeps a copy of the scorer, as its teacher.
    trainer = L.Trainer(max_steps=1, limit_val_batches=0, **QUIET)
    trainer.fit(ht.SequenceTraining(loaded, "mce"), ht.SpeechDataModule(tiny_corpus, 8))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    task = ht.SequenceTraining.load_from_checkpoint(tmp_path / "a.ckpt", allow_import=[__name__])
    assert task.recognizer.recognize(audio) == loaded.recognize(audio)
    assert torch.equal(task.teacher.head.weight, recognizer.model.head.weight)


def test_it_takes_a_verifier(recognizer, tiny_corpus, tmp_path):
    recognizer.save(tmp_path / "model")
    small = "sources=[posterior,trace_duration] fine_tuning.steps=4 augment.speeds=[] augment.noise_copies=0 test=false"
    places = [f"model_dir={tmp_path / 'model'}", f"out={tmp_path / 'run'}", f"allow_import=[{__name__}]"]
    assert main(["verifier", *TINY_DATA, *small.split(), *places, "trainer.progress=false"]) == 0
    verified, audio = ht.Recognizer.load(tmp_path / "run", allow_import=[__name__]), tiny_corpus.train[0].audio
    result = verified.recognize(audio)
    assert result.text == recognizer.recognize(audio).text and result.accepted is not None
    assert verified.verifier(verified.wave(audio)[None]).probability.item() == pytest.approx(
        result.confidence, abs=1e-4
    )
