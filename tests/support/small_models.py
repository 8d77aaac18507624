"""Small random acoustic models and grammars, whose every path can be enumerated."""

import itertools

import numpy as np
import torch

import hmmtorch as ht
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.formats.model_folder import under_prefix
from hmmtorch.graphs import topology
from hmmtorch.graphs.network import compile_network
from hmmtorch.graphs.units import Split, UnitSet, UnitTrees
from hmmtorch.graphs.weighted import ArcWeights
from hmmtorch.models.acoustic import AcousticModel, build_front_end
from hmmtorch.text.lexicon import Lexicon

LEXICON = Lexicon({"ab": [("a", "b")], "c": [("c",), ("b", "a")], "da": [("d", "a")]})
TOPOLOGIES = {
    "a": topology.left_to_right(2),
    "b": topology.bakis(3),
    "c": topology.parallel_paths(3),
    "d": topology.ergodic(2),
    "sil": topology.silence(),
    "sp": topology.short_pause(),
}


def random_model(seed=0, units=None, components=2, spread=1.0):
    """Over 3 features."""
    generator = torch.Generator().manual_seed(seed)
    units = units or UnitSet.untied(TOPOLOGIES)
    shape = units.pdf_count, components, 3
    means, variances = spread * torch.randn(shape, generator=generator), 0.5 + torch.rand(shape, generator=generator)
    front_end = build_front_end({"sample_rate": 8000, "cepstra": 2, "c0": True, "energy": False, "deltas": 0})
    model = AcousticModel(front_end, units, DiagonalMixture(torch.ones(shape[:2]), means, variances, 1e-3))
    with torch.no_grad():
        model.transitions.logits += torch.rand(len(model.transitions.logits), generator=generator)
    return model


def em_update(model, statistics):
    model.emissions.update(under_prefix("emissions", statistics))
    model.transitions.update(statistics["transitions"])


def sentences(words, longest):
    return [list(s) for count in range(1, longest + 1) for s in itertools.product(words, repeat=count)]


def chain_log_likelihood(units, hmms, scores):
    """The forward probability of HMMs joined end to end, from their matrices alone. None of them may be skipped."""
    matrices = [units.topologies[hmm.topology].matrix for hmm in hmms]
    pdfs = [pdf for hmm in hmms for pdf in hmm.pdfs]
    edges = np.cumsum([0, *(len(hmm.pdfs) for hmm in hmms)])
    joined = np.zeros((len(pdfs), len(pdfs)))
    for index, matrix in enumerate(matrices):
        own = slice(edges[index], edges[index + 1])
        joined[own, own] = matrix[1:-1, 1:-1]
        if index + 1 < len(hmms):
            joined[own, edges[index + 1] : edges[index + 2]] = np.outer(matrix[1:-1, -1], matrices[index + 1][0, 1:-1])
    likelihoods = scores.double().exp().numpy()[:, pdfs]
    forward = np.pad(matrices[0][0, 1:-1], (0, len(pdfs) - edges[1])) * likelihoods[0]
    for row in likelihoods[1:]:
        forward = forward @ joined * row
    with np.errstate(divide="ignore"):
        return np.log(forward[edges[-2] :] @ matrices[-1][1:-1, -1])


def random_scores(model, frames, seed):
    return 3 * torch.randn(frames, model.units.pdf_count, generator=torch.Generator().manual_seed(seed))


def units_in_context(context, pauses=("sil", "sp")):
    """Every state's pdf depends on both neighbours and on the unit's place in its word."""
    plain = UnitSet.untied({name: own for name, own in TOPOLOGIES.items() if len(name) == 1 or name in pauses})
    pdfs = itertools.count(plain.pdf_count)
    questions = [("left", {"a", "sil"}), ("right", {"b", "d", ""}), ("position", {"initial", "alone"}), ("left", {"d"})]

    def tree(depth=0):
        if depth == len(questions):
            return next(pdfs)
        return Split(questions[depth][0], frozenset(questions[depth][1]), tree(depth + 1), tree(depth + 1))

    trees = {unit: UnitTrees(hmm.topology, tuple(tree() for _ in hmm.pdfs)) for unit, hmm in plain.hmms.items()}
    speech = {unit: trees[unit] for unit in "abcd"}
    return UnitSet(plain.topologies, {pause: plain.hmms[pause] for pause in pauses}, speech, context)


def best_path_score(model, lexicon, grammar, scores, *settings):
    """By `viterbi`. Where several ways lead from the start to a state, or from it to the end, the best one counts."""
    network = compile_network([grammar], lexicon, model.units).without_nulls()
    weights = ArcWeights(network.arcs)(model.transitions().detach().double(), *settings)
    src, dst, count = torch.tensor(network.arcs.src), torch.tensor(network.arcs.dst), network.state_count
    inner, first, last = (src < count) & (dst < count), (src >= count) & (dst < count), (src < count) & (dst >= count)
    never = weights.new_full((count,), -torch.inf)
    init = never.scatter_reduce(0, dst[first], weights[first], "amax")
    final = never.scatter_reduce(0, src[last], weights[last], "amax")
    graph = ht.Graph.from_arcs(src[inner], dst[inner], weights[inner], init, final, torch.tensor(network.pdf))
    return ht.viterbi(scores[None].double(), graph).score.item()
