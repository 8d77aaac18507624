"""The verifier of a large vocabulary, on a little synthetic speech."""

import json
import math
import random
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from tiny import TINY_DATA
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.formats.migration import migrate
from hmmtorch.graphs.vocabulary import ngram_model
from hmmtorch.recipes.cli import main
from hmmtorch.recognition.engine import Observed
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.verification import fitting, measures
from hmmtorch.verification.alternatives import LatticeEvidence, competing_words
from hmmtorch.verification.evidence import DICTATION_SOURCES
from hmmtorch.verification.source_training import transcribed_words
from hmmtorch.verification.trials import hear, speech_trials

SAVED = Path(__file__).parents[1] / "saved_models"
QUICK = ["fine_tuning.steps=40", "+evidence.unit_network.hidden=32", "fusion.greedy=false", "trainer.progress=false"]


@pytest.fixture(scope="module")
def plain(large_arpa, tmp_path_factory):
    """An adapting recogniser whose digits have rivals: themselves with one phone changed."""
    engine, draw = ht.Recognizer.load(SAVED / "large_vocabulary").engine, random.Random(0)
    digits, rivals = [ways[0].units for ways in engine.lexicon.values()], {}
    for number in range(200):
        units = list(draw.choice(digits))
        units[draw.randrange(len(units))] = draw.choice(draw.choice(digits))
        rivals[f"other{number}"] = [tuple(units)]
    engine = engine.with_grammar(ngram_model(large_arpa), engine.lexicon.merged(Lexicon(rivals)))
    engine.settings = engine.settings.replaced(language_weight=1.0, beam=150.0)
    engine.save(folder := tmp_path_factory.mktemp("dictation") / "model")
    return folder


@pytest.fixture(scope="module")
def run(plain):
    with pytest.MonkeyPatch.context() as patch:
        # Neither is needed, and on hours of speech they would take hours.
        patch.setattr(fitting, "training_words", pytest.fail)
        patch.setattr(fitting._Stages, "_perturbed_outcomes", pytest.fail)
        assert main(["verifier", f"model_dir={plain}", *TINY_DATA, *QUICK, f"out={plain.parent / 'run'}"]) == 0
    return plain.parent / "run"


@pytest.fixture(scope="module")
def verifier(run):
    return ht.Recognizer.load(run).verifier


@pytest.fixture(scope="module")
def heard(verifier, tiny_corpus):
    return hear(verifier, speech_trials(verifier.engine, tiny_corpus.test))


@pytest.fixture(scope="module")
def clips(heard):
    return [clip for utterance in heard for clip in utterance]


def values_of(source, verifier, clips):
    values = torch.zeros(len(clips), source.width)
    for rows, words in verifier.batches(clips):
        values[rows] = source(words).detach()
    return values


def test_the_run_reports_the_area_that_the_saved_model_and_the_search_give(run, verifier, heard, clips, tiny_corpus):
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["chosen_sources"] == list(DICTATION_SOURCES) and metrics["frozen"] == ["all"]
    right = verifier.labels(heard, [u.words for u in tiny_corpus.test])[0].numpy()
    assert metrics["words"] == {"heard": len(right), "wrong": (~right).sum()} and 0 < right.sum() < len(right)
    fused = verifier.confidence["trained"](verifier.examine(heard)).words.detach().numpy()
    searched = np.array([clip.word.confidence for clip in clips], np.float32).clip(1e-7, 1 - 1e-7)
    areas = [measures.roc_area(measures.error_curve(scores, right)) for scores in (fused, searched)]
    assert [metrics["word_roc_area"], metrics["search_posterior"]["word_roc_area"]] == pytest.approx(areas, abs=1e-6)
    assert metrics["search_posterior"]["gain"] == pytest.approx(areas[0] - areas[1], abs=1e-6)
    assert "The search" in (run / "report.html").read_text()


def test_competing_words_are_those_with_an_arc_over_the_frame(heard):
    lattices = [clips[0].recognition.lattice for clips in heard if clips]
    for lattice in lattices:
        marks = [lattice.marks[number] for number in lattice.mark[lattice.dst]]
        arcs = list(zip(marks, lattice.frame[lattice.src], lattice.frame[lattice.dst], strict=True))
        assert competing_words(lattice).tolist() == [
            len({mark.text if mark.kind == "word" else "" for mark, start, stop in arcs if start <= frame < stop})
            for frame in range(lattice.frame[-1])
        ]
    assert max(competing_words(lattice).max() for lattice in lattices) > 2


def test_unsharpened_the_lattice_gives_the_searchs_own_posterior(verifier, clips):
    posteriors = values_of(LatticeEvidence(verifier.scope, sharpness=1), verifier, clips)[:, 1]
    assert_close(posteriors, torch.tensor([clip.word.confidence for clip in clips]), atol=2e-4, rtol=0)


