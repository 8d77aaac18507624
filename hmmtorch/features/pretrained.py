"""A frozen, pretrained speech encoder that stands in for a front-end. Needs the `pretrained` extra."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.features.batches import at_least_float32, checked_counts
from hmmtorch.features.extraction import FeatureExtractor, fingerprint
from hmmtorch.formats.hub import PretrainedFiles
from hmmtorch.settings import Settings, setting

KIND = "pretrained"
_MODEL_TYPES = ("wav2vec2", "hubert", "wavlm")
# Attention is quadratic, so long audio goes through in windows, with context on each side. In the encoder's frames.
WINDOW_FRAMES = 1000
_CONTEXT_FRAMES = 100


class PretrainedConfig(Settings, source=["features/wav2vec2"], place="features"):
    """What a model folder stores of an encoder: its name, not its weights."""

    name: str = setting()
    layer: int = setting(-1000, 1000)
    repeat: int = setting(1, 8)
    revision: str | None = setting()
    final_norm: bool = setting()

    def to_dict(self) -> dict[str, Any]:
        return {"kind": KIND, **super().to_dict()}


class PretrainedEncoder(FeatureExtractor):
    """The output of one transformer `layer` (from 1; -1 is the last) of a wav2vec 2.0, HuBERT or WavLM model.

    It is called as `FrontEnd` is. Each frame is given `repeat` times, which by default makes 20 ms frames into the
    10 ms that unit topologies expect. Only safetensors are read, and no code from the model's repository is run.
    """

    def __init__(self, *settings: Any, **named: Any) -> None:
        """The arguments are those of `PretrainedConfig`."""
        super().__init__()
        self.config: PretrainedConfig = PretrainedConfig(*settings, **named)
        name, layer, repeat = self.config.name, self.config.layer, self.config.repeat
        files = PretrainedFiles(name, self.config.revision)
        if not os.path.exists(name):
            # A saved model then names this very commit, whatever the hub's branch holds later.
            self.config = replace(self.config, revision=files.folder.name)
        if files.config.get("model_type") not in _MODEL_TYPES or files.config.get("add_adapter"):
            raise InputError(
                f"{name}: is a {files.config.get('model_type')} model, or has an adapter. Give the name or folder of "
                f"a plain model of one of these types: {', '.join(_MODEL_TYPES)}."
            )
        model, extractor = files.model(for_ctc=False), files.extractor()
        layers = model.encoder.layers
        if not 1 <= abs(layer) <= len(layers):
            raise InputError(f"{name}: has no layer {layer}. Use 1 to {len(layers)}.")
        model.encoder.layers = layers[: layer if layer > 0 else len(layers) + layer + 1]
        # Such an encoder normalises after its last layer, with weights that suit no other.
        is_inner = len(model.encoder.layers) < len(layers) and not self.config.final_norm
        if is_inner and getattr(model.config, "do_stable_layer_norm", False):
            model.encoder.layer_norm = nn.Identity()
        # In a list it stays out of `state_dict()` and `parameters()`, and `train()` cannot turn its dropout on.
        self._frozen = [model.eval().requires_grad_(False)]
        # This follows `to()`, and the model follows it when it is next used.
        self.register_buffer("placement", torch.zeros(0, dtype=model.dtype), persistent=False)
        self._fingerprint = fingerprint(model, [self.config, model.config.to_diff_dict(), extractor.to_dict()])
        self._normalizes = bool(extractor.do_normalize)
        self._shift, self._length = frame_geometry(model.config)
        self.sample_rate = int(extractor.sampling_rate)
        self.dimension = self.static_dimension = int(model.config.hidden_size)
        self.frame_shift = self._shift / repeat / self.sample_rate
        self.frame_length = self._length / self.sample_rate

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> Self:
        """The encoder whose `config.to_dict()` gave `settings`."""
        given = {name: value for name, value in settings.items() if name != "kind"}
        return cls(**vars(PretrainedConfig.from_dict(given)))

    def fingerprint(self) -> str:
        """Tells this encoder from any other, even from one that later takes its name or its folder."""
        return self._fingerprint

    @torch.no_grad()
    def statics(self, waves: Tensor, sample_counts: Any = None) -> tuple[Tensor, Tensor]:
        counts = checked_counts(waves, sample_counts).tolist()
        waves = at_least_float32(waves)
        x = waves.new_zeros(len(waves), self._frames_in(waves.shape[1]), self.dimension)
        # One at a time: these encoders normalise over time, so padding would change their output.
        for row, count in enumerate(counts):
            self._encode(waves[row, :count], x[row, : self._frames_in(count)])
        frame_counts = [self._frames_in(count) * self.config.repeat for count in counts]
        return x.repeat_interleave(self.config.repeat, 1), torch.tensor(frame_counts, dtype=torch.long, device=x.device)

    def _frames_in(self, samples: int) -> int:
        return max((samples - self._length) // self._shift + 1, 0)

    def _encode(self, wave: Tensor, out: Tensor) -> None:
        model = self._frozen[0].to(self.placement)
        if self._normalizes and len(out):
            wave = standardized(wave)
        for start in range(0, len(out), WINDOW_FRAMES):
            first = max(start - _CONTEXT_FRAMES, 0)
            piece = wave[first * self._shift : (start + WINDOW_FRAMES + _CONTEXT_FRAMES) * self._shift + self._length]
            frames = model(piece[None].to(model.device, model.dtype)).last_hidden_state[0]
            out[start : start + WINDOW_FRAMES] = frames[start - first :][:WINDOW_FRAMES]


def standardized(wave: Tensor) -> Tensor:
    """(N,) with zero mean and unit variance, as transformers' feature extractor leaves it."""
    return nn.functional.layer_norm(wave, wave.shape, eps=1e-7)


def frame_geometry(config: Any) -> tuple[int, int]:
    """The samples between the frames of a model's convolutions, and those in one frame."""
    strides, kernels = config.conv_stride, config.conv_kernel
    return math.prod(strides), 1 + sum((size - 1) * math.prod(strides[:depth]) for depth, size in enumerate(kernels))
