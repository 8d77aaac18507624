"""A user's own source of evidence and network, which tests name by `_target_`."""

import torch

from hmmtorch.verification.evidence import Evidence


class FitOfPath(Evidence):
    def __init__(self, scope, gain=1.0):
        super().__init__(scope)
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, words):
        return self.gain * (1 + words.average(words.path_scores - words.scores.logsumexp(2)))


class Network(torch.nn.Sequential):
    def __init__(self, inputs, outputs, width):
        super().__init__(torch.nn.Linear(inputs, width), torch.nn.Tanh(), torch.nn.Linear(width, outputs))
