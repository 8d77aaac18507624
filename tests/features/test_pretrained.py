import json
from pathlib import Path

import pytest
import torch
from ctc_models import tiny_ctc_model
from torch.testing import assert_close

from hmmtorch.errors import InputError
from hmmtorch.features import pretrained
from hmmtorch.features.pretrained import PretrainedEncoder
from hmmtorch.formats.migration import migrate

transformers = pytest.importorskip("transformers")


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """A randomly initialised encoder with wav2vec 2.0's strides: its folder, the model and its extractor."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 16}
    model = transformers.Wav2Vec2Model(transformers.Wav2Vec2Config(conv_dim=[8] * 7, **sizes)).eval()
    folder, extractor = tmp_path_factory.mktemp("encoder"), transformers.Wav2Vec2FeatureExtractor()
    model.save_pretrained(folder)
    extractor.save_pretrained(folder)
    return folder, model, extractor


def test_features_are_one_layers_output_whatever_the_batch(tiny):
    folder, model, extractor = tiny
    encoder = PretrainedEncoder.from_dict(PretrainedEncoder(str(folder), layer=2).config.to_dict()).train()
    waves = torch.rand(3, 4000)
    waves[1, 2000:] = torch.nan
    features, counts = encoder(waves, torch.tensor([4000, 2000, 399]))
    alone = extractor(waves[1, :2000].numpy(), sampling_rate=16000, return_tensors="pt").input_values
    expected = model(alone, output_hidden_states=True).hidden_states[2][0]
    assert counts.tolist() == [24, 12, 0]
    assert_close(features[1, :12], expected.repeat_interleave(2, 0))
    assert not features[1, 12:].any()
    assert (encoder.frame_shift, encoder.frame_length, encoder.dimension) == (0.01, 0.025, 16)
    assert not encoder.state_dict()


def test_an_inner_layer_is_not_passed_through_the_last_layers_norm(tmp_path):
    model, processor = tiny_ctc_model(tmp_path, layer_norm=True)
    wave = torch.rand(1, 4000)
    theirs = model.wav2vec2(
        **processor(wave[0].numpy(), sampling_rate=16000, return_tensors="pt"), output_hidden_states=True
    )
    inner, last = (PretrainedEncoder(str(tmp_path), layer, repeat=1)(wave)[0] for layer in (1, 2))
    assert_close(inner, theirs.hidden_states[1], atol=1e-4, rtol=1e-4)
    assert_close(last, theirs.last_hidden_state, atol=1e-4, rtol=1e-4)
    # A model that was stored with the fault keeps the features that it was trained on.
    stored = {"kind": "pretrained", "name": str(tmp_path), "layer": 1, "repeat": 1, "revision": None}
    old = json.loads((Path(__file__).parents[1] / "saved_models/diagonal/model.json").read_text())
    old["model"]["front_end"] = stored
    stored = migrate(old, {}, 1)[0]["model"]["front_end"]
    assert_close(PretrainedEncoder.from_dict(stored)(wave)[0], model.wav2vec2.encoder.layer_norm(inner))


def test_windows_keep_frames_in_place(tiny, monkeypatch):
    encoder, waves = PretrainedEncoder(str(tiny[0]), layer=-1), torch.rand(1, 8000)
    whole = encoder(waves)
    # Each window's context covers all of this recording, so nothing may change.
    monkeypatch.setattr(pretrained, "WINDOW_FRAMES", 7)
    assert_close(encoder(waves), whole)


def test_pickled_weights_and_missing_layers_are_refused(tiny, tmp_path):
    folder, model, extractor = tiny
    with pytest.raises(InputError, match="no layer 9"):
        PretrainedEncoder(str(folder))
    model.config.save_pretrained(tmp_path)
    extractor.save_pretrained(tmp_path)
    torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    with pytest.raises(InputError, match="cannot be loaded"):
        PretrainedEncoder(str(tmp_path), layer=1)


def test_other_weights_in_the_same_folder_have_another_key_in_the_feature_cache(tiny, tmp_path):
    _, model, extractor = tiny
    extractor.save_pretrained(tmp_path)
    keys = []
    for weights in model, model, transformers.Wav2Vec2Model(model.config):
        weights.save_pretrained(tmp_path)
        keys.append(PretrainedEncoder(str(tmp_path), layer=1).fingerprint())
    assert keys[0] == keys[1] != keys[2]


def test_the_frozen_model_follows_its_encoder_to_another_precision(tiny):
    encoder, waves = PretrainedEncoder(str(tiny[0]), layer=1), torch.rand(1, 4000, dtype=torch.float64)
    single, double = encoder(waves)[0], encoder.double()(waves)[0]
    assert_close(double, single, atol=1e-4, rtol=1e-4)
    assert torch.equal(single, single.float().double()) and not torch.equal(double, double.float().double())
