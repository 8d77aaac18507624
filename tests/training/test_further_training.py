"""Training a trained model further: its rate, random numbers, lexicon and grammar, and its mode in recognition."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import soundfile
import torch
from ctc_models import tiny_ctc_model
from lightning.pytorch.callbacks import ModelCheckpoint
from own_network import Net
from torch import nn

import hmmtorch as ht
from hmmtorch.formats.audio import read_audio
from hmmtorch.recipes.cli import main
from hmmtorch.text.lexicon import read_lexicon

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
SAVED = Path(__file__).parents[1] / "saved_models"
AUDIO = SAVED / "synthetic_seven_five.flac"


@pytest.fixture(scope="module")
def pretrained(tmp_path_factory):
    pytest.importorskip("transformers")
    tiny_ctc_model(folder := tmp_path_factory.mktemp("ctc") / "model")
    return folder


def recordings(folder, text):
    folder.mkdir(exist_ok=True)
    samples = read_audio(AUDIO, 16000).samples
    for number in range(3):
        soundfile.write(folder / f"{number}.wav", samples[400 * number :], 16000)
        (folder / f"{number}.txt").write_text(text)
    return folder


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return ht.load_corpus("folder", root=recordings(tmp_path_factory.mktemp("speech"), "hello cat"), train_on_all=True)


def fit(task, corpus, steps, *callbacks, resume=None):
    trainer = L.Trainer(max_steps=steps, callbacks=list(callbacks), enable_checkpointing=bool(callbacks), **QUIET)
    trainer.fit(task, ht.SpeechDataModule(corpus, 1), ckpt_path=resume)
    return {p: group["initial_lr"] for group in trainer.optimizers[0].param_groups for p in group["params"]}


class WithNewHead(nn.Module):
    def __init__(self, encoder):
        super().__init__()
        self.encoder, self.norm, self.head = encoder, nn.BatchNorm1d(13), nn.Linear(13, 13)

    def forward(self, waves, sample_counts):
        scores, counts = self.encoder(waves, sample_counts)
        return self.head(self.norm(scores.mT).mT), counts


@pytest.mark.filterwarnings("ignore:WithNewHead cannot be built")
def test_pretrained_weights_learn_slowly_a_new_head_quickly_and_a_frozen_norm_not_at_all(pretrained, corpus):
    loaded = ht.Recognizer.load(pretrained)
    network = WithNewHead(loaded.model.network)
    rates = fit(ht.SequenceTraining(ht.Recognizer.from_module(network, loaded.lang), "ml", ["norm."]), corpus, 1)
    assert {rates[p] for p in network.encoder.parameters() if p in rates} == {1e-5}
    assert rates[network.head.weight] == 3e-4 and not network.norm.running_mean.any()
    assert set(fit(ht.SequenceTraining(loaded, "ml", network_learning_rate=0.01), corpus, 1).values()) == {0.01}
    with pytest.raises(ht.InputError, match=r"learning_rate: nothing .* Set network_learning_rate"):
        ht.SequenceTraining(loaded, "ml", learning_rate=1e-4)


def test_a_seed_gives_one_fine_tuning_even_if_it_is_resumed_within_an_epoch(pretrained, corpus, tmp_path):
    def tuned(seed, *callbacks, **options):
        task = ht.SequenceTraining(ht.Recognizer.load(pretrained), "ml", seed=seed)
        np.random.seed(len(callbacks))
        fit(task, corpus, 3, *callbacks, **options)
        assert np.random.rand() == np.random.RandomState(len(callbacks)).rand()
        return torch.nn.utils.parameters_to_vector(task.parameters())

    first = tuned(0, ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1))
    assert torch.equal(tuned(0), first) and not torch.equal(tuned(1), first)
    assert torch.equal(tuned(0, resume=tmp_path / "step=1.ckpt"), first)


def test_a_thread_that_finishes_leaves_the_network_in_evaluation_mode_for_another():
    lang = ht.Lang({"no": "n ow"})
    network = Net(lang.pdf_count)
    network.features.eval()
    recognizer = ht.Recognizer.from_module(network, lang)
    alone, modes = recognizer.recognize(AUDIO), [layer.training for layer in network.modules()]
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))

    def take_turns(*arguments):
        mine, awaited = (second_inside, first_done) if first_inside.is_set() else (first_inside, second_inside)
        mine.set()
        assert awaited.wait(60)

    network.register_forward_pre_hook(take_turns)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(recognizer.recognize, AUDIO)
        first.add_done_callback(lambda _: first_done.set())
        assert first_inside.wait(60)
        assert pool.submit(recognizer.recognize, AUDIO).result() == first.result() == alone
    assert [layer.training for layer in network.modules()] == modes


@pytest.mark.parametrize("name", ["neural", "verified", "verified_sentences"])
def test_recognition_and_alignment_do_not_depend_on_the_mode(name):
    recognizer = ht.Recognizer.load(SAVED / name)
    module = recognizer.model if name == "neural" else recognizer.verifier
    before = recognizer.recognize(AUDIO), recognizer.align(AUDIO, "seven five")
    module.train()
    assert (recognizer.recognize(AUDIO), recognizer.align(AUDIO, "seven five")) == before
    assert all(layer.training for layer in module.modules())


def refine(model, folder, text, *overrides, lexicon=None):
    data = ["data=folder", f"data.root={recordings(folder / 'speech', text)}", "data.train_on_all=true"]
    if lexicon:
        (folder / "words.dict").write_text(lexicon)
        data.append(f"data.lexicon={folder / 'words.dict'}")
    quick = ["augment=none", "criterion=ml", "criterion.epochs=1", "trainer.progress=false"]
    return main(["train", f"init={model}", *data, *quick, *overrides, f"out={folder / 'run'}"])


def spellings(lexicon, *words):
    return [" ".join(lexicon[lexicon.find(word)][0].units) for word in words]


def test_a_model_of_letters_refuses_a_lexicon_of_phones_and_a_rate_for_gaussians(pretrained, tmp_path, capsys):
    assert refine(pretrained, tmp_path, "hello cat", lexicon="hello HH AH L OW\ncat K AE T\n") == 1
    assert 'data.lexicon: "hello" has the unit "HH"' in capsys.readouterr().err
    assert refine(pretrained, tmp_path, "hello cat", "criterion.learning_rate=0.001") == 1
    assert "criterion.learning_rate: has no effect" in capsys.readouterr().err
    corpus = ht.load_corpus("folder", root=tmp_path / "speech", lexicon=str(tmp_path / "words.dict"), train_on_all=True)
    with pytest.warns(ht.errors.InputWarning, match="lexicon is not used"):
        fit(ht.SequenceTraining(ht.Recognizer.load(pretrained), "ml"), corpus, 1)


@pytest.mark.parametrize(("lexicon", "hello"), [(None, "H E L L O"), ("hello h a l o\ncat c a t\n", "H A L O")])
def test_the_runs_lexicon_shows_the_letters_that_were_trained_on(pretrained, tmp_path, lexicon, hello):
    assert refine(pretrained, tmp_path, "hello cat", lexicon=lexicon) == 0
    for used in read_lexicon(tmp_path / "run/lexicon.txt"), ht.Recognizer.load(tmp_path / "run").lang.lexicon:
        assert spellings(used, "hello", "cat") == [hello, "C A T"]


def test_a_corrected_pronunciation_replaces_the_models(tiny_run, tmp_path):
    seven, nine = spellings(ht.Recognizer.load(tiny_run).lang.lexicon, "seven", "nine")
    assert refine(tiny_run, tmp_path, "seven five", lexicon=f"seven {seven}\nfive {nine}\n") == 0
    for used in read_lexicon(tmp_path / "run/lexicon.txt"), ht.Recognizer.load(tmp_path / "run").lang.lexicon:
        assert spellings(used, "seven", "five") == [seven, nine]


def test_new_words_are_still_pronounced_as_the_models_own_were(tiny_run, tmp_path):
    before = ht.Recognizer.load(tiny_run).with_grammar(["fine", "sun"]).lang.lexicon
    assert refine(tiny_run, tmp_path, "seven fine") == 0
    assert spellings(read_lexicon(tmp_path / "run/lexicon.txt"), "fine") == spellings(before, "fine")
    after = ht.Recognizer.load(tmp_path / "run").with_grammar(["sun"]).lang.lexicon
    assert spellings(after, "sun") == spellings(before, "sun")


def test_a_model_that_spells_any_word_still_does_after_training_on_two(pretrained, tmp_path):
    assert refine(pretrained, tmp_path, "hello cat", "criterion.network_learning_rate=0") == 0
    before, after = (ht.Recognizer.load(model).recognize(AUDIO).text for model in (pretrained, tmp_path / "run"))
    assert after == before != ""


def test_a_grammar_and_its_settings_are_kept_and_one_that_does_not_fit_loses_no_word(tiny_run, tmp_path, capsys):
    sentences = ht.Recognizer.load(tiny_run).with_grammar(["seven five", "one two"]).with_search(word_penalty=-7)
    sentences.save(tmp_path / "first")
    for name, text in ("kept", "seven five"), ("widened", "five seven"):
        (tmp_path / name).mkdir()
        assert refine(tmp_path / "first", tmp_path / name, text) == 0
        assert ("does not allow these transcripts" in capsys.readouterr().err) == (name == "widened")
    kept, widened = (ht.Recognizer.load(tmp_path / name / "run").engine for name in ("kept", "widened"))
    assert (kept.grammar.words, kept.settings) == (sentences.engine.grammar.words, sentences.engine.settings)
    assert set(widened.grammar.vocabulary) == {"seven", "five", "one", "two"}
