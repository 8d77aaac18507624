"""Training data whose features are drawn from a known model, in place of a recording's."""

from pathlib import Path

import numpy as np
import torch
from small_models import LEXICON

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.features.cache import Example, write_features
from hmmtorch.formats.audio import AudioSource
from hmmtorch.training.data import SpeechDataModule


def sampled_examples(model, folder, count=30, seed=0, words=tuple(LEXICON), change=lambda rows: rows):
    random, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    units, examples = model.current_units(), []
    for index in range(count):
        said = tuple(random.choice(words, random.integers(1, 4)).tolist())
        pdfs = []
        for unit in ["sil", *(unit for word in said for unit in LEXICON[word][0].units), "sil"]:
            topology, states = units.hmms[unit]
            matrix, state = units.topologies[topology].matrix, 0
            while (state := random.choice(len(matrix), p=matrix[state])) <= len(states):
                pdfs.append(states[state - 1])
        rows = change(model.emissions.sample(torch.tensor(pdfs), generator))
        examples.append(stored_example(Path(folder) / f"{seed}-{index}", said, rows, f"speaker{index % 3}"))
    return examples


def stored_example(path, words, rows, speaker="speaker0"):
    write_features(path, rows)
    return Example(Utterance(path.name, AudioSource(path), words, speaker, path.name), None, str(path), *rows.shape)


class SampledData(SpeechDataModule):
    def __init__(self, examples, batch_seconds=200):
        super().__init__(Corpus("sampled", [e.utterance for e in examples], [], [], LEXICON, 8000), batch_seconds)
        self.sampled = examples

    def examples(self, name="train"):
        return self.sampled if name == "train" else []
