"""A word's references: its examples, their average, or its phones' averages joined through a dictionary.

Both averages are found alike. Warp each example onto its reference, move every reference frame to the mean of the
frames that were matched with it, and repeat.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.dtw import dtw
from hmmtorch.templates.config import TemplateConfig
from hmmtorch.templates.matching import FrameBatch
from hmmtorch.text.lexicon import Lexicon

ITERATIONS = 5
_BATCH = 64


@dataclass(frozen=True)
class Pronouncer:
    """The words' pronunciations, and the arguments with which `pronounce` gives further ones, if it can."""

    lexicon: Lexicon = field(default_factory=Lexicon)
    settings: dict[str, Any] = field(default_factory=dict)

    def with_word(self, label: str, dictionary: Lexicon | None = None) -> "Pronouncer":
        """A copy that also has this word or phrase. It is pronounced by `dictionary`, or else from its spelling."""
        if label in self.lexicon:
            return self
        parts = [self._variants(word, dictionary or Lexicon()) for word in label.split()]
        variants = parts[0] if len(parts) == 1 else [[unit for part in parts for unit in part[0].units]]
        return replace(self, lexicon=self.lexicon.merged(Lexicon({label: variants})))

    def _variants(self, word: str, dictionary: Lexicon) -> tuple[Any, ...]:
        for lexicon in self.lexicon, dictionary:
            if entry := lexicon.find(word):
                return lexicon[entry]
        if self.settings:
            from hmmtorch.text.spelling import pronounce

            if variants := pronounce([word], **self.settings).get(word):
                return variants
        raise InputError(f'"{word}": has no pronunciation. Add it to data.lexicon, or use templates of whole words.')


def build_references(
    examples: list[Tensor], labels: list[str], lexicon: Lexicon, config: TemplateConfig
) -> tuple[list[Tensor], list[str]]:
    """References (T, D + 1) and the word of each, from examples (T, D + 1) whose last column is log level.

    An example is taken to be its word's first pronunciation. Any pronunciation whose phones were heard is a reference.
    """
    if config.units == "examples":
        return examples, labels
    metric = "cosine" if config.metric == "chord" else config.metric
    if config.units == "words":
        averages = average_units(examples, [[label] for label in labels], metric)
        return list(averages.values()), list(averages)
    phones = average_units(examples, [lexicon[label][0].units for label in labels], metric)
    said = [
        (word, way.units) for word in lexicon for way in lexicon[word] if way.units and phones.keys() >= {*way.units}
    ]
    return [torch.cat([phones[unit] for unit in units]) for _, units in said], [word for word, _ in said]


def average_units(examples: Sequence[Tensor], spellings: Sequence[Sequence[str]], metric: str) -> dict[str, Tensor]:
    """One template for each unit, from examples (T, D + 1) and the units that each is made of, in order.

    The start is an even cut of each example, which also fixes each template's length, so no labelled times are needed.
    """
    shares: dict[str, list[float]] = {}
    for example, spelling in zip(examples, spellings, strict=True):
        for unit in spelling:
            shares.setdefault(unit, []).append(len(example) / len(spelling))
    sizes = [max(1, round(sum(frames) / len(frames))) for frames in shares.values()]
    rows = dict(zip(shares, torch.arange(sum(sizes), device=examples[0].device).split(sizes), strict=True))
    batches = []
    for start in range(0, len(examples), _BATCH):
        joined = [torch.cat([rows[unit] for unit in spelling]) for spelling in spellings[start : start + _BATCH]]
        batches.append((FrameBatch.of(examples[start : start + _BATCH]), FrameBatch.of(joined)))
    table = examples[0].new_zeros((sum(sizes), examples[0].shape[1]))
    for iteration in range(ITERATIONS + 1):
        sums, counts = torch.zeros_like(table), table.new_zeros(len(table))
        for batch, references in batches:
            match = _warped(batch, references, table, metric) if iteration else _stretched(batch, references)
            frames, matched_rows, weights = (tensor.flatten(0, 1) for tensor in match)
            sums.index_add_(0, matched_rows, frames * weights[:, None])
            counts.index_add_(0, matched_rows, weights)
        table = sums / counts[:, None]
    return {unit: table[rows[unit]] for unit in rows}


def _stretched(batch: FrameBatch, references: FrameBatch) -> tuple[Tensor, Tensor, Tensor]:
    """Frames (B, L, D), the table rows that they are matched with (B, L), and 1 or 0 for real or padding."""
    steps = torch.arange(references.frames.shape[1], device=batch.frames.device)
    positions = (steps + 0.5) * (batch.lengths / references.lengths)[:, None] - 0.5
    return batch.at(positions), references.frames, (steps < references.lengths[:, None]).to(batch.frames.dtype)


def _warped(batch: FrameBatch, references: FrameBatch, table: Tensor, metric: str) -> tuple[Tensor, Tensor, Tensor]:
    # The default pattern joins any two lengths and skips no frame, so every row of the table is matched.
    x, y = batch.frames[..., :-1], table[references.frames, :-1]
    path = dtw(x, y, batch.lengths, references.lengths, metric=metric, return_path=True).path
    assert path is not None
    items = torch.arange(len(path), device=path.device)[:, None]
    real = (path[..., 0] >= 0).to(table.dtype)
    return batch.frames[items, path[..., 0]], references.frames[items, path[..., 1]], real
