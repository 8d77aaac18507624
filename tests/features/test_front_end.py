"""What every front-end promises, whatever its kind."""

import math
from importlib import resources

import pytest
import torch
from hcopy import voice
from omegaconf import OmegaConf
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad
from torch.testing import assert_close

from hmmtorch.errors import InputError
from hmmtorch.features import front_end as front_end_module
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd

NAMED = {
    file.name.removesuffix(".yaml"): OmegaConf.to_container(OmegaConf.create(file.read_text()))
    for file in (resources.files("hmmtorch.conf") / "features").iterdir()
    if file.is_file() and "kind: pretrained" not in file.read_text()
}
SETTINGS = {
    name: {key: value for key, value in preset.items() if key != "defaults"} for name, preset in sorted(NAMED.items())
}
SETTINGS["spliced"] = {"splice": 2, "normalize_variance": True, "energy": True, "drop_static_energy": True}
SETTINGS["scaled"] = {"normalize_variance": True, "energy": True, "energy_normalization": "mean", "deltas": 3}
SETTINGS["learnable"] = {"learn_preemphasis": True, "learn_filter_bank": True}
every_kind = pytest.mark.parametrize("name", SETTINGS)
WAVE = voice(8000, seconds=0.4)


def build(name, **changes):
    return FrontEnd(FrontEndConfig(**SETTINGS[name] | {"sample_rate": 8000} | changes))


def assert_same(ours, theirs, name):
    if name == "quantized":
        assert (ours != theirs).sum() <= 2  # a value on the very edge of a level
    else:
        assert_close(ours, theirs, atol=2e-4, rtol=2e-4, check_dtype=False)


def test_the_config_group_lists_every_setting_with_its_default():
    assert SETTINGS["mfcc"] == FrontEndConfig().to_dict()


def test_the_studys_vectors_have_the_stated_sizes():
    sizes = {name: build(name).dimension for name in ("plp", "mfcc", "lpcc", "rc", "lpc39", "lfcc", "mcms", "lpc38")}
    assert sizes == dict.fromkeys(sizes, 39) | {"lpc38": 38}


@every_kind
@pytest.mark.parametrize("gradient", [False, True])
def test_an_utterance_is_the_same_alone_as_in_a_batch_padded_with_nan(name, gradient):
    front_end, rows = build(name), [WAVE[900:2000] / 8, WAVE, WAVE[:199], WAVE[1500:1700], WAVE[:0]]
    batch = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=math.nan).requires_grad_(gradient)
    features, counts = front_end(batch, [len(row) for row in rows])
    assert (counts.tolist(), features.shape) == ([12, 38, 0, 1, 0], (5, 38, front_end.dimension))
    for row, together, count in zip(rows, features, counts, strict=True):
        assert_same(together[:count], front_end(row[None])[0][0], name)
        assert not together[count:].any()
    if gradient:
        features.square().sum().backward()
        assert batch.grad.isfinite().all()
        assert not batch.grad[batch.isnan()].any()


@every_kind
def test_follows_the_dtype_of_its_input(name):
    front_end = build(name)
    single, double = (front_end(WAVE[None].to(dtype))[0] for dtype in (torch.float32, torch.float64))
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    assert_same(single, double, name)
    for dtype in torch.float16, torch.bfloat16:
        assert_same(front_end(WAVE[None].to(dtype))[0], front_end(WAVE[None].to(dtype).float())[0], name)
    with torch.autocast("cpu"):
        assert_same(front_end(WAVE[None].requires_grad_())[0], single, name)


@pytest.mark.parametrize("name", [name for name in SETTINGS if name != "quantized"])
def test_gradient_at_the_waveform_matches_finite_differences(name):
    front_end, wave, random = build(name), WAVE[None, 1000:2200].double(), torch.Generator().manual_seed(0)
    weights, direction = torch.randn(13, front_end.dimension, generator=random), torch.randn(1200, generator=random)

    def loss(samples):
        return (front_end(samples)[0] * weights).sum()

    step = 1e-8 * direction.double()
    expected = (loss(wave + step) - loss(wave - step)) / 2
    (gradient,) = torch.autograd.grad(loss(wave.requires_grad_()), wave)
    assert (gradient[0] @ step).item() == pytest.approx(expected.item(), rel=1e-4, abs=0)


def test_forward_mode_keeps_its_tangent():
    front_end = FrontEnd(FrontEndConfig(8000, kind="fbank", c0=False, normalization="none", deltas=0))
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(front_end(forward_ad.make_dual(WAVE, WAVE)[None])[0]).tangent
    assert_close(tangent, torch.ones_like(tangent))  # a gain adds its log to every band


