import json
import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from own_sources import FitOfPath
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.errors import InputWarning
from hmmtorch.ops.padding import padded
from hmmtorch.training.config import TrainingConfig
from hmmtorch.verification.config import FineTuning, FusionConfig, VerifierConfig
from hmmtorch.verification.engine import VerifiedEngine
from hmmtorch.verification.evidence import WORD_SOURCES, Criterion
from hmmtorch.verification.fitting import train_verifier
from hmmtorch.verification.perturbation import Perturbation
from hmmtorch.verification.sounds import find_oov
from hmmtorch.verification.trials import digests
from hmmtorch.verification.words import Words

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::hmmtorch.errors.InputWarning")
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def saved_verifier(engine, corpus, folder, **settings):
    tuning = FineTuning(frozen=settings.pop("frozen", ["all"]), steps=4, batch_words=8)
    config = VerifierConfig(**settings, fine_tuning=tuning, fusion=FusionConfig(greedy=False), augment="none")
    train_verifier(engine, corpus, find_oov(corpus.oov_root).train, config).engine().save(folder)
    return folder


@pytest.fixture(scope="module")
def whole(engine, corpus, tmp_path_factory):
    """A model that fuses every source, and whose front-end has parameters."""
    return saved_verifier(engine, corpus, tmp_path_factory.mktemp("whole") / "model", frozen=[], sources=["all"])


