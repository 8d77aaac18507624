"""The Lightning classes in a stock `Trainer`, as a user has them."""

import csv
from dataclasses import replace

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.metrics.scoring import score
from hmmtorch.recipes.cli import main
from hmmtorch.training.alignments import realign

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


def trainer(**options):
    return L.Trainer(**{**QUIET, "logger": False, "enable_checkpointing": "callbacks" in options, **options})


def errors(recognizer, utterances):
    results = recognizer.recognize([u.audio for u in utterances], confidences=False)
    heard = {u.id: result.text.split() for u, result in zip(utterances, results, strict=True)}
    return score({u.id: u.words for u in utterances}, heard).total


@pytest.mark.slow
def test_the_manuals_example_on_an4(data_root, tmp_path, capsys):
    corpus = ht.load_corpus("an4", root=data_root / "an4")
    data = ht.SpeechDataModule(corpus, batch_seconds=80, num_workers=2)

    def fit(task, name, epochs, **options):
        callbacks = [ModelCheckpoint(tmp_path / name, save_last=True), EarlyStopping("val/loss")]
        fitted = trainer(max_epochs=epochs, logger=CSVLogger(tmp_path, name, 0), callbacks=callbacks)
        fitted.fit(task, data, **options)
        return fitted

    fit(ht.BaumWelch(ht.Recognizer.untrained(corpus)), "em", 5)
    task = ht.BaumWelch(ht.Recognizer.untrained(corpus))
    assert fit(task, "em", 7, ckpt_path=tmp_path / "em/last.ckpt").global_step == 7
    with open(tmp_path / "em/version_0/metrics.csv") as file:
        assert {row["epoch"] for row in csv.DictReader(file) if row["val/wer"]} == {"5", "6"}
    before = errors(task.recognizer.tuned(data), corpus.test).errors

    task = ht.SequenceTraining(task.recognizer, loss="mmi", frozen=["variances"])
    assert {"train/loss", "val/loss", "val/wer"} <= fit(task, "mmi", 1).callback_metrics.keys()
    (tuned := task.recognizer.tuned(data)).save(tmp_path / "model")
    assert errors(tuned, corpus.test).errors < 0.9 * before
    capsys.readouterr()
    assert main(["recognize", str(tmp_path / "model"), str(corpus.test[0].audio.path)]) == 0
    assert capsys.readouterr().out.split()[1:] == tuned.recognize(corpus.test[0].audio).text.split()


TASKS = {
    "em": ht.BaumWelch,
    "map": lambda recognizer: ht.BaumWelch(recognizer, map_prior_frames=5),
    "mce": lambda recognizer: ht.SequenceTraining(recognizer, "mce"),
}


@pytest.mark.parametrize("kind", TASKS)
@pytest.mark.parametrize("stop", [0, 2, None], ids=["between epochs", "within an epoch", "under max_steps"])
def test_a_run_resumed_from_a_checkpoint_ends_in_the_same_model(tiny_run, tiny_corpus, tmp_path, kind, stop):
    class Save(L.Callback):
        def on_train_batch_end(self, trainer, task, outputs, batch, index):
            if (trainer.current_epoch, index + 1) == (1, stop):
                trainer.save_checkpoint(tmp_path / "saved.ckpt")

        def on_train_epoch_start(self, trainer, task):
            if trainer.current_epoch == 1 and not stop:
                (tmp_path / "last.ckpt").rename(tmp_path / "saved.ckpt")

    def fitted(*callbacks, **options):
        task, data = TASKS[kind](ht.Recognizer.load(tiny_run)), ht.SpeechDataModule(tiny_corpus, 25, num_workers=1)
        limit = {"max_epochs": 3} if stop is not None else {"max_steps": 9 if kind == "mce" else 3}
        trainer(**limit, callbacks=[ModelCheckpoint(tmp_path, "last"), *callbacks]).fit(task, data, **options)
        return task.model.state_dict()

    whole = fitted(Save())
    assert_close(fitted(ckpt_path=tmp_path / "saved.ckpt", weights_only=True), whole, atol=0, rtol=0)


