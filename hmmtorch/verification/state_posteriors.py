"""Word posteriors from a pruned sum over state paths, which stored evidence of kind `posterior` was fitted on.

A lattice's posteriors count one path for each word and pair of boundaries. They are the better confidences, but a
fusion that was fitted on these would misread them.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from hmmtorch.graphs.network import Network, compile_network
from hmmtorch.graphs.weighted import ArcWeights
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.results import Recognition, least_confidence
from hmmtorch.search.frame_scores import CHUNK_FRAMES, FrameScores
from hmmtorch.verification import posterior_kernels as kernels

_TRELLIS_ENTRIES = 1 << 22


class StatePosteriors:
    """For an engine whose grammar is compiled."""

    def __init__(self, engine: HmmEngine) -> None:
        network = compile_network([engine.word_network()], engine.lexicon, engine.model.units)
        network = network.without_nulls(only_where_smaller=True)
        self._engine, self._numbers = engine, {word: number for number, word in enumerate(network.words)}
        words = np.array([self._numbers[network.words[use.word]] if use.word >= 0 else -1 for use in network.uses])
        self._layout, order = _levelled(network, words[network.use[: network.state_count]])
        self._arc_weights = ArcWeights(network.arcs.take(order))
        for mark in network.marks:
            if mark.kind == "word":
                self._numbers.setdefault(mark.text, self._numbers[mark.word])

    def set_confidences(self, observations: Sequence[Tensor], results: Sequence[Recognition]) -> None:
        """Each word of each best hypothesis gets its highest posterior at any of its frames."""
        model, settings = self._engine.model, self._engine.settings
        scale, shift, transitions = settings.posterior_scale, model.frame_shift, model.transitions()
        weights = scale * settings.language_weight, scale * settings.word_penalty
        probabilities = self._arc_weights(transitions.detach().cpu().double(), *weights).clamp(max=100).exp().numpy()
        for scores, result in zip(self._engine.scores(observations), results, strict=True):
            spans = [slice(round(word.start / shift), round(word.end / shift)) for word in result.words]
            expected = np.full(scores.frame_count + 1, -1, np.int32)
            for word, span in zip(result.words, spans, strict=True):
                expected[span] = self._numbers[word.text]
            if spans:
                shares = self._shares(scores, expected, probabilities)
                for word, span in zip(result.words, spans, strict=True):
                    word.confidence = float(shares[span].max(initial=0))
                result.confidence = least_confidence(result.words)

    def _shares(self, scores: FrameScores, expected: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """At each frame, the posterior of the word that is `expected` there."""
        layout, scale, nodes = self._layout, self._engine.settings.posterior_scale, len(self._layout.level)
        room = min(_TRELLIS_ENTRIES, nodes * scores.frame_count) + 3 * nodes
        trellis = kernels.Trellis(
            node=np.empty(room, np.uint32),
            forward=np.empty(room),
            likelihood=np.empty(room),
            bounds=np.zeros(2 * CHUNK_FRAMES + 6, np.int64),
            value=np.zeros(nodes),
            backward=np.zeros(nodes),
            queue=np.empty(nodes, np.uint32),
            queued=np.zeros(len(layout.level_start), np.int64),
        )
        level, shares, before = layout.level[layout.start], np.zeros(len(expected)), 0
        trellis.value[layout.start], trellis.queue[layout.level_start[level]], trellis.queued[level] = (
            1,
            layout.start,
            1,
        )
        for count, blocks, gaussians in scores.chunks():
            finish, step = before + count == scores.frame_count, 0
            while step < count + finish:
                first = step
                step = kernels.forward_frames(
                    layout, probabilities, gaussians, blocks, trellis, scale, first, count, finish
                )
                rows, here = step - first, slice(before + first, None)
                kernels.backward_frames(
                    layout, probabilities, trellis, rows, step > count, expected[here], shares[here]
                )
                last = slice(*trellis.bounds[2 * rows + 1 : 2 * rows + 3])
                alive = trellis.bounds[2] = last.stop - last.start
                trellis.node[:alive], trellis.forward[:alive] = trellis.node[last], trellis.forward[last]
            before += count
        return shares.clip(0, 1)


def _levelled(network: Network, state_words: np.ndarray) -> tuple[kernels.Layout, np.ndarray]:
    """The kernels' layout, and the order in which it has the network's arcs."""
    level = network.null_levels() + (np.arange(len(network.owner)) >= network.state_count)
    order = np.argsort(level, kind="stable")
    number = np.argsort(order)
    arcs = np.argsort(number[network.arcs.src], kind="stable")
    layout = kernels.Layout(
        first=np.searchsorted(number[network.arcs.src[arcs]], np.arange(len(order) + 1)).astype(np.uint32),
        target=number[network.arcs.dst[arcs]].astype(np.uint32),
        pdf=network.pdf.astype(np.uint32),
        word=state_words.astype(np.int32),
        level=level[order].astype(np.uint32),
        level_start=np.searchsorted(level[order], np.arange(level.max() + 1)).astype(np.uint32),
        start=int(number[network.starts[0]]),
        end=int(number[network.ends[0]]),
    )
    return layout, arcs