@pytest.fixture(scope="module")
def small(engine, corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("small") / "model"
    return saved_verifier(engine, corpus, folder, sources=["trace_reduced", "discriminant", "online_frame"])


@pytest.fixture
def data(corpus):
    return ht.VerifierDataModule(replace(corpus, train=corpus.train[::3]), batch_words=16, augment="none")


def recordings(recognizer, corpus):
    """Speech, speech played backwards, which the verifier is unsure of, and a noise."""
    waves = [recognizer.wave(u.audio) for u in (*corpus.test[:2], find_oov(corpus.oov_root).test["noise"][0])]
    return [*waves, waves[0].flip(0)]


def fit(task, data, *callbacks, ckpt_path=None, **options):
    trainer = L.Trainer(**QUIET | options, callbacks=list(callbacks), enable_checkpointing=bool(callbacks))
    trainer.fit(task, data, ckpt_path=ckpt_path)
    return trainer


def test_the_modules_probability_is_the_confidence_alone_and_in_a_batch(whole, corpus):
    recognizer = ht.Recognizer.load(whole)
    waves = [*recordings(recognizer, corpus), torch.zeros(4000), torch.zeros(0)]
    results = [recognizer.recognize(wave) for wave in waves]
    expected = torch.tensor([result.confidence for result in results])
    batch, counts = padded(waves)
    verdict = recognizer.verifier(batch.where(torch.arange(batch.shape[1]) < counts[:, None], 0.5), counts)
    assert verdict.texts == [result.text for result in results]
    assert_close(verdict.probability, expected, atol=1e-4, rtol=0)
    assert_close(
        torch.cat([recognizer.verifier(wave[None]).probability for wave in waves]), expected, atol=1e-4, rtol=0
    )
    words = torch.tensor([word.confidence for result in results for word in result.words])
    assert_close(verdict.word_log_odds.sigmoid(), words, atol=1e-4, rtol=0)


def test_the_verdict_has_the_gradient_that_finite_differences_give(whole, corpus):
    recognizer = ht.Recognizer.load(whole)
    verifier, (waves, counts) = recognizer.verifier.double(), padded(recordings(recognizer, corpus)[1::2])
    waves = waves.double().requires_grad_()
    parts = {"waves": [waves], "fusion": list(verifier.confidence["trained"].parameters())}
    parts |= {name: list(part.parameters()) for name, part in verifier.model.named_children()}
    parts |= {name: list(source.parameters()) for name, source in verifier.sources.items() if source.learns}
    assert set(verifier.sources) == set(WORD_SOURCES)
    assert {"front_end", "emissions", "transitions", "trace_full", "convolution", "discriminant"} < set(parts)

    def total():
        # In log odds, so that a verdict that is nearly certain still has digits to compare.
        verdict = verifier(waves, counts)
        return verdict.log_odds.sum() + verdict.word_log_odds.sum()

    total().backward()
    sizes = {"waves": 1e-9, "transitions": 1e-5}
    generator, floor = torch.Generator().manual_seed(0), verifier.model.emissions.variance_floor.log()
    for name, tensors in parts.items():
        steps = [torch.randn(x.shape, generator=generator).double() * sizes.get(name, 1e-7) for x in tensors]
        for x, step in zip(tensors, steps, strict=True):
            if x is verifier.model.emissions.unfloored_log_variances:
                # A variance that lies on its floor has no two-sided slope.
                step *= (x - floor).abs() > 1e-3
        totals = []
        with torch.no_grad():
            for sign in 1, -2, 1:
                torch._foreach_add_(tensors, steps, alpha=sign)
                totals += [total()] if len(totals) < 2 else []
        slope = sum((x.grad * step).sum() for x, step in zip(tensors, steps, strict=True))
        assert abs(slope) > 1e-12, name
        assert_close(slope, (totals[0] - totals[1]) / 2, rtol=1e-3, atol=0, msg=lambda text, name=name: name + text)


@pytest.mark.parametrize(
    ("frozen", "moved"),
    [
        (["all", "sources"], {"confidence.trained"}),
        (["all", "fusion", "discriminant"], {"sources.trace_reduced"}),
        (["front_end", "transitions", "sources", "fusion"], {"model.emissions"}),
        (["emissions", "sources", "fusion"], {"model.front_end", "model.transitions"}),
    ],
)
def test_the_verdict_alone_moves_all_that_is_not_frozen(small, data, frozen, moved):
    task = ht.VerifierTraining(ht.Recognizer.load(small), frozen, source_weight=0, mmi_weight=0)
    start = {name: values.clone() for name, values in task.recognizer.verifier.state_dict().items()}
    fit(task, data, max_steps=2, num_sanity_val_steps=0)
    changed = [name for name, x in task.recognizer.verifier.state_dict().items() if not torch.equal(x, start[name])]
    assert {".".join(name.split(".")[:2]) for name in changed} == moved


def test_by_default_the_task_leaves_the_recogniser_and_its_checkpoint_loads_by_itself(small, data, corpus, tmp_path):
    recognizer = ht.Recognizer.load(small)
    task = ht.VerifierTraining(recognizer, sources={"mine": FitOfPath(recognizer.verifier.scope, 2.0)}, seed=3)
    fit(task, data, ModelCheckpoint(tmp_path, "last", every_n_train_steps=2), max_steps=2, limit_val_batches=0)
    assert_close(recognizer.model.state_dict(), ht.Recognizer.load(small).model.state_dict(), atol=0, rtol=0)
    loaded, audio = ht.VerifierTraining.load_from_checkpoint(tmp_path / "last.ckpt"), corpus.test[0].audio
    assert loaded.seed == 3 and loaded.recognizer.recognize(audio) == recognizer.recognize(audio)
    with pytest.raises(ht.InputError, match="recognizer_learning_rate: has no effect"):
        ht.VerifierTraining(recognizer, recognizer_learning_rate=0.1)


def test_the_task_steps_with_the_users_optimiser(small, data):
    task = ht.VerifierTraining(ht.Recognizer.load(small), optimizer=torch.optim.SGD)
    start = task.verifier.confidence["trained"].words.weight.clone()
    assert type(fit(task, data, max_steps=1, limit_val_batches=0).optimizers[0]) is torch.optim.SGD
    assert not torch.equal(task.verifier.confidence["trained"].words.weight, start)


def test_by_default_a_new_verifier_leaves_the_recogniser_however_large_the_validation_set(engine, corpus):
    copies = [replace(u, id=f"{u.id}-{number}") for u in corpus.validation[:2] for number in range(30)]
    config = VerifierConfig(["online_frame"], augment="none", fine_tuning=FineTuning(steps=1), max_hours=0.05)
    trained = train_verifier(engine, replace(corpus, train=corpus.train[::4], validation=copies), {}, config)
    assert_close(trained.verifier.model.state_dict(), engine.model.state_dict(), atol=0, rtol=0)


def test_training_lowers_the_loss_logs_it_and_resumes_to_the_same_model(small, data, tmp_path):
    def trained(*callbacks, **options):
        task = ht.VerifierTraining(ht.Recognizer.load(small), ["front_end"], verdict_learning_rate=0.01)
        fit(task, data, *callbacks, max_epochs=2, **options)
        return task.state_dict()

    saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=5, save_top_k=-1)
    unbroken = trained(saving, logger=CSVLogger(tmp_path, "log", 0), log_every_n_steps=1)
    header, *rows = (line.split(",") for line in (tmp_path / "log/version_0/metrics.csv").read_text().splitlines())
    assert {"train/loss", "val/loss", "val/eer"} < set(header)
    losses = torch.tensor([float(x) for row in rows if (x := row[header.index("train/loss")])]).view(2, -1).mean(1)
    assert losses[1] < losses[0]
    assert_close(trained(ckpt_path=tmp_path / "step=5.ckpt"), unbroken, atol=0, rtol=0)


