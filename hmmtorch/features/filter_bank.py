"""Short-time spectra, summed into frequency bands."""

import torch
from torch import Tensor, nn

from hmmtorch.features.bands import critical_bands, triangular_bands
from hmmtorch.features.batches import widened
from hmmtorch.features.config import FrontEndConfig


class FilterBank(nn.Module):
    """Band sums of the magnitude or power spectrum. (B, T, frame length) -> (B, T, bands)."""

    layout: Tensor

    def __init__(self, config: FrontEndConfig, frame_length: int) -> None:
        super().__init__()
        self.fft_size = config.fft_oversampling << (frame_length - 1).bit_length()
        self.power = config.power
        lay_out = critical_bands if config.kind == "plp_bark" else triangular_bands
        weights, self.centres = lay_out(config, self.fft_size)
        self.register_buffer("layout", torch.tensor(weights, dtype=torch.float32), persistent=False)
        # Learning a factor on each weight keeps every band positive and inside its own range.
        learn = config.learn_filter_bank
        self.log_gain = nn.Parameter(torch.zeros_like(self.layout)) if learn else None

    @property
    def weights(self) -> Tensor:
        """(FFT bins, bands)."""
        return self.layout if self.log_gain is None else self.layout * self.log_gain.exp()

    def forward(self, frames: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(frames, self.fft_size)
        values = spectrum.real.square() + spectrum.imag.square() if self.power else spectrum.abs()
        values = widened(values)
        return values @ self.weights.to(values)