def test_validation_counts_every_utterance_and_leaves_the_model_fit_to_train(tiny_run, tiny_corpus):
    unknown = replace(tiny_corpus.validation[0], words=("blumph",))
    corpus = replace(tiny_corpus, validation=[unknown, *tiny_corpus.validation[1:]])
    task, data = ht.SequenceTraining(ht.Recognizer.load(tiny_run)), ht.SpeechDataModule(corpus, 5)
    for run, name, utterances in (L.Trainer.validate, "val", corpus.validation), (L.Trainer.test, "test", corpus.test):
        [figures] = run(trainer(), task, data, verbose=False)
        assert figures[f"{name}/wer"] == pytest.approx(errors(task.recognizer, utterances).wer)
        assert 0 < figures[f"{name}/loss"] < 100
    trainer(fast_dev_run=True).fit(task, data)


def test_a_model_that_adapts_to_speakers_validates_and_trains(tiny_corpus, request):
    recognizer = ht.Recognizer.load(request.path.parents[1] / "saved_models/adapted")
    task, data = ht.BaumWelch(recognizer), ht.SpeechDataModule(tiny_corpus)
    trainer().validate(task, data, verbose=False)
    trainer(max_epochs=1).fit(task, data)
    assert len(task.data_state.speaker_transforms) == 8 and task.figures["val/wer"] < 30


@pytest.mark.parametrize("make", [ht.BaumWelch, ht.SequenceTraining])
def test_each_precision_works_or_is_refused_before_any_work(tiny_run, tiny_corpus, make):
    def fitted(precision):
        task = make(ht.Recognizer.load(tiny_run))
        trainer(max_epochs=1, precision=precision).fit(task, ht.SpeechDataModule(tiny_corpus))
        assert task.recognizer.recognize(tiny_corpus.train[0].audio).text == " ".join(tiny_corpus.train[0].words)
        return task.figures["train/loss"]

    assert [fitted("64-true"), fitted("bf16-mixed")] == pytest.approx([fitted("32-true")] * 2, rel=1e-4)
    with pytest.raises(ht.InputError, match="bf16-mixed"):
        fitted("bf16-true")


@pytest.mark.parametrize(
    ("frozen", "moved"),
    [
        (["means", "weights"], {"transitions.logits", "emissions.unfloored_log_variances"}),
        (["variances", "transitions"], {"emissions.mean_offsets", "emissions.weight_logits"}),
        (["emissions"], {"transitions.logits"}),
    ],
)
def test_frozen_parts_stay_as_they_are(tiny_run, tiny_corpus, frozen, moved):
    task, start = ht.SequenceTraining(ht.Recognizer.load(tiny_run), "ml", frozen), ht.Recognizer.load(tiny_run).model
    trainer(max_steps=2).fit(task, ht.SpeechDataModule(tiny_corpus))
    assert {name for name, p in task.model.named_parameters() if not torch.equal(p, start.get_parameter(name))} == moved


def test_a_loss_of_ones_own_gives_what_the_same_built_in_one_gives(tiny_run, tiny_corpus):
    custom, built_in = ht.Recognizer.load(tiny_run), ht.Recognizer.load(tiny_run)

    def loss(scores, lengths, texts):
        return -ht.log_likelihood(scores, custom.lang.graph(texts), lengths)

    for recognizer, chosen in (custom, loss), (built_in, "ml"):
        trainer(max_epochs=1).fit(ht.SequenceTraining(recognizer, chosen), ht.SpeechDataModule(tiny_corpus))
    assert_close(custom.model.state_dict(), built_in.model.state_dict(), atol=1e-4, rtol=0)


def test_an_optimiser_of_ones_own_takes_the_steps_at_the_tasks_rates(tiny_run, tiny_corpus, tmp_path):
    def step(rate):
        start = ht.Recognizer.load(tiny_run).model.emissions.mean_offsets
        task = ht.SequenceTraining(ht.Recognizer.load(tiny_run), "ml", optimizer=torch.optim.SGD, learning_rate=rate)
        (fitted := trainer(max_steps=1)).fit(task, ht.SpeechDataModule(tiny_corpus))
        fitted.save_checkpoint(tmp_path / "a.ckpt")
        return task.model.emissions.mean_offsets - start

    # Unlike Adam's first step, that of plain descent differs in size from one mean to the next.
    small = step(1.0)
    assert small.abs().max() > 10 * small.abs().median() > 0
    assert_close(step(2.0), 2 * small, atol=1e-6, rtol=1e-3)
    with pytest.raises(ht.InputError, match="Give it again, as optimizer="):
        ht.SequenceTraining.load_from_checkpoint(tmp_path / "a.ckpt")