@pytest.mark.parametrize("rate", [0.125, 0.5])
def test_calibration_rejects_that_share_of_the_held_out_speech_and_moves_no_weight(small, data, corpus, tmp_path, rate):
    recognizer = ht.Recognizer.load(small)
    recognizer.calibrated(data, rejection_rate=rate).save(tmp_path / "model")
    again = ht.Recognizer.load(tmp_path / "model")
    results = again.recognize([utterance.audio for utterance in corpus.validation])
    assert sum(not result.accepted for result in results) == rate * len(results)
    assert_close(dict(again.verifier.named_parameters()), dict(recognizer.verifier.named_parameters()), atol=0, rtol=0)
    assert recognizer.verifier.confidence["trained"].threshold != again.verifier.confidence["trained"].threshold


def test_nothing_that_calibrates_was_fitted_on_or_a_warning_says_so(small, data, corpus):
    recognizer = ht.Recognizer.load(small)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        recognizer.calibrated(data)
    assert not any("fitted on" in str(warning.message) for warning in caught)
    assert {trial.kind for trial in data.trials("validation")} > {"", "noise", "short", "long"}
    assert digests(data.trials()) <= recognizer.verifier.fitted_on
    with pytest.warns(InputWarning) as caught:
        recognizer.calibrated(ht.VerifierDataModule(replace(corpus, validation=corpus.train[:9])))
    assert any(str(warning.message).startswith("2 of the speakers and sounds") for warning in caught)


def test_sounds_go_with_their_speaker_or_their_validation_folder(corpus):
    sound, speakers = (
        find_oov(corpus.oov_root).train["noise"][0],
        [corpus.train[0].speaker, corpus.validation[0].speaker],
    )

    def held_out(*names, **others):
        sounds = find_oov(None)._replace(train={"short": [replace(sound, id=name) for name in names]}, **others)
        return [u.id for u in ht.VerifierDataModule(corpus, sounds).sounds["validation"]["short"]]

    named = [f"train/short/bed_{speaker}_0.wav" for speaker in speakers]
    assert held_out(*named) == named[1:]
    assert held_out(*named, validation={"short": [replace(sound, id="a.wav")]}) == ["a.wav"]
    takes = held_out(*(f"train/short/{number}-{take}.wav" for number in range(10) for take in "AB"))
    assert len(takes) == 6 and len({name[:-6] for name in takes}) == 3


def test_a_recogniser_that_heard_the_validation_set_is_trained_again_or_warned_of(engine, corpus):
    heard, config = (
        replace(engine, refit=True),
        VerifierConfig(["online_frame"], augment="none", fine_tuning=FineTuning(steps=1)),
    )
    with pytest.warns(InputWarning, match="use retrain=true"):
        train_verifier(heard, corpus, {}, config)
    plan = TrainingConfig.from_dict(engine.training_config)
    with pytest.warns(InputWarning, match="a copy that was not has stood in"):
        assert train_verifier(heard, corpus, {}, config, plan).verifier.engine is heard


def test_each_mistake_has_one_clear_message(small, engine, corpus, data):
    recognizer = ht.Recognizer.load(small)
    with pytest.raises(ht.InputError, match=r"frozen=tongue: is not known.*front_end.*fusion, sources, trace_reduced"):
        ht.VerifierTraining(recognizer, ["tongue"])
    with pytest.raises(ht.InputError, match="leaves nothing to train"):
        ht.VerifierTraining(recognizer, ["all", "sources", "fusion"])
    with pytest.raises(ht.InputError, match="has no verifier"):
        ht.VerifierTraining(ht.Recognizer(engine))
    with pytest.raises(ht.InputError, match="Give fit a VerifierDataModule"):
        fit(ht.VerifierTraining(recognizer), ht.SpeechDataModule(corpus), max_steps=1)
    with pytest.raises(ht.InputError, match=r"Give \(batch, samples\)"):
        recognizer.verifier(torch.zeros(800))
    with pytest.warns(InputWarning, match="no out-of-vocabulary sounds") as caught:
        ht.VerifierDataModule(replace(corpus, oov_root=None))
    assert len(caught) == 1
    results = recognizer.recognize([utterance.audio for utterance in corpus.validation])
    easy = [u for u, result in zip(corpus.validation, results, strict=True) if result.text == " ".join(u.words)]
    with pytest.warns(InputWarning, match="validation utterances right, so nothing shows") as caught:
        recognizer.calibrated(ht.VerifierDataModule(replace(corpus, validation=easy)))
    assert len(caught) == 1


