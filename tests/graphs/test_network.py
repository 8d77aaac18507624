import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from small_models import LEXICON, TOPOLOGIES, chain_log_likelihood, random_model

import hmmtorch as ht
from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.graphs import network, unit_graph
from hmmtorch.graphs.grammars import word_loop
from hmmtorch.graphs.units import Split, UnitSet, UnitTrees
from hmmtorch.graphs.weighted import grammar_graph, transcript_graphs
from hmmtorch.text.lexicon import Lexicon


def tied_units(context):
    """The first state of each unit asks about its left neighbour, and the last about its right one."""
    plain = UnitSet.untied(TOPOLOGIES)
    spare, trees = itertools.count(plain.pdf_count), {}
    for unit in "abcd":
        topology, pdfs = plain.hmms[unit]
        first = Split("left", frozenset(["b", "sil"]), pdfs[0], next(spare))
        last = Split("right", frozenset(["c", "d", ""]), pdfs[-1], next(spare))
        trees[unit] = UnitTrees(topology, (first, *pdfs[1:-1], last))
    return UnitSet(plain.topologies, {pause: plain.hmms[pause] for pause in ("sil", "sp")}, trees, context)


def sum_over_readings(units, words, scores):
    """Every choice of pronunciations and pauses, each as a plain chain of HMMs."""
    skip = units.topologies[units.hmms["sp"].topology].matrix[0, -1]
    ends = [((), 0.5), (("sil",), 0.5)]
    pauses = [((), 0.9 * skip), (("sp",), 0.9), (("sil",), 0.1)]
    slots = [ends]
    for word in words:
        slots += [[(variant.units, 1.0) for variant in LEXICON[word]], pauses]
    totals = []
    for reading in itertools.product(*slots, ends):
        names, owners = zip(*((unit, slot) for slot, (part, _) in enumerate(reading) for unit in part), strict=True)
        rows = np.column_stack([range(len(names)), [1] * len(names), owners])
        distinct, which = UnitSequences.of(names, [rows]).hmms(units)
        hmms = [distinct[index] for index in which]
        totals.append(chain_log_likelihood(units, hmms, scores) + sum(math.log(p) for _, p in reading))
    return logsumexp(totals)


@pytest.mark.parametrize("context", ["none", "word", "cross_word"])
def test_a_transcript_graph_sums_every_pronunciation_and_pause(context):
    model = random_model(units=None if context == "none" else tied_units(context))
    transcripts = [["c"], ["ab", "c", "da"], ["c", "c"]]
    scores = torch.randn(3, 20, model.units.pdf_count, generator=torch.Generator().manual_seed(0)).double()
    graphs = transcript_graphs(transcripts, LEXICON, model.units)
    own = scores.gather(2, graphs.pdfs.clamp(min=0)[:, None].expand(-1, 20, -1))
    found = ht.log_likelihood(own, graphs(model.transitions().double()))
    units = model.current_units()
    expected = [sum_over_readings(units, words, rows) for words, rows in zip(transcripts, scores, strict=True)]
    assert found.tolist() == pytest.approx(expected, abs=1e-4)


def test_the_gradient_reaches_the_transitions():
    model = random_model().double()
    graphs = transcript_graphs([["ab", "c"]], LEXICON, model.units, own_columns=False)
    scores = torch.randn(1, 12, model.units.pdf_count, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    transitions = model.transitions().detach().requires_grad_()
    assert torch.autograd.gradcheck(lambda t: ht.log_likelihood(scores, graphs(t)), transitions)


def test_an_unknown_word_or_unit_is_named():
    units = UnitSet.untied(TOPOLOGIES)
    with pytest.raises(ht.InputError, match='"sixtythree" is not in the lexicon'):
        transcript_graphs([["sixtythree"]], LEXICON, units)
    with pytest.raises(ht.InputError, match='"zoo" is pronounced with "z"'):
        transcript_graphs([["zoo"]], Lexicon({"zoo": [("z", "a")]}), units)


def test_a_loop_over_a_word_that_takes_no_time_is_refused():
    with pytest.raises(ht.InputError, match="take no time"):
        grammar_graph(word_loop(["hush"]), Lexicon({"hush": [("sp",)]}), UnitSet.untied(TOPOLOGIES))


@pytest.mark.parametrize(("module", "limit"), [(network, "MAX_ARCS"), (unit_graph, "MAX_NODES")])
def test_a_graph_past_a_limit_is_refused(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 20)
    with pytest.raises(ht.InputError, match="more than 20"):
        grammar_graph(word_loop(LEXICON), LEXICON, UnitSet.untied(TOPOLOGIES))
