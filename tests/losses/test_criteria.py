import math

import pytest
import torch
from small_models import LEXICON, random_model

import hmmtorch as ht
from hmmtorch.graphs.grammars import one_of, word_loop
from hmmtorch.graphs.weighted import grammar_graph, transcript_graphs
from hmmtorch.losses.criteria import mce_loss, mmi_loss

MODEL = random_model().double()
WORDS = list(LEXICON)
LENGTHS = torch.tensor([14, 9, 1])
SCORES = torch.randn(3, 14, MODEL.units.pdf_count, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def graphs(*words):
    return transcript_graphs([[word] for word in words], LEXICON, MODEL.units)


def every_word(row):
    """The log-likelihood of one utterance under each word."""
    graph = transcript_graphs([[word] for word in WORDS], LEXICON, MODEL.units, own_columns=False)(MODEL.transitions())
    return ht.log_likelihood(SCORES[row, : LENGTHS[row]].expand(3, -1, -1), graph).detach()


def mmi(scores):
    grammar = grammar_graph(one_of([word] for word in WORDS), LEXICON, MODEL.units)(MODEL.transitions())
    truth = graphs("ab", "c", "da")
    return mmi_loss(scores, truth(MODEL.transitions()), grammar, LENGTHS, pdfs=truth.pdfs)


def mce(scores):
    rivals, counted = [graphs("c", "ab", "ab"), graphs("da", "da", "c")], torch.tensor([[1, 1], [1, 0], [1, 1]]).bool()
    return mce_loss(scores, graphs("ab", "c", "da"), rivals, counted, MODEL.transitions(), LENGTHS, 3.0, 2.0)


def test_mmi_is_the_negative_log_posterior_of_the_truth():
    expected = [*(-every_word(row).log_softmax(0)[row].item() for row in (0, 1)), math.inf]
    assert mmi(SCORES).tolist() == pytest.approx(expected, abs=1e-5)


def test_mce_is_a_sigmoid_of_the_rivals_lead_per_frame():
    first, second = (every_word(0) / 14).tolist(), (every_word(1) / 9).tolist()
    leads = math.log((math.exp(2 * first[1]) + math.exp(2 * first[2])) / 2) / 2 - first[0], second[0] - second[1]
    assert mce(SCORES).tolist() == pytest.approx(
        [*(1 / (1 + math.exp(-3 * lead)) for lead in leads), math.inf], abs=1e-6
    )


@pytest.mark.parametrize("loss", [mmi, mce])
def test_gradients_match_finite_differences(loss):
    scores = SCORES.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda scores: loss(scores)[:2], scores, fast_mode=True)
    assert not torch.autograd.grad(loss(scores).sum(), scores)[0][2].any()


@pytest.mark.parametrize("boost", [0.0, 0.5])
def test_mmi_is_never_negative_whatever_the_word_penalty(boost):
    """Scores that make the transcript certain leave nothing to lose, however much each of its words is charged."""
    truth, transitions = transcript_graphs([["da", "da"]], LEXICON, MODEL.units, own_columns=False), MODEL.transitions()
    path = ht.viterbi(SCORES[:1], truth(transitions)).states
    scores = 1000 * torch.nn.functional.one_hot(truth(transitions).pdf[path], SCORES.shape[2]).double()
    grammar = grammar_graph(word_loop(WORDS), LEXICON, MODEL.units)(transitions, 1.0, -3.0)
    assert mmi_loss(scores, truth(transitions, 1.0, -3.0), grammar, LENGTHS[:1], boost).item() == pytest.approx(
        0, abs=1e-4
    )


def test_a_frame_rate_that_is_too_low_for_the_texts_is_warned_of():
    lang = ht.Lang(LEXICON)
    with pytest.warns(UserWarning, match="too few frames for their texts"):
        losses = ht.MMILoss(lang, ["ab da"])(torch.zeros(2, 2, lang.pdf_count), None, ["ab da", "da ab"])
    assert losses.tolist() == [0, 0]