def test_a_source_plugs_in_as_a_module(small, data, corpus, tmp_path):
    recognizer = ht.Recognizer.load(small)
    waves = padded(recordings(recognizer, corpus))
    before = recognizer.verifier(*waves).log_odds
    task = ht.VerifierTraining(recognizer, sources={"mine": FitOfPath(recognizer.verifier.scope, 2.0)})
    assert_close(recognizer.verifier(*waves).log_odds, before)
    fit(task, data, max_steps=3)
    recognizer.save(tmp_path / "model")
    loaded = ht.Recognizer.load(tmp_path / "model").verifier
    assert loaded.sources["mine"].gain != 2 and loaded.confidence["trained"].words.weight[-1] != 0
    assert_close(loaded(*waves).log_odds, recognizer.verifier(*waves).log_odds)


def test_a_target_is_imported_by_a_config_and_never_by_a_model_file(engine, corpus, tmp_path, monkeypatch):
    network = {"network": {"_target_": "own_sources.Network", "width": 5}}
    evidence = {"values": {"_target_": "own_sources.FitOfPath", "gain": 3.0}, "trace_duration": network}
    saved_verifier(engine, corpus, tmp_path / "model", sources=list(evidence), evidence=evidence)
    sources = ht.Recognizer.load(tmp_path / "model").verifier.sources
    assert (type(sources["values"]), sources["trace_duration"].layers[0].out_features) == (FitOfPath, 5)
    assert json.loads((tmp_path / "model/model.json").read_text())["verifier"]["sources"]["values"]["gain"] == 3
    monkeypatch.delitem(sys.modules, "own_sources")
    monkeypatch.setattr("hmmtorch.verification.evidence._REGISTERED", {})
    with pytest.raises(ht.InputError, match="first import own_sources"):
        ht.Recognizer.load(tmp_path / "model")
    assert "own_sources" not in sys.modules


def test_mve_counts_errors_by_their_costs():
    criterion = Criterion("mve", false_rejection_cost=1, false_acceptance_cost=3)
    log_odds, right = torch.tensor([-99.0, 99, 99, 99, -99]), torch.tensor([True, True, False, False, False])
    assert criterion.of_claims(log_odds, right).item() == pytest.approx((0.5 + 2 * 1.5) / 5)
    # Right; one word taken for another; other sound taken for a word; other sound refused; no truth.
    logits, truths = 99 * torch.eye(3)[[0, 1, 0, 2, 1]], torch.tensor([0, 0, 2, 2, -1])
    assert criterion.of_classes(logits, truths).item() == pytest.approx((0.5 + 1.5 + 1.5) / 4)


def test_cross_entropy_of_no_opinion_is_the_log_of_the_choices():
    assert Criterion().of_classes(torch.zeros(2, 5), torch.tensor([1, 4])).item() == pytest.approx(math.log(5))


def test_a_perturbation_is_the_same_in_any_batch_and_fades_to_nothing(engine, blank, clips):
    words = Words.of(blank.scope, engine.model, clips[:6])
    perturbation, row = Perturbation(blank.scope, torch.ones(39), torch.full((39,), 2.0), 1.0), words.lengths.argmin()
    together = perturbation(words.features.masked_fill(~words.valid[..., None], 1e6), words.lengths, range(6))
    alone = perturbation(*padded([clips[row].features]), [int(row)])
    assert_close(together[row, : words.lengths[row]], alone[0], atol=1e-4, rtol=1e-4)
    assert (together - words.features).abs().mean() > 0.05 and not together[~words.valid].any()
    faint = replace(perturbation, strength=1e-9)(words.features, words.lengths, range(6))
    assert_close(faint, words.features, atol=1e-4, rtol=1e-4)


def test_the_front_ends_group_comes_before_a_networks_as_in_released_checkpoints(small):
    verifier = ht.Recognizer.load(small).verifier
    neural = ht.Recognizer.load(Path(__file__).parents[1] / "saved_models/neural").model
    recognizer = ht.Recognizer(VerifiedEngine(verifier.replaced(replace(verifier.engine, model=neural))))
    task = ht.VerifierTraining(recognizer, frozen=[])
    first, second, *_ = (set(group["params"]) for group in task.parameter_groups() if group["params"])
    assert first == set(task.verifier.model.front_end.parameters())
    assert second == set(task.verifier.model.emissions.network.parameters())
