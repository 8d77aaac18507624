import math
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from small_models import LEXICON, random_model, random_scores

from hmmtorch.graphs.backoff import ngram_network
from hmmtorch.graphs.grammars import count_bigram
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.search.decoder import Decoder, SearchSettings
from hmmtorch.search.frame_scores import FrameScores

BIGRAM = LanguageModel.from_ngrams(count_bigram([["ab", "c"], ["c", "c", "da"], ["ab"]], list(LEXICON)))
SETTINGS = SearchSettings(2.0, -1.0, math.inf, 0.7)
either_grammar = pytest.mark.parametrize("grammar", [BIGRAM, ngram_network(BIGRAM)], ids=["tree", "compiled"])


def decoded(grammar, settings=SETTINGS, frames=12):
    model = random_model(4)
    scores = FrameScores.from_table(random_scores(model, frames, 1))
    return Decoder(model.lang(LEXICON), grammar, 0.01).decode([scores], settings, lattices=True)[0]


def all_paths(lattice, node=0):
    onward = np.flatnonzero(lattice.src == node)
    return [[arc, *rest] for arc in onward for rest in all_paths(lattice, lattice.dst[arc])] if len(onward) else [[]]


def word_of(lattice, arc):
    mark = lattice.marks[lattice.mark[lattice.dst[arc]]]
    return mark.text if mark.kind == "word" else ""


@either_grammar
def test_confidences_and_grammar_scores_are_those_of_all_paths_enumerated(grammar):
    result = decoded(grammar)
    lattice, paths = result.lattice, all_paths(result.lattice)
    weights = np.exp([0.7 * lattice.score[path].sum() for path in paths])
    posteriors = defaultdict(lambda: np.zeros(12))
    for path, weight in zip(paths, weights / weights.sum(), strict=True):
        sentence = list(filter(None, (word_of(lattice, arc) for arc in path)))
        assert lattice.language[path].sum() == pytest.approx(sum(BIGRAM.log_probabilities(sentence)), abs=1e-5)
        for arc in path:
            posteriors[word_of(lattice, arc)][lattice.frame[lattice.src[arc]] : lattice.frame[lattice.dst[arc]]] += (
                weight
            )
    expected = [posteriors[w.text][round(100 * w.start) : round(100 * w.end)].max() for w in result.words]
    assert [word.confidence for word in result.words] == pytest.approx(expected)
    assert len(paths) > 50 and min(expected) < 0.95


@either_grammar
def test_other_weights_on_a_wide_lattice_give_what_a_new_search_gives(grammar):
    lattice = decoded(grammar, replace(SETTINGS, posterior_scale=0.1), 40).lattice
    again = decoded(grammar, replace(SETTINGS, language_weight=4.0, word_penalty=-4.0), 40)
    [best] = lattice.reweighted(4.0, -4.0).nbest()
    assert (best.text, best.score) == (again.text, pytest.approx(again.score, abs=1e-4))
    assert best.text != lattice.nbest()[0].text


def test_the_slf_file_holds_the_best_paths_score(tmp_path):
    result = decoded(BIGRAM)
    result.lattice.save(tmp_path / "a.slf", "one take")
    text = (tmp_path / "a.slf").read_text()
    words = re.findall(r"I=\d+ t=[\d.]+ W=(\S+)", text)
    best = [0.0] + [-math.inf] * (len(words) - 1)
    for src, dst, acoustic, language in re.findall(r"S=(\d+) E=(\d+) a=(\S+) l=(\S+)", text):
        total = best[int(src)] + float(acoustic) + 2 * float(language) - (words[int(dst)] != "!NULL")
        best[int(dst)] = max(best[int(dst)], total)
    assert best[-1] == pytest.approx(result.score, abs=0.01)
    assert "lmscale=2.0\nwdpenalty=-1.0\n" in text
