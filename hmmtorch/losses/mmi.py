"""`MMILoss`: lattice-free maximum mutual information, on the scores of any network."""

import random
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.graphs.ctc import CtcUnits
from hmmtorch.graphs.lang import Lang, checked_texts
from hmmtorch.graphs.network import Arcs, Network, join_units
from hmmtorch.graphs.unit_graph import UnitGraph
from hmmtorch.graphs.unit_ngram import PAUSE, Choices, UnitNgram, all_symbols
from hmmtorch.graphs.units import MEDIAL, PAUSES, SILENCE, UnitHmm, placed
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.losses.criteria import mmi_loss
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import Lengths
from hmmtorch.settings import check_range

# For counting the n-grams: the odds of silence at an end of an utterance, and after a word whose own are not known.
_EDGE_PAUSE, _INNER_PAUSE = 0.9, 0.15
# A CTC model may emit its delimiter before the first word and after the last, or not.
_EDGE_DELIMITER = 0.5
_MOST_KEPT_ARCS = 30_000_000
_TOO_FEW_FRAMES = (
    "MMILoss: most utterances of the first batch have too few frames for their texts, so nothing is learned from them. "
    "Give the network a higher frame rate, or the Lang a topology with fewer states."
)


class MMILoss(nn.Module):
    """Minus the log posterior of each transcript, among all sequences of units that an n-gram model of them allows.

    The denominator is built once and shared by every batch. A transcript's paths are among its own, with the same
    weights, so the loss is never negative. Any text in the lexicon's words has a finite loss, heard before or not.

    Args:
        lang: gives the units of the words.
        texts: the training transcripts, from which the n-grams are counted.
        order: of the n-grams. By default it is 3, or 2 for more than 58 units.
        boost: a margin that competing paths get for each frame in a wrong state.
        zero_infinity: an utterance that is too short for its text gets a loss of 0, and not infinity. Either way it
            has no gradient. A loss of 0 for most of the first batch comes with a warning.
    """

    def __init__(
        self,
        lang: Lang,
        texts: Iterable[str | Sequence[str]],
        *,
        order: int | None = None,
        boost: float = 0.0,
        zero_infinity: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(lang, Lang):
            raise InputError(f"MMILoss takes a Lang, not a {type(lang).__name__}. Make one with Lang(lexicon).")
        self.lang, self.boost, self.zero_infinity = lang, check_range("boost", boost), zero_infinity
        units, self._is_ctc = lang.units, isinstance(lang.units, CtcUnits)
        self._positions = not self._is_ctc and (units.asks_position or units.context == "word")
        # To the n-grams, CTC's delimiter is one more token.
        if isinstance(units, CtcUnits):
            units = CtcUnits.of(units.tokens, units.blank, None)
        self._units, self._has_pause = units, SILENCE in units.hmms
        symbols = [*([PAUSE] if self._has_pause else []), *all_symbols(units.speech_units, self._positions)]
        order = order if order is None else check_range("order", order, 1, 10, whole=True)
        # Of a great many texts only the first are counted, so they are mixed.
        known = sorted(checked_texts(texts))
        transcripts = map(self._choices, random.Random(0).sample(known, len(known)))
        self._ngram = UnitNgram(units, symbols, transcripts, order, inner_pauses=not self._is_ctc)
        self._hmms: dict[UnitHmm, int] = {}
        self._kept: dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._kept_arcs, self._warns = 0, zero_infinity
        whole = self._network([self._arrays(self._ngram.whole_graph())])
        self._denominator = ModelGraphs(_successors_side_by_side(whole))
        self._fixed: Graph | None = None

    def forward(self, scores: Tensor, lengths: Lengths, texts: Sequence[str | Sequence[str]]) -> Tensor:
        """The loss of each utterance, (B,).

        Args:
            scores: (B, T, `lang.pdf_count`), in the log domain.
            lengths: (B,), the frames of each utterance. None takes them all.
            texts: a transcript for each.
        """
        transcripts = self.lang.checked_batch(scores, texts)
        if not transcripts:
            return scores.sum((1, 2))
        losses = mmi_loss(scores, self.numerators(transcripts, scores), self.denominator(scores), lengths, self.boost)
        # Only the first batch is looked at, since that makes the host wait for a GPU.
        if self._warns and 2 * losses.isposinf().sum() > len(losses):
            warnings.warn(_TOO_FEW_FRAMES, InputWarning, stacklevel=2)
        self._warns = False
        # Only rounding can make a loss negative.
        return (losses.where(~losses.isposinf(), 0) if self.zero_infinity else losses).clamp(min=0)

    def denominator(self, like: Tensor | None = None) -> Graph:
        """The graph of all sequences of units, on the device of `like`."""
        transitions = self._transitions(like)
        if self._units.weighted:
            return self._denominator(transitions)
        fixed = self._fixed
        if fixed is None or (fixed.device, fixed.log_weight.dtype) != (transitions.device, transitions.dtype):
            with torch.inference_mode(False):
                fixed = self._fixed = self._denominator(transitions.clone())
        return fixed

    def numerators(self, texts: Sequence[str | Sequence[str]], like: Tensor | None = None) -> Graph:
        """For each text, the paths of the denominator that say it."""
        return ModelGraphs(self._network(list(map(self._transcript, checked_texts(texts)))))(self._transitions(like))

    def _transitions(self, like: Tensor | None) -> Tensor:
        if like is None:
            return self.lang.transitions()
        return self.lang.transitions().to(like.device, torch.promote_types(like.dtype, torch.float32))

    def _choices(self, words: tuple[str, ...]) -> Choices:
        def pause(odds: float) -> Choices:
            return [[([PAUSE], odds), ([], 1 - odds)]] if self._has_pause else []

        if self._is_ctc:
            edge = [[([(unit, MEDIAL)], _EDGE_DELIMITER), ([], 1 - _EDGE_DELIMITER)] for unit in self.lang.delimiters]
            return [*pause(_EDGE_PAUSE), *edge, [([(unit, MEDIAL) for unit in self.lang.tokens_of(words)], 1.0)], *edge]
        choices = [*pause(_EDGE_PAUSE)]
        for index, word in enumerate(words, 1):
            ways, said = self.lang.pronunciations(word), []
            for way in ways:
                units = list(placed(way))[: len(way.sounds)]
                symbols = [
                    PAUSE if unit in PAUSES else (unit, place if self._positions else MEDIAL) for unit, place in units
                ]
                said.append((symbols, way.probability))
            choices += [said, *pause(_EDGE_PAUSE if index == len(words) else ways[0].pause or _INNER_PAUSE)]
        return choices

    def _transcript(self, words: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        arrays = self._kept.get(words) or self._arrays(self._ngram.transcript_graph(self._choices(words)))
        if words not in self._kept and self._kept_arcs < _MOST_KEPT_ARCS:
            self._kept[words], self._kept_arcs = arrays, self._kept_arcs + len(arrays[1])
        return arrays

    def _arrays(self, graph: UnitGraph) -> tuple[np.ndarray, np.ndarray]:
        """Each node's HMM or -1, and the arcs."""
        hmm = [self._hmms.setdefault(node.hmm, len(self._hmms)) if node.hmm else -1 for node in graph.nodes]
        return np.array(hmm, np.int32), graph.table().astype(np.float32)

    def _network(self, graphs: list[tuple[np.ndarray, np.ndarray]]) -> Network:
        starts = np.cumsum([0, *(len(hmm) for hmm, _ in graphs)])[:-1]
        hmm = np.concatenate([hmm for hmm, _ in graphs]).astype(np.int64)
        tables = [arcs + np.array([start, start, 0, 0, 0, 0]) for (_, arcs), start in zip(graphs, starts, strict=True)]
        arcs = Arcs.from_table(np.concatenate(tables))
        return join_units(self._units, list(self._hmms), hmm, arcs, np.full(len(hmm), -1), [], starts)


def _successors_side_by_side(network: Network) -> Network:
    """The same single graph, numbered so that the CPU's kernel reaches sixteen of a state's successors at a time."""
    arcs, states = network.arcs, network.state_count
    first_source = np.full(len(network.owner), len(network.owner))
    np.minimum.at(first_source, arcs.dst[arcs.src != arcs.dst], arcs.src[arcs.src != arcs.dst])
    order = np.lexsort((first_source[:states], network.position))
    number = np.concatenate([np.argsort(order), np.arange(states, len(network.owner))])
    arcs = arcs._replace(src=number[arcs.src], dst=number[arcs.dst])
    return replace(network, arcs=arcs.take(np.lexsort((arcs.dst, arcs.src))), pdf=network.pdf[order])
