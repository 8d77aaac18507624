"""HTK's own models, run by our trainer and decoder, give HTK's numbers."""

import math
import re

import numpy as np
import pytest
import torch
from htk_tools import needs_htk, run_htk
from small_models import em_update
from torch.nn.utils.rnn import pad_sequence

from hmmtorch.errors import InputError
from hmmtorch.estimation.reestimation import expectation
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.grammars.read import read_grammar
from hmmtorch.graphs.weighted import transcript_graphs
from hmmtorch.htk.formats.labels import Label, read_mlf
from hmmtorch.htk.formats.model_set import read_model_list
from hmmtorch.htk.formats.models import read_htk_models
from hmmtorch.htk.formats.parameters import read_htk_parameters
from hmmtorch.htk.formats.trees import read_trees
from hmmtorch.htk.importing import from_htk, tying_questions
from hmmtorch.search.decoder import Decoder, SearchSettings
from hmmtorch.search.forced_alignment import align
from hmmtorch.search.frame_scores import frame_scorer
from hmmtorch.text.lexicon import Lexicon, read_lexicon

# HTK adds up scores of some thousands in float32.
SCORE_TOLERANCE = 0.02


@pytest.fixture(scope="module")
def htk(data_root):
    return data_root / "htk"


@pytest.fixture(scope="module")
def front_end(htk):
    return FrontEnd.from_htk_config(htk / "features/MFCC_0_D_A_Z.cfg")


@pytest.fixture(scope="module")
def monophones(htk, front_end):
    return from_htk(read_htk_models(htk / "decode/mono4.mmf"), front_end)


@pytest.fixture(scope="module")
def triphones(htk, front_end):
    physical, trees = read_model_list(htk / "tied/tiedlist"), read_trees(htk / "tied/trees")
    return from_htk(read_htk_models(htk / "tied/tied2.mmf"), front_end, physical, trees)


def features(folder, pattern):
    return torch.from_numpy(read_htk_parameters(folder / "feat" / f"{pattern[2:-4]}.htk").features)


def decode(htk, model, dictionary, network, weights, patterns, nbest=1):
    decoder = Decoder(model.lang(read_lexicon(htk / dictionary)), read_grammar(htk / "decode" / network), 0.01)
    scores = [frame_scorer(model)(features(htk / "decode", pattern)) for pattern in patterns]
    return decoder.decode(scores, SearchSettings(*weights, beam=math.inf), nbest, confidences=False)


def assert_same_labels(words, labels):
    assert [(w.text, w.start, w.end) for w in words] == [(label.name, label.start, label.end) for label in labels]
    assert [word.score for word in words] == pytest.approx([label.score for label in labels], abs=SCORE_TOLERANCE)


@pytest.mark.parametrize(
    ("kind", "dictionary", "network", "weights", "result"),
    [
        ("monophones", "decode/dict", "loop.slf", (1, -20), "decode/rec.mlf"),
        ("monophones", "decode/dict", "loop.gram", (1, -20), "decode/rec.mlf"),
        ("monophones", "decode/dict", "bigram.slf", (10, -5), "decode/rec_bigram.mlf"),
        ("triphones", "tied/dict", "loop.slf", (1, -20), "tied/rec.mlf"),
        ("triphones", "decode/dict", "loop.slf", (1, -20), "tied/rec.mlf"),
    ],
)
def test_recognition_gives_hvites_words_times_and_scores(htk, request, kind, dictionary, network, weights, result):
    expected = read_mlf(htk / result)
    found = decode(htk, request.getfixturevalue(kind), dictionary, network, weights, expected)
    for recognition, [labels] in zip(found, expected.values(), strict=True):
        assert_same_labels(recognition.words, labels)


def test_the_five_best_are_hvites_or_score_better(htk, monophones):
    expected = read_mlf(htk / "decode/nbest5.mlf")
    found = decode(htk, monophones, "decode/dict", "loop.slf", (1, -20), expected, nbest=5)
    lexicon = read_lexicon(htk / "decode/dict")

    def forced_score(scores, sentence):
        # The MLF leaves out the silences' scores, so each sentence is scored by aligning it.
        words = ["SENT-START", *sentence.split(), "SENT-END"]
        return align(monophones.lang(lexicon), scores, words, 0.01).score - 20 * len(words)

    for (pattern, alternatives), recognition in zip(expected.items(), found, strict=True):
        scores = frame_scorer(monophones)(features(htk / "decode", pattern))
        ours = {alternative.text: alternative.score for alternative in recognition.alternatives}
        theirs = [" ".join(label.name for label in labels) for labels in alternatives]
        forced = {sentence: forced_score(scores, sentence) for sentence in {*ours, *theirs}}
        assert len(ours) == len(theirs) == 5
        assert ours == pytest.approx({sentence: forced[sentence] for sentence in ours}, abs=1e-3)
        assert all(forced[sentence] <= min(ours.values()) + 1e-3 for sentence in theirs if sentence not in ours)


def test_alignment_gives_hvites_phones_times_and_scores(htk, monophones):
    lexicon, transcripts = read_lexicon(htk / "decode/dict"), read_mlf(htk / "decode/words.mlf")
    totals = map(float, re.findall(r"Ac=(\S+)", (htk / "decode/align.log").read_text()))
    for (pattern, [states]), total in zip(read_mlf(htk / "decode/align.mlf").items(), totals, strict=True):
        words = ["SENT-END", *(label.name for label in transcripts[pattern.replace(".rec", ".lab")][0]), "SENT-END"]
        scores = frame_scorer(monophones)(features(htk / "decode", pattern))
        found = align(monophones.lang(lexicon), scores, words, 0.01)
        firsts = [state for state in states if state.auxiliary]
        ends = [state.start for state in firsts[1:]] + [states[-1].end]
        phones = [
            Label(state.auxiliary[0][0], state.start, end, state.auxiliary[0][1])
            for state, end in zip(firsts, ends, strict=True)
        ]
        assert_same_labels(found.phones, [phone for phone in phones if phone.name not in ("sil", "sp")])
        word_starts = [state.start for state in firsts if len(state.auxiliary) == 2]
        assert [word.start for word in found.words[1:-1]] == word_starts[1:-1]
        assert found.score == pytest.approx(total, abs=0.1)