def test_frequencies_are_those_of_the_transcripts_and_the_arpa_file(verifier, clips, tiny_corpus, large_arpa):
    counts = Counter(word for utterance in tiny_corpus.train for word in utterance.words)
    lines = large_arpa.read_text().partition("1-grams:")[2].partition("\\2-grams")[0].strip().splitlines()
    unigrams = {fields[1]: float(fields[0]) * math.log(10) for fields in map(str.split, lines)}
    expected = torch.tensor([[math.log(1 + counts[clip.claim]), unigrams[clip.claim]] for clip in clips])
    assert_close(values_of(verifier.sources["frequency"], verifier, clips), expected)


def test_a_words_units_spell_it_and_lie_where_the_search_heard_it(verifier, clips):
    for clip in clips:
        units = clip.aligned.units
        assert tuple(unit.label for unit in units) in [way.sounds for way in verifier.engine.lexicon[clip.claim]]
        assert [units[0].start / 100, units[-1].end / 100] == pytest.approx([clip.word.start, clip.word.end])


def test_transcribed_words_are_all_that_was_said_and_the_network_learns_from_them(verifier, tiny_corpus):
    trials = speech_trials(verifier.engine, tiny_corpus.train[:16])
    clips = [word.clip for word in transcribed_words(verifier, tiny_corpus, trials)]
    assert sorted(clip.claim for clip in clips) == sorted(word for trial in trials for word in trial.reference)
    assert all(words.right.all() for _, words in verifier.batches(clips))
    chance = -math.log(len(verifier.scope.units))
    assert values_of(verifier.sources["unit_network"], verifier, clips)[:, 1].mean() > chance / 2


def test_a_word_gets_the_same_evidence_alone_as_in_a_batch(verifier, clips):
    for source in verifier.sources.values():
        alone = torch.cat([values_of(source, verifier, [clip]) for clip in clips])
        assert_close(values_of(source, verifier, clips), alone, atol=1e-5, rtol=1e-5)


def test_the_verdict_has_the_gradient_that_finite_differences_give(run, heard):
    verifier = ht.Recognizer.load(run).verifier.double()
    observations = max(heard, key=len)[0].aligned.observations.double().requires_grad_()
    step = 1e-7 * torch.randn(observations.shape, generator=torch.Generator().manual_seed(0)).double()

    def total(observations):
        clips = verifier.hear([observations])[1]
        return verifier.examine(clips, ["unit_network"]).values["unit_network"].sum()

    [gradient] = torch.autograd.grad(total(observations), observations)
    assert_close(
        (gradient * step).sum(), (total(observations + step) - total(observations - step)) / 2, rtol=1e-4, atol=0
    )
    assert torch.autograd.grad(verifier([Observed(observations)]).word_log_odds.sum(), observations)[0].any()


def test_silence_has_no_words_and_a_lattice_is_given_only_when_it_is_asked_for(run, tiny_corpus):
    recognizer = ht.Recognizer.load(run)
    assert recognizer.recognize(torch.zeros(8000)).words == []
    assert recognizer.recognize(tiny_corpus.test[0].audio).lattice is None


def test_dictation_is_neither_accepted_nor_rejected_until_it_is_calibrated_for_a_small_grammar(
    run, tiny_corpus, tmp_path
):
    recognizer, audio = ht.Recognizer.load(run), tiny_corpus.test[0].audio
    result = recognizer.recognize(audio, nbest=3)
    assert {each.accepted for each in (result, *result.alternatives)} == {None}
    assert result.words and all(0 < word.confidence < 1 for word in result.words)
    assert recognizer.verifier(recognizer.wave(audio)[None]).accepted is None
    recognizer.with_grammar(list(tiny_corpus.lexicon), loop=True).save(tmp_path / "digits")
    digits = ht.Recognizer.load(tmp_path / "digits")
    assert digits.recognize(audio).accepted is None
    with warnings.catch_warnings(action="ignore"):
        assert digits.calibrated(ht.VerifierDataModule(tiny_corpus)).recognize(audio).accepted is not None


def test_a_verifier_of_format_2_was_calibrated_on_dictation_if_it_has_a_large_language_model(plain):
    stored = json.loads((SAVED / "verified_sentences/model.json").read_text())
    assert not ht.Recognizer.load(SAVED / "verified_sentences").verifier.calibrated_on_dictation
    migrated, _ = migrate(stored, ht.Recognizer.load(plain).engine.stored()[1], 2)
    assert migrated["verifier"]["calibrated_on_dictation"]


@pytest.mark.slow
def test_the_whole_is_fine_tuned_only_when_that_is_asked_for(plain, run, tmp_path, capsys):
    command = [
        "verifier",
        f"model_dir={plain}",
        *TINY_DATA,
        *QUICK,
        "test=false",
        "max_hours=0.01",
        "augment.speeds=[]",
    ]
    assert (
        main([*command, "sources=[unit_network,online_frame]", "fine_tuning.frozen=[front_end]", f"out={tmp_path}"])
        == 0
    )
    assert "augment.speeds: has no effect in this run" in capsys.readouterr().err
    before, frozen, tuned = (ht.Recognizer.load(each).model.emissions.means for each in (plain, run, tmp_path))
    assert torch.equal(before, frozen) and not torch.equal(before, tuned)
