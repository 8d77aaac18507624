"""The errors that a choice of candidates makes on held-out speech, from cached scores."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hmmtorch.decoding.beam import BeamSearch
from hmmtorch.decoding.decoder import SearchSettings
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.network import Network, compile_network
from hmmtorch.graphs.units import PAUSES, UnitHmm, UnitSet
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.ops.inference import viterbi
from hmmtorch.topology_search.score_cache import ScoreCache
from hmmtorch.topology_search.unit_model import UnitModel, joined_mixture

Genome = tuple[int, ...]
"""Each unit's choice among its candidates."""
Pool = Mapping[str, Sequence[UnitModel]]
"""Each unit's candidates, trained."""

# A loop of V words has V squared arcs as a `Graph`. Past this, the beam search is faster.
_MOST_WORDS_IN_GRAPH = 160


class Outcome(NamedTuple):
    """`blame` (U,) shares the errors out among the units that were said or heard."""

    errors: int
    blame: np.ndarray


@dataclass(frozen=True)
class HeldOut:
    """Speech, as features (T, D) with what was said, and candidates that were trained without it."""

    pool: Pool
    features: Sequence[Tensor]
    references: Sequence[Sequence[str]]


class Fitness:
    """Recognises each part of `held_out` under `grammar`. Pauses are as in `model`. Safe to call in threads."""

    def __init__(
        self, model: AcousticModel, lexicon: Lexicon, grammar: WordNetwork, held_out: Sequence[HeldOut]
    ) -> None:
        self._lexicon, self._grammar, self._pools = lexicon, grammar, [part.pool for part in held_out]
        self._pauses, self._device = pause_models(model), model.device
        self._first_pdfs: dict[str, np.ndarray] = {}
        count = 0
        for unit, own in self._with_pauses(self._pools[0]).items():
            self._first_pdfs[unit] = count + np.cumsum([0, *(candidate.state_count for candidate in own)])
            count = self._first_pdfs[unit][-1]
        assert isinstance(model.emissions, DiagonalMixture)
        self._caches = []
        for part in held_out:
            everyone = (candidate for own in self._with_pauses(part.pool).values() for candidate in own)
            self._caches.append(ScoreCache(joined_mixture(everyone, model.emissions), part.features))

        # What is not in the lexicon gets the last number, which is never recognised.
        self._codes = {word: code for code, word in enumerate(lexicon)}
        self._references = [[list(map(self._code, said)) for said in part.references] for part in held_out]
        self.words = sum(len(said) for part in self._references for said in part)
        places = {unit: place for place, unit in enumerate(self._pools[0])}
        spellings = [[places[unit] for unit in variants[0].units if unit in places] for variants in lexicon.values()]
        self._shares = np.array([(code, u, 1 / len(own)) for code, own in enumerate(spellings) for u in own]).T
        self._is_unit_loop = len(lexicon) <= _MOST_WORDS_IN_GRAPH and all(
            [variant.units for variant in variants] == [(word,)] for word, variants in lexicon.items()
        )

    def __call__(self, genome: Genome, settings: SearchSettings) -> Outcome:
        chosen = [{u: own[gene] for (u, own), gene in zip(pool.items(), genome, strict=True)} for pool in self._pools]
        units = _untied({**chosen[0], **self._pauses})
        genes = zip(self._first_pdfs.values(), [*genome, *[0] * len(self._pauses)], strict=True)
        pdfs = np.concatenate([np.arange(first[gene], first[gene + 1]) for first, gene in genes])
        network = compile_network([self._grammar], self._lexicon, units)
        recognizer = self._by_viterbi(network, settings) if self._is_unit_loop else self._by_beam(network, settings)

        # Two entries for each error: what was said and what was heard, or the one that there is twice.
        faults: list[int] = []
        for models, cache, references in zip(chosen, self._caches, self._references, strict=True):
            matrices = [model.topology.matrix for model in (*models.values(), *self._pauses.values())]
            recognize = recognizer(torch.from_numpy(np.log(np.concatenate([m[m > 0] for m in matrices]))))
            heard: list[list[int]] = [[] for _ in references]
            for numbers, scores, lengths in cache.batches(pdfs):
                for number, words in zip(numbers, recognize(scores, lengths), strict=True):
                    heard[number] = words
            for said, words in zip(references, heard, strict=True):
                for kind, i, j, *_ in Levenshtein.editops(said, words).as_list():
                    faults += words[j] if kind == "insert" else said[i], said[i] if kind == "delete" else words[j]
        by_word = np.bincount(np.array(faults, int), minlength=len(self._codes) + 1) / 2
        codes, places = self._shares[:2].astype(int)
        return Outcome(len(faults) // 2, np.bincount(places, by_word[codes] * self._shares[2], len(genome)))

    def _by_viterbi(self, network: Network, settings: SearchSettings) -> "_Recognizer":
        graphs, count = ModelGraphs(network), network.state_count
        codes = np.array([self._code(network.words[use.word]) if use.word >= 0 else -1 for use in network.uses])
        # State -1 is the padding, and what comes before the first frame.
        codes = np.append(codes[network.use[:count]], -1)
        inner = network.arcs.take((network.arcs.src < count) & (network.arcs.dst < count))
        begins = np.tile(codes >= 0, (count + 1, 1))
        begins[inner.src, inner.dst] = False

        def with_transitions(log_transitions: Tensor) -> "_Recognize":
            graph = graphs(log_transitions.float().to(self._device), settings.language_weight, settings.word_penalty)

            def recognize(scores: Tensor, lengths: Tensor) -> list[list[int]]:
                states = viterbi(scores, graph, lengths).states.cpu().numpy()
                starts = begins[np.insert(states[:, :-1], 0, -1, axis=1), states]
                return [codes[path[own]].tolist() for path, own in zip(states, starts, strict=True)]

            return recognize

        return with_transitions

    def _by_beam(self, network: Network, settings: SearchSettings) -> "_Recognizer":
        unweighted = BeamSearch(network)

        def with_transitions(log_transitions: Tensor) -> "_Recognize":
            search = unweighted.weighted(log_transitions, settings.language_weight, settings.word_penalty)

            def words(scores: Tensor) -> list[int]:
                paths = search.best_paths(FrameScores.from_table(scores), settings.beam)
                marks = [stretch.mark for path in paths for stretch in path.stretches]
                return [self._code(mark.text) for mark in marks if mark.kind == "word" and mark.text]

            return lambda scores, lengths: [
                words(rows[:length]) for rows, length in zip(scores.cpu(), lengths, strict=True)
            ]

        return with_transitions

    def _code(self, word: str) -> int:
        return self._codes.get(self._lexicon.find(word) or "", len(self._codes))

    def _with_pauses(self, pool: Pool) -> Pool:
        return {**pool, **{name: [model] for name, model in self._pauses.items()}}


_Recognize = Callable[[Tensor, Tensor], list[list[int]]]
_Recognizer = Callable[[Tensor], _Recognize]


def pause_models(model: AcousticModel) -> dict[str, UnitModel]:
    """`sil` and `sp` as they stand in a model with diagonal Gaussians."""
    units, mixture = model.current_units(), model.emissions
    assert isinstance(mixture, DiagonalMixture)
    weights, means, variances = (
        part.detach().cpu().numpy() for part in (mixture.weights, mixture.means, mixture.variances)
    )
    hmms = {
        name: (units.topologies[hmm.topology], list(hmm.pdfs)) for name, hmm in units.hmms.items() if name in PAUSES
    }
    return {
        name: UnitModel(topology, weights[pdfs], means[pdfs], variances[pdfs], np.ones(len(pdfs)))
        for name, (topology, pdfs) in hmms.items()
    }


def _untied(models: Mapping[str, UnitModel]) -> UnitSet:
    stops = np.cumsum([model.state_count for model in models.values()]).tolist()
    pdfs = (tuple(range(start, stop)) for start, stop in zip([0, *stops], stops, strict=False))
    hmms = {unit: UnitHmm(index, own) for index, (unit, own) in enumerate(zip(models, pdfs, strict=True))}
    return UnitSet([model.topology for model in models.values()], hmms)