def test_one_pass_gives_herests_likelihood_and_parameters(htk, front_end):
    folder = htk / "reestimate"
    model, expected = (from_htk(read_htk_models(folder / name), front_end) for name in ("in.mmf", "out/out.mmf"))
    transcripts = read_mlf(folder / "phones.mlf")
    rows = [features(folder, pattern) for pattern in transcripts]
    frames, lengths = pad_sequence(rows, batch_first=True), torch.tensor([len(each) for each in rows])
    # Each utterance's phones make up one word, and a word for `sil` keeps the compiler from adding pauses of its own.
    lexicon = Lexicon({"sil": [["sil"]]} | {p: [[x.name for x in labels[1:]]] for p, [labels] in transcripts.items()})
    step = expectation(
        model, frames, lengths, transcript_graphs([["sil", p] for p in transcripts], lexicon, model.units)
    )
    em_update(model, step.statistics(model.emissions, frames, lengths))

    log = (folder / "out/herest.log").read_text()
    per_frame = dict(re.findall(r"Label (\S+)\n Utterance prob per frame = (\S+)", log))
    np.testing.assert_allclose(step.log_likelihood / lengths, [float(per_frame[p[2:]]) for p in transcripts], rtol=1e-6)
    ours, theirs = model.emissions.requires_grad_(False), expected.emissions.requires_grad_(False)
    # HERest drops a Gaussian whose weight falls below 1e-5.
    kept = theirs.used
    np.testing.assert_allclose(ours.weights, theirs.weights, atol=1e-4)
    np.testing.assert_allclose(((ours.means - theirs.means) / theirs.variances.sqrt())[kept], 0, atol=1e-3)
    np.testing.assert_allclose(ours.variances[kept], theirs.variances[kept], rtol=1e-3)
    for mine, its in zip(model.current_units().topologies, expected.units.topologies, strict=True):
        np.testing.assert_allclose(mine.matrix, its.matrix, atol=1e-4)


def test_the_trees_give_the_hmms_that_hhed_listed(htk, front_end, triphones):
    listed = {name: hmm for name, hmm in triphones.units.hmms.items() if name not in ("sil", "sp")}
    by_trees = type(triphones.units)(triphones.units.topologies, {}, triphones.units.trees, "word")
    for name, hmm in listed.items():
        left, unit, right = re.fullmatch(r"(?:(\w+)-)?(\w+)(?:\+(\w+))?", name).groups("")
        assert by_trees.hmm(unit, left, right) == hmm
    assert len(listed) == 308


@needs_htk
def test_unseen_contexts_get_the_states_that_hhed_gives_them(htk, triphones, tmp_path):
    unseen = [
        (unit, left, right) for unit in ("ah", "iy", "t", "r") for left in ("", "m", "uw") for right in ("z", "aa")
    ]
    names = [f"{left}-{unit}+{right}".lstrip("-") for unit, left, right in unseen]
    (tmp_path / "new").write_text("\n".join(names) + "\n")
    (tmp_path / "add").write_text(f'LT "{htk}/tied/trees"\nAU new\n')
    run_htk("HHEd", "-H", htk / "tied/tied2.mmf", "-w", "out", "add", htk / "tied/tiedlist", cwd=tmp_path)
    made = read_htk_models(tmp_path / "out").hmms
    for name, context in zip(names, unseen, strict=True):
        means = triphones.emissions.means[list(triphones.units.hmm(*context).pdfs), 0].detach()
        np.testing.assert_allclose(means, [state.gaussians[0].mean for state in made[name].states], atol=1e-4)


def test_questions_become_sets_of_neighbours(tmp_path):
    (tmp_path / "questions").write_text('QS "L" {m-*,a?-*}\nQS "R" {*+*}\nTB 350 "x" {(*-a).state[2]}')
    assert tying_questions(tmp_path / "questions", ["a", "a1", "m"]) == [
        ("left", {"a1", "m"}),
        ("right", {"a", "a1", "m"}),
    ]


def test_a_question_about_both_sides_is_refused(tmp_path):
    (tmp_path / "questions").write_text('QS "both" {m-*,*+a}')
    with pytest.raises(InputError, match='"both"'):
        tying_questions(tmp_path / "questions", ["a", "m"])


def test_deltas_and_mean_removal_come_from_the_models_kind(htk, front_end, tmp_path):
    (tmp_path / "statics").write_text((htk / "features/MFCC_0_D_A_Z.cfg").read_text().replace("_0_D_A_Z", "_0"))
    model = from_htk(read_htk_models(htk / "tied/tiny_text.mmf"), FrontEnd.from_htk_config(tmp_path / "statics"))
    assert model.front_end.config == front_end.config


def test_a_config_for_other_features_is_refused(htk):
    with pytest.raises(InputError, match=r"39 values of MFCC_D_A_Z_0.*39 of MFCC_E_D_A"):
        from_htk(read_htk_models(htk / "tied/tiny_text.mmf"), FrontEnd.from_htk_config(htk / "features/MFCC_E_D_A.cfg"))
