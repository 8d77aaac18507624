"""The built-in network from waves to scores, for lattice-free MMI or CTC."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from hmmtorch.emissions.base import valid_frames
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.settings import check_range

# Batches are laid end to end and rounded up to this many frames, because kernels are compiled for each new size.
_ROUND_FRAMES = 128
_EXPANSION = 3
_LARGEST = {"bands": 256, "subsampling": 8, "channels": 512, "width": 2048, "blocks": 64, "kernel": 63}
# How long a mask over frames lasts, one over bands, and one of dropout; the last is at the output's frame rate.
_MASK_FRAMES, _BAND_MASK_FRAMES, _DROPOUT_FRAMES = 8, 200, 16


class ConvolutionalNetwork(nn.Module):
    """Log mel bands, convolutions over time and frequency that keep one frame in `subsampling`, and residual blocks.

    A block is a convolution over time for each channel, and a wide layer for each frame. Every layer sees zeros past an
    utterance's ends, so batching changes nothing. In training, each utterance is altered anew. conf/module/small.yaml
    explains the arguments.
    """

    def __init__(
        self,
        pdf_count: int,
        sample_rate: int = 16000,
        bands: int = 64,
        subsampling: int = 3,
        channels: int = 32,
        width: int = 256,
        blocks: int = 8,
        kernel: int = 7,
        dropout: float = 0.1,
        stretch: float = 0.15,
        warp: float = 0.1,
        time_masking: float = 0.12,
        band_masking: float = 0.2,
    ) -> None:
        super().__init__()
        self.pdf_count, self.sample_rate = pdf_count, sample_rate
        self.bands, self.subsampling, self.channels = bands, subsampling, channels
        self.width, self.blocks, self.kernel, self.dropout = width, blocks, kernel, dropout
        self.stretch, self.warp, self.time_masking, self.band_masking = stretch, warp, time_masking, band_masking
        for name, most in _LARGEST.items():
            check_range(f"module.{name}", getattr(self, name), 1 + (name == "bands"), most, whole=True)
        for name in "dropout", "stretch", "warp", "time_masking", "band_masking":
            check_range(f"module.{name}", getattr(self, name), 0, 0.9)
        self.front_end = FrontEnd(
            FrontEndConfig(sample_rate=sample_rate, kind="fbank", channels=bands, c0=False, deltas=0)
        )
        self.frame_length = self.front_end.frame_length + (subsampling - 1) * self.front_end.frame_shift
        self.images = nn.ModuleList(
            [
                nn.Conv2d(1, channels, (subsampling + 2, 5), (subsampling, 2), (1, 2)),
                nn.Conv2d(channels, 2 * channels, 3, (1, 2), 1),
                nn.Conv2d(2 * channels, 2 * channels, 3, (1, 2), 1),
            ]
        )
        self.first = nn.Linear(2 * channels * math.ceil(bands / 8), width)
        self.first_norm = nn.LayerNorm(width)
        self.layers = nn.ModuleList(_Block(width, kernel) for _ in range(blocks))
        self.norm, self.output = nn.LayerNorm(width), nn.Linear(width, pdf_count)
        nn.init.zeros_(self.output.weight)

    def forward(self, waves: Tensor, sample_counts: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(B, N) -> scores (B, T, pdf_count) and frame counts (B,)."""
        with torch.autocast(waves.device.type, enabled=False):
            bands, lengths = self.front_end(waves, sample_counts)
            if self.training and bands.shape[1] > 1:
                bands, lengths = self._altered(bands, lengths)
        step, batch = self.subsampling, len(bands)
        frames, lengths = -(-bands.shape[1] // step), (lengths + step - 1) // step
        span = frames + max(self.kernel // 2, 1)
        spare = -(batch * span) % _ROUND_FRAMES
        x = functional.pad(bands, (0, 0, 0, span * step - bands.shape[1])).flatten(0, 1)
        x = functional.pad(x, (0, 0, 0, spare * step))[None, :, :, None].permute(0, 3, 1, 2)
        is_frame = torch.arange(span, device=lengths.device) < lengths[:, None]
        valid = functional.pad(is_frame.flatten(), (0, spare))[:, None]
        for layer in self.images:
            x = layer(x.contiguous(memory_format=torch.channels_last))
            x = (x * valid.to(x.dtype)).relu_()
        x = self.first_norm(self.first(x.permute(0, 2, 3, 1).flatten(2).flatten(0, 1)))
        valid = valid.to(x.dtype)
        for block in self.layers:
            x = x + self._dropped(block(x, valid))
        scores = self.output(self._dropped(self.norm(x)))
        return scores[: batch * span].view(batch, span, -1)[:, :frames], lengths

    def _dropped(self, x: Tensor) -> Tensor:
        """Dropout with one mask for many frames, since neighbours would give away what a frame's own mask hid."""
        if not (self.training and self.dropout):
            return x
        kept = torch.rand(len(x) // _DROPOUT_FRAMES, 1, x.shape[1], device=x.device) >= self.dropout
        return (x.view(-1, _DROPOUT_FRAMES, x.shape[1]) * (kept / (1 - self.dropout)).to(x.dtype)).view_as(x)

    def _altered(self, bands: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Another tempo and length of vocal tract, and masks over some frames and bands. (B, T, F) -> (B, T', F)."""
        batch, frames, count = bands.shape

        def uniform(*shape: int) -> Tensor:
            return torch.rand(batch, *shape, device=bands.device, dtype=bands.dtype)

        # One tempo for the batch keeps its utterances of like length.
        tempo = math.exp(self.stretch * (2 * float(torch.rand(())) - 1))
        times = torch.arange(math.ceil(frames / tempo), device=bands.device, dtype=bands.dtype) * tempo
        rows = torch.arange(count, device=bands.device, dtype=bands.dtype)
        # A longer tract lowers all formants in proportion, which above 1 kHz is a shift on the mel scale.
        knots = self.warp * count / 3 * ((2 * uniform(1, 1) - 1) + 0.5 * (2 * uniform(1, 4) - 1))
        moved = rows + functional.interpolate(knots, count, mode="linear", align_corners=True) * (
            1 - (-rows * 4 / count).exp()
        )
        places = torch.broadcast_tensors(moved / (count - 1), times[:, None] / (frames - 1))
        bands = functional.grid_sample(bands[:, None], 2 * torch.stack(places, 3) - 1, "bilinear", "border", True)[:, 0]
        lengths = (lengths / tempo).long()

        spans = uniform(len(times) // _MASK_FRAMES + 1, 1) >= self.time_masking
        pieces = len(times) // _BAND_MASK_FRAMES + 1
        reach, centre = uniform(pieces, 2, 1) * self.band_masking * count / 2, uniform(pieces, 2, 1) * count
        heard = ((rows - centre).abs() >= reach).all(2).repeat_interleave(_BAND_MASK_FRAMES, 1)[:, : len(times)]
        kept = spans.repeat_interleave(_MASK_FRAMES, 1)[:, : len(times)] & heard & valid_frames(lengths, bands.shape[1])
        return bands * kept, lengths


class _Block(nn.Module):
    def __init__(self, width: int, kernel: int) -> None:
        super().__init__()
        # With time as the height of an image, a CPU finds the gradient six times as fast as along its width.
        self.over_time = nn.Conv2d(width, width, (kernel // 2 * 2 + 1, 1), padding=(kernel // 2, 0), groups=width)
        self.norm = nn.LayerNorm(width)
        self.wide, self.narrow = nn.Linear(width, _EXPANSION * width), nn.Linear(_EXPANSION * width, width)

    def forward(self, x: Tensor, valid: Tensor) -> Tensor:
        """(T, width), and ones at the frames that are not padding (T, 1)."""
        mixed = self.over_time((x * valid)[None, :, None].permute(0, 3, 1, 2)).permute(0, 2, 3, 1).flatten(0, 2)
        return self.narrow(self.wide(self.norm(mixed)).relu_())
