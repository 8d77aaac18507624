"""A network as a user would write it, which keeps none of its arguments."""

from torch import nn

import hmmtorch as ht


class Net(nn.Module):
    def __init__(self, columns, width=16):
        super().__init__()
        self.features = ht.FrontEnd(ht.FrontEndConfig(sample_rate=16000, normalize_variance=True))
        self.layers = nn.Sequential(
            nn.Conv1d(39, width, 7, 3, 3), nn.ReLU(), nn.Dropout(0.05), nn.Conv1d(width, columns, 3, 1, 1)
        )

    def forward(self, waves, sample_counts):
        features, lengths = self.features(waves, sample_counts)
        return self.layers(features.mT).mT, (lengths + 2) // 3


def not_a_class():
    raise AssertionError("a model folder made this run")