@every_kind
def test_values_and_gradients_are_finite_on_silence_clipping_and_scraps(name):
    front_end, time = build(name), torch.arange(1000)
    hard = [time * 0.0, time * 0.0 + 1, (WAVE[1000:2000] * 100).clamp(-1, 1), (-1.0) ** time, (time == 500) * 1e-20]
    hard += [torch.sin(time * math.pi / 4), WAVE[:1000] * (time > 600)]
    for waves in torch.stack(hard), WAVE[None, :199], WAVE[None, :1], WAVE[None, :0], torch.zeros(0, 500):
        assert front_end(waves)[0].isfinite().all()
        features, _ = front_end(waves := waves.clone().requires_grad_())
        gradients = torch.autograd.grad(features.square().sum(), [waves, *front_end.parameters()], allow_unused=True)
        assert features.shape == (
            len(waves),
            11 if waves.shape[1] == 1000 else 4 * (waves.shape[1] == 500),
            front_end.dimension,
        )
        assert all(x.isfinite().all() for x in (features, *gradients) if x is not None)


def test_nan_inside_an_utterance_shows_there_and_nowhere_else():
    waves = torch.stack([WAVE, WAVE.index_fill(0, torch.tensor(500), math.nan)])
    features, _ = build("mfcc")(waves)
    assert features[0].isfinite().all()
    assert features[1].isnan().all()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sample_rate": 16000, "power": True, "energy": True, "raw_energy": False, "remove_dc": False, "scale": 3},
        {"frame_length": 0.001, "frame_shift": 0.002, "channels": 2, "cepstra": 2, "fft_oversampling": 4},
        {"kind": "plp", "energy": True, "scale": 2, "simple_differences": True, "delta_radius": 50},
        {"kind": "fbank", "c0": False, "channels": 128, "deltas": 3, "normalize_variance": True},
    ],
)
def test_cpu_kernels_on_two_threads_agree_with_torch_in_chunks(changes, monkeypatch):
    front_end, waves, counts = build("mfcc", **changes), WAVE.repeat(4, 2)[:, ::2], [3200, 1700, 1480, 400]
    monkeypatch.setattr("hmmtorch.ops.threads.MIN_COST_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    fast = front_end(waves, counts)
    monkeypatch.setenv("HMMTORCH_BACKEND", "torch")
    monkeypatch.setattr(front_end_module, "CPU_CHUNK_SAMPLES", 1)
    assert_close(fast, front_end(waves, counts), atol=2e-4, rtol=2e-4)


@pytest.mark.parametrize("name", ["mfcc", "plp", "lpcc", "mcms", "quantized", "spliced"])
def test_nothing_is_left_on_the_cpu_or_read_back_from_a_gpu(name, fake_gpu):
    front_end = build(name)
    with FakeTensorMode(allow_non_fake_inputs=True):
        features, counts = front_end(torch.empty(2, 1000, device=fake_gpu), torch.tensor([1000, 600]))
    assert features.device.type == counts.device.type == fake_gpu and features.shape == (2, 11, front_end.dimension)


def test_only_what_is_made_learnable_is_a_parameter():
    assert not build("mfcc").state_dict()
    assert set(build("learnable").state_dict()) == {"framer.preemphasis", "filter_bank.log_gain"}
    assert_same(build("learnable")(WAVE[None])[0], build("mfcc")(WAVE[None])[0], "mfcc")


@pytest.mark.parametrize("learn", ["learn_preemphasis", "learn_filter_bank"])
def test_learning_recovers_another_front_ends_output(learn):
    plain = {"normalization": "none", "preemphasis": 0.5}
    teacher, student = build("fbank", **plain | {"preemphasis": 0.8}), build("fbank", **plain, **{learn: True})
    target, losses = teacher(WAVE[None])[0], []
    optimizer = torch.optim.Rprop(student.parameters(), lr=0.02)
    for _ in range(25):
        optimizer.zero_grad()
        losses.append((student(WAVE[None])[0] - target).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 50
    if learn == "learn_preemphasis":
        assert student.framer.preemphasis.item() == pytest.approx(0.8, abs=0.01)
    else:
        assert torch.equal(student.filter_bank.weights > 0, teacher.filter_bank.weights > 0)
    with torch.no_grad():
        assert (student(WAVE[None])[0] - target).square().mean() < losses[0] / 50


@pytest.mark.parametrize(
    ("waves", "counts", "named"),
    [
        (WAVE, None, "wave\\[None\\]"),
        (WAVE[None].short(), None, "32768"),
        (WAVE[None].numpy(), None, "tensor"),
        (WAVE[None], [3201], "between 0 and"),
        (WAVE[None], [0.5], "whole number"),
    ],
)
def test_bad_input_is_explained(waves, counts, named):
    with pytest.raises(InputError, match=named):
        build("mfcc")(waves, counts)
