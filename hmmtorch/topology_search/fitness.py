"""The errors that choices of candidates make on held-out speech, a generation at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from scipy import sparse
from torch import Tensor

from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.network import compile_network
from hmmtorch.graphs.transitions import Transitions
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import viterbi
from hmmtorch.ops.padding import bounded_batches, padded
from hmmtorch.search.beam import BeamSearch
from hmmtorch.search.decoder import SearchSettings
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.topology_search.score_cache import BYTES_PER_SCORE, ScoreCache
from hmmtorch.topology_search.unit_model import UnitModel, pause_models

Genome = tuple[int, ...]
"""Each unit's choice among its candidates."""
Pool = Mapping[str, Sequence[UnitModel]]
"""Each unit's candidates, trained."""

# A loop of V words has V squared arcs as a `Graph`. Past this, the beam search is faster.
_MOST_WORDS_IN_GRAPH = 160
_SCORED_FRAMES, _GENOMES_AT_ONCE = 16_000, 32
# Keeps the blame finite for units that always occur together.
_RIDGE = 1e-3


class Outcome(NamedTuple):
    """`blame` (U,) shares the errors out among the units. It is comparable only within one batch of genomes."""

    errors: int
    blame: np.ndarray


@dataclass(frozen=True)
class HeldOut:
    """Speech, as features (T, D) with what was said, and candidates that were trained without it."""

    pool: Pool
    features: Sequence[Tensor]
    references: Sequence[Sequence[str]]


