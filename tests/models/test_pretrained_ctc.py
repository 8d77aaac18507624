"""CTC models of transformers, against transformers' own output."""

import json
import socket

import lightning as L
import pytest
import soundfile
import torch
from ctc_models import tiny_ctc_model
from subprocesses import start_python
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.recipes.cli import main

transformers = pytest.importorskip("transformers")
WAVES = 0.1 + 0.2 * torch.randn(3, 16000, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("habits", [{}, {"layer_norm": True, "blank_last": True}, {"lower_case": True}], ids=str)
def test_scores_text_and_loss_are_those_of_transformers(habits, tmp_path):
    model, processor = tiny_ctc_model(tmp_path / "theirs", **habits)
    ht.Recognizer.load(tmp_path / "theirs").save(tmp_path / "ours")
    for recognizer in map(ht.Recognizer.load, (tmp_path / "theirs", tmp_path / "ours")):
        scores, lengths = recognizer.model(WAVES, torch.tensor([16000, 9000, 399]))
        labels = torch.tensor([processor.tokenizer("HELLO ALL").input_ids])
        theirs = model(**processor(WAVES[1, :9000].numpy(), sampling_rate=16000, return_tensors="pt"), labels=labels)
        assert lengths[1:].tolist() == [theirs.logits.shape[1], 0]
        assert_close(scores[1, : lengths[1]], theirs.logits[0].log_softmax(1), atol=1e-4, rtol=1e-4)
        graph = recognizer.lang.graph(["hello all"])
        assert_close(-ht.log_likelihood(scores[1:2], graph, lengths[1:2])[0], theirs.loss)
        assert (
            recognizer.recognize(WAVES[1, :9000]).text.split() == processor.decode(theirs.logits[0].argmax(1)).split()
        )
        assert recognizer.model.frame_shift == (0.04 if habits.get("blank_last") else 0.02)


def test_the_tools_take_it_with_no_training(tmp_path, capsys):
    tiny_ctc_model(tmp_path / "model")
    (tmp_path / "speech").mkdir()
    soundfile.write(tmp_path / "speech/a.wav", WAVES[0].numpy(), 16000)
    (tmp_path / "speech/a.txt").write_text("Hello, cat!")
    (tmp_path / "words.txt").write_text("the boat\n")
    model, speech = str(tmp_path / "model"), str(tmp_path / "speech")
    assert main(["recognize", model, speech, "--grammar", str(tmp_path / "words.txt")]) == 0
    assert capsys.readouterr().out == "a the boat\n"
    assert main(["align", model, speech, "--out", str(tmp_path / "out"), "--format", "json"]) == 0
    aligned = json.loads((tmp_path / "out/a.json").read_text())
    assert "".join(token["text"] for token in aligned["phones"]) == "HELLOCAT"


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("loss", ["ml", "mmi"])
def test_fine_tuning_leaves_frozen_layers_alone(loss, tmp_path):
    tiny_ctc_model(tmp_path / "model")
    for number, wave in enumerate(WAVES):
        soundfile.write(tmp_path / f"{number}.wav", wave.numpy(), 16000)
        (tmp_path / f"{number}.txt").write_text("the cat")
    recognizer = ht.Recognizer.load(tmp_path / "model")
    recognizer.model.network.model.lm_head.bias.requires_grad_(False)
    before = {name: weights.clone() for name, weights in recognizer.model.named_parameters()}
    data = ht.SpeechDataModule(ht.load_corpus("folder", root=tmp_path, test_share=0, validation_share=0))
    task = ht.SequenceTraining(recognizer, loss, frozen=["feature_extractor", "layers.0."])
    L.Trainer(max_epochs=4, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(task, data)
    moved = {name for name, weights in recognizer.model.named_parameters() if not weights.equal(before[name])}
    assert any("layers.1." in name for name in moved) and any("lm_head.weight" in name for name in moved)
    assert not [name for name in moved for part in ("feature_extractor", "layers.0.", "lm_head.bias") if part in name]
    assert not recognizer.model.network.model.lm_head.bias.requires_grad


def test_a_model_that_is_not_ctc_or_is_a_pickle_is_refused(tmp_path):
    model, _ = tiny_ctc_model(tmp_path)
    model.wav2vec2.save_pretrained(tmp_path)
    with pytest.raises(ht.InputError, match="is a Wav2Vec2Model, not a CTC model"):
        ht.Recognizer.load(tmp_path)
    model.save_pretrained(tmp_path)
    (tmp_path / "model.safetensors").unlink()
    torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    with pytest.raises(ht.InputError, match="needs weights as safetensors"):
        ht.Recognizer.load(tmp_path)


@pytest.mark.slow
def test_a_hub_that_cannot_be_reached_gets_one_line(tmp_path):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        variables = {"HF_ENDPOINT": f"http://127.0.0.1:{unanswered.getsockname()[1]}", "HF_HOME": str(tmp_path)}
        process = start_python("-m", "hmmtorch", "recognize", "nobody/model", "a.wav", **variables)
        [error] = process.communicate()[0].splitlines()
    assert process.returncode == 1 and "hub can be reached" in error


@pytest.mark.slow
def test_wav2vec2_on_an4_with_a_bigram(data_root):
    from hmmtorch.metrics.scoring import count_errors

    name, test = "facebook/wav2vec2-base-960h", ht.load_corpus("an4", root=data_root / "an4").test
    recognizer = ht.Recognizer.load(name)
    model, processor = (
        kind.from_pretrained(name) for kind in (transformers.AutoModelForCTC, transformers.AutoProcessor)
    )
    for wave in (recognizer.wave(utterance.audio) for utterance in test[::13]):
        logits = model(**processor(wave.numpy(), sampling_rate=16000, return_tensors="pt")).logits
        assert recognizer.recognize(wave).text == processor.decode(logits[0].argmax(1))
    results = recognizer.with_grammar(data_root / "htk/decode/bigram.arpa").recognize([u.audio for u in test])
    said = ([word.upper() for word in utterance.words] for utterance in test)
    assert sum(count_errors(a, b.text.upper().split()).errors for a, b in zip(said, results, strict=True)) <= 0.06 * 773