def test_a_scheduler_of_ones_own_replaces_the_cosine(tiny_run, tiny_corpus):
    def halving(groups):
        optimizer = torch.optim.Adam(groups)
        return {"optimizer": optimizer, "lr_scheduler": torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)}

    task = ht.SequenceTraining(ht.Recognizer.load(tiny_run), "ml", optimizer=halving, learning_rate=0.04)
    (fitted := trainer(max_epochs=2, limit_train_batches=1)).fit(task, ht.SpeechDataModule(tiny_corpus))
    assert {group["lr"] for group in fitted.optimizers[0].param_groups} == {0.01}


def test_alignments_pass_from_task_to_task_until_the_subset_changes(tiny_run, tiny_corpus):
    recognizer, data = ht.Recognizer.load(tiny_run), ht.SpeechDataModule(tiny_corpus)

    def keeps_to_a_band(recognizer, data):
        banded = []
        note = LambdaCallback(on_train_batch_start=lambda _, __, batch, ___: banded.append(batch.alignments))
        trainer(max_epochs=1, limit_val_batches=0, callbacks=[note], enable_checkpointing=False).fit(
            ht.BaumWelch(recognizer), data
        )
        return any(banded)

    realign(recognizer, data)
    assert not keeps_to_a_band(recognizer, ht.SpeechDataModule(tiny_corpus))
    assert not keeps_to_a_band(ht.Recognizer.load(tiny_run), data)
    assert keeps_to_a_band(recognizer, data) and keeps_to_a_band(recognizer, data)
    data.use_subset(20)
    assert not keeps_to_a_band(recognizer, data)


def test_any_other_module_gets_every_utterance_once_as_waves(tiny_corpus):
    class Listener(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.gain, self.heard = torch.nn.Parameter(torch.ones(())), []

        def training_step(self, batch):
            assert batch.waves.shape == (len(batch.texts), batch.sample_counts.max()) and batch.waves.numel() < 170_000
            self.heard += batch.texts
            return self.gain * batch.waves.std()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    trainer(max_epochs=1).fit(module := Listener(), ht.SpeechDataModule(tiny_corpus, batch_seconds=10))
    assert sorted(module.heard) == sorted(" ".join(utterance.words) for utterance in tiny_corpus.train)


def test_utterances_that_cannot_be_trained_on_are_warned_of(tiny_run, tiny_corpus):
    first, second, *others = tiny_corpus.train
    corpus = replace(
        tiny_corpus, train=[replace(first, words=("blumph",)), replace(second, words=("six",) * 99), *others]
    )
    with pytest.warns(UserWarning) as caught:
        trainer(max_epochs=1).fit(ht.SequenceTraining(ht.Recognizer.load(tiny_run)), ht.SpeechDataModule(corpus))
    said = " ".join(str(warning.message) for warning in caught)
    assert '"blumph" is not in the lexicon' in said and "too few for the states" in said


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, c: ht.SequenceTraining(r, "ctc"), "loss=ctc"),
        (lambda r, c: ht.SequenceTraining(r, frozen=["mean_vectors"]), "frozen=mean_vectors"),
        (lambda r, c: ht.SequenceTraining(r, frozen="means"), "is not a list"),
        (lambda r, c: ht.SequenceTraining(r, learning_rat=1), "Did you mean learning_rate"),
        (lambda r, c: ht.SequenceTraining(r, epochs=3), "epochs: is not a setting"),
        (lambda r, c: ht.SequenceTraining(r, optimizer="sgd"), "adamw, muon"),
        (lambda r, c: ht.SequenceTraining(r, optimizer=torch.optim.SGD(r.model.parameters())), "must be a function"),
        (lambda r, c: ht.BaumWelch(r.model), "takes a Recognizer"),
        (lambda r, c: ht.SpeechDataModule("an4"), "Call load_corpus"),
        (lambda r, c: ht.SpeechDataModule(c, augment="fast"), "augment=fast"),
        (lambda r, c: ht.load_corpus("an4", lexicon="mine.dict"), "data.lexicon: is not a setting"),
        (lambda r, c: ht.load_corpus("timit"), "data=timit"),
        (lambda r, c: ht.Recognizer.untrained(c, model="triphone"), "start from a trained model"),
        (lambda r, c: ht.Recognizer.untrained(c, features={"chanels": 20}), "Did you mean features.channels"),
        (lambda r, c: r.tuned(replace(c, validation=[])), "no validation set"),
    ],
)
def test_a_mistake_gets_one_clear_error(tiny_run, tiny_corpus, call, message):
    with pytest.raises(ht.InputError, match=message):
        call(ht.Recognizer.load(tiny_run), tiny_corpus)