class Fitness:
    """Recognises held-out speech with the candidates that genomes choose, and counts the errors.

    Args:
        model: gives the models of the pauses, and the device.
        lexicon: the words of the grammar.
        grammar: what may be said.
        slices: each is the speech that one call hears, in a part for each fold.
        cache_bytes: room for the scores of all candidates. Speech that does not fit is scored at each call, for only
            the candidates in use.

    Attributes:
        tokens: the length of each slice's references.
    """

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        grammar: WordNetwork,
        slices: Sequence[Sequence[HeldOut]],
        cache_bytes: float = 0,
    ) -> None:
        self._lexicon, self._grammar, self._slices, self._room = lexicon, grammar, slices, cache_bytes
        self._pauses, self._device = pause_models(model), model.device
        self._kept: dict[tuple[int, int], ScoreCache] = {}
        self.tokens = [sum(len(said) for part in parts for said in part.references) for parts in slices]
        # What is not in the lexicon gets the last number, which is never recognised.
        self._codes = {word: code for code, word in enumerate(lexicon)}
        places = {unit: place for place, unit in enumerate(slices[0][0].pool)}
        self._spellings = sparse.lil_array((len(lexicon) + 1, len(places)))
        for code, variants in enumerate(lexicon.values()):
            self._spellings[[code], sorted({places[unit] for unit in variants[0].units if unit in places})] = 1
        self._is_unit_loop = len(lexicon) <= _MOST_WORDS_IN_GRAPH and all(
            way.sounds == (word,) for word, variants in lexicon.items() for way in variants
        )

    def __call__(self, genomes: Sequence[Genome], settings: SearchSettings, speech: int = 0) -> list[Outcome]:
        """The outcome of each genome, on the slice whose number is `speech`."""
        parts, heard = self._slices[speech], list[list[list[int]]]()
        genes = np.pad(np.array(genomes), ((0, 0), (0, len(self._pauses))))
        pools = [{**part.pool, **{name: [pause] for name, pause in self._pauses.items()}} for part in parts]
        units = [_units(pools[0], genome) for genome in genes]
        kind = _ByViterbi if self._is_unit_loop else _ByBeam
        groups = [slice(first, first + _GENOMES_AT_ONCE) for first in range(0, len(genomes), _GENOMES_AT_ONCE)]
        searches = [kind(self._grammar, self._lexicon, units[group], settings) for group in groups]
        code = cache(self._code)
        for part, pool in zip(parts, pools, strict=True):
            words: list[list[list[int]]] = [[[] for _ in genomes] for _ in part.features]
            for search, group in zip(searches, groups, strict=True):
                search.weigh([Transitions(_units(pool, row))().detach().to(self._device) for row in genes[group]])
            for utterances, scores, pdfs in self._scored(part, pool, genes):
                for search, group in zip(searches, groups, strict=True):
                    for batch, table, lengths in scores.batches(pdfs[group]):
                        for row, found in enumerate(search(table, lengths)):
                            codes = list(map(code, found))
                            words[utterances[batch[row % len(batch)]]][group.start + row // len(batch)] = codes
            heard += words
        return self._outcomes([list(map(code, said)) for part in parts for said in part.references], heard, genes)

    def _scored(
        self, part: HeldOut, pool: Pool, genes: np.ndarray
    ) -> Iterator[tuple[list[int], ScoreCache, np.ndarray]]:
        """Some utterances at a time, their scores, and each genome's pdfs among those (G, K).

        Scores that are kept are those of all the candidates. Otherwise only the candidates in use are scored.
        """
        in_use = [[models[gene] for gene in np.unique(genes[:, u])] for u, models in enumerate(pool.values())]
        by_unit: dict[bool, Sequence[Sequence[UnitModel]]] = {True: list(pool.values()), False: in_use}
        pdfs = {kept: _pdfs(pool, genes, scored) for kept, scored in by_unit.items()}

        @cache
        def mixtures(kept: bool) -> list[DiagonalMixture]:
            # One mixture of all the units would pad every state to the Gaussians of the largest, which takes gigabytes.
            joined = (DiagonalMixture.concatenate([model.emissions for model in models]) for models in by_unit[kept])
            return [mixture.to(self._device) for mixture in joined]

        sizes = [len(rows) for rows in part.features]
        frame_bytes = BYTES_PER_SCORE * sum(model.state_count for models in pool.values() for model in models)
        for utterances in bounded_batches(sorted(range(len(sizes)), key=sizes.__getitem__), sizes, _SCORED_FRAMES):
            key, needed = (id(part), utterances[0]), frame_bytes * sum(sizes[number] for number in utterances)
            is_kept = key in self._kept or needed <= self._room
            scores = self._kept.get(key) or ScoreCache(mixtures(is_kept), [part.features[n] for n in utterances])
            if is_kept and key not in self._kept:
                self._kept[key], self._room = scores, self._room - needed
            yield utterances, scores, pdfs[is_kept]

    def _outcomes(self, said: list[list[int]], heard: list[list[list[int]]], genes: np.ndarray) -> list[Outcome]:
        """A token of the references involves the units that were said there, and any that some genome heard there.

        Each genome's errors at the tokens are fitted by a term for each unit involved, which gives the blame.
        """
        faults, first = [(0, 0, len(self._codes))], 0
        for reference, by_genome in zip(said, heard, strict=True):
            for genome, words in enumerate(by_genome):
                for kind, i, j, *_ in Levenshtein.editops(reference, words).as_list():
                    faults.append((genome, first + i, len(self._codes) if kind == "delete" else words[j]))
            first += len(reference) + 1
        genome, token, word = np.array(faults)[1:].T
        spoken = np.array([code for reference in said for code in (*reference, len(self._codes))], int)
        places = np.append(np.arange(first), token), np.append(spoken, word)
        named = sparse.csr_array((np.ones(len(places[0])), places), (first, len(self._codes) + 1))
        involved = ((named @ self._spellings.tocsr()) > 0).astype(float)
        errors = sparse.csr_array((np.ones(len(token)), (token, genome)), (first, len(genes)))
        gram = (involved.T @ involved).toarray()
        terms = np.linalg.solve(gram + _RIDGE * np.diag(gram.diagonal() + 1), (involved.T @ errors).toarray())
        return list(map(Outcome, np.bincount(genome, minlength=len(genes)).tolist(), terms.T * gram.diagonal()))

    def _code(self, word: str) -> int:
        return self._codes.get(self._lexicon.find(word) or "", len(self._codes))


class _ByViterbi:
    """Recognises a loop of units with each of several genomes' `units`, as one batch on the scores' device."""

    def __init__(
        self, grammar: WordNetwork, lexicon: Lexicon, units: Sequence[UnitSet], settings: SearchSettings
    ) -> None:
        networks = [compile_network([grammar], lexicon, unit_set) for unit_set in units]
        self._graphs, self._settings = list(map(ModelGraphs, networks)), settings
        self._words, self._begins, self._weighted = [], [], list[Graph]()
        for network in networks:
            count = network.state_count
            words = np.array([network.words[use.word] if use.word >= 0 else "" for use in network.uses], object)
            # State -1 is the padding, and what comes before the first frame.
            self._words.append(np.append(words[network.use[:count]], ""))
            inner = network.arcs.take((network.arcs.src < count) & (network.arcs.dst < count))
            # A step from one state to another begins a word unless an arc inside a unit joins them.
            self._begins.append(np.tile(self._words[-1] != "", (count + 1, 1)))
            self._begins[-1][inner.src, inner.dst] = False

    def weigh(self, log_transitions: Sequence[Tensor]) -> None:
        weights = self._settings.language_weight, self._settings.word_penalty
        self._weighted = [graphs(logs, *weights) for graphs, logs in zip(self._graphs, log_transitions, strict=True)]

    def __call__(self, scores: Tensor, lengths: Tensor) -> Iterator[list[str]]:
        """The words of each row. The rows of one network follow one another."""
        owners = np.arange(len(scores)) * len(self._graphs) // len(scores)
        graph = Graph.batch([self._weighted[owner] for owner in owners])
        for owner, path in zip(owners, viterbi(scores, graph, lengths).states.cpu().numpy(), strict=True):
            yield self._words[owner][path[self._begins[owner][np.append(-1, path[:-1]), path]]].tolist()


class _ByBeam:
    """Like `_ByViterbi`, for any grammar."""

    def __init__(
        self, grammar: WordNetwork, lexicon: Lexicon, units: Sequence[UnitSet], settings: SearchSettings
    ) -> None:
        # `weigh` gives them their transitions.
        self._searches = [BeamSearch(grammar, lexicon, unit_set, torch.empty(0)) for unit_set in units]
        self._settings = settings

    def weigh(self, log_transitions: Sequence[Tensor]) -> None:
        weights = self._settings.language_weight, self._settings.word_penalty
        self._searches = [
            search.weighted(logs, *weights) for search, logs in zip(self._searches, log_transitions, strict=True)
        ]

    def __call__(self, scores: Tensor, lengths: Tensor) -> list[list[str]]:
        tables = [FrameScores.from_table(rows[:length]) for rows, length in zip(scores.cpu(), lengths, strict=True)]
        size, heard = len(tables) // len(self._searches), []
        for number, search in enumerate(self._searches):
            for path in search.best_paths(tables[number * size : (number + 1) * size], self._settings.beam):
                marks = [stretch.mark for stretch in path.stretches] if path else []
                heard.append([mark.text for mark in marks if mark.kind == "word" and mark.text])
        return heard


def _pdfs(pool: Pool, genes: np.ndarray, scored: Sequence[Sequence[UnitModel]]) -> np.ndarray:
    """Each genome's pdfs (G, K), where the states of the `scored` candidates of each unit are numbered in turn."""
    models = list(chain(*scored))
    stops = accumulate(model.state_count for model in models)
    pdfs = {model: range(stop - model.state_count, stop) for model, stop in zip(models, stops, strict=True)}
    rows = [
        [pdf for unit, gene in zip(pool, genome, strict=True) for pdf in pdfs[pool[unit][gene]]] for genome in genes
    ]
    return padded(list(map(torch.tensor, rows)))[0].numpy()


def _units(pool: Pool, genes: np.ndarray) -> UnitSet:
    """The units of the recogniser that takes these candidates."""
    return UnitSet.untied({unit: pool[unit][gene].topology for unit, gene in zip(pool, genes, strict=True)})
