"""`model=edges`: its units, the sharing among them, labelled times, and boundaries as posterior means."""

import itertools
from dataclasses import replace

import lightning as L
import numpy as np
import pytest
import torch
from spoken import edges, sentences, tier, write_speech

import hmmtorch as ht
from hmmtorch.alignment.boundaries import mean_times
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.kinds import flat_start
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.graphs.topology import left_to_right
from hmmtorch.graphs.units import UnitSet
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.edge_units import PhoneSharing, edge_units
from hmmtorch.recipes.cli import main
from hmmtorch.results import Alignment, Word
from hmmtorch.text.phone_classes import phone_kinds


def test_kinds_of_phones_in_the_ipa_and_in_arpabet():
    kinds = phone_kinds(["t̠ʰ", "t͡ʃʼ", "d͡ʒ", "ãː", "w͡a", "ŋʷ", "ж", "spn"])
    assert [kind[1:3] for kind in kinds.values()] == [
        *[("voiceless stop", "t"), ("voiceless affricate", "tʃ"), ("voiced affricate", "dʒ"), ("vowel", "a")],
        *[("vowel", "a"), ("nasal", "ŋ"), ("other", "ж"), ("other", "spn")],
    ]
    kinds = phone_kinds(["AA1", "AA0", "IY", "UW", "EH", "SH", "Y", "NG"])
    assert [kinds[name][1:3] for name in ("AA0", "SH", "Y")] == [
        ("vowel", "aa"),
        ("voiceless sibilant", "sh"),
        ("glide", "y"),
    ]


def test_only_the_edges_depend_on_a_neighbour_and_only_on_its_manner():
    units = edge_units(["a", "m", "n", "s"], 5)
    after_m, after_n, after_s = (units.hmm("a", left, "s").pdfs for left in "mns")
    assert (
        after_m == after_n and after_m[0] != after_s[0] and after_m[1:] == after_s[1:] and len(set(after_m[1:4])) == 1
    )
    topology = units.topologies[units.hmm("a").topology]
    assert (topology.shortest_path, topology.matrix[1, 1], topology.matrix[5, 5]) == (3, 0, 0)


def test_a_phone_that_was_never_heard_takes_after_its_nearest_kin():
    units = edge_units(["a", "s", "t", "tʰ"], 3)
    emissions = flat_start(EmissionsConfig(), torch.tensor([[-1.0], [1.0]]), units.pdf_count)
    body, statistics = {name: units.hmm(name).pdfs[1] for name in units.speech_units}, emissions.empty_statistics()
    for name, mean in {"a": -4, "s": 1, "t": 3}.items():
        for key, moment in {"occupancy": 1, "first": mean, "second": mean**2 + 1}.items():
            statistics[key][body[name]] = 1e5 * moment
    emissions.update(PhoneSharing(units, 4)(statistics, emissions))
    # Of the four effects that make up the mean of t, tʰ has three.
    assert emissions.means[list(body.values()), 0, 0].tolist() == pytest.approx([-4, 1, 3, 3 * 3 / 4], abs=0.01)


def test_mean_times_equal_an_enumeration_of_the_paths():
    units = UnitSet.untied(dict.fromkeys(["a", "b", "sil"], left_to_right(1)))
    front_end, generator = (
        FrontEnd(ht.FrontEndConfig(sample_rate=16000, cepstra=1, deltas=0)),
        torch.Generator().manual_seed(0),
    )
    frames = torch.randn(9, 2, generator=generator)
    model = AcousticModel(front_end, units, flat_start(EmissionsConfig(), frames, 3)).requires_grad_(False)
    model.emissions.mean_offsets.normal_(generator=generator)
    scores, cuts = 0.3 * model.score(frames[None])[0], list(itertools.combinations(range(1, 9), 3))
    totals = [scores[range(9), np.repeat([2, 0, 1, 0], np.diff([0, *cut, 9]))].sum() for cut in cuts]
    expected = torch.stack(totals).softmax(0).numpy() @ np.array(cuts) / 100
    phones = [Word("a", 0.02, 0.03), Word("b", 0.03, 0.07), Word("a", 0.07, 0.09)]
    times = mean_times(model, frames, Alignment([Word("aba", 0.02, 0.09)], phones), 0.3)
    assert [times[time] for time in (0.02, 0.03, 0.07, 0.09)] == pytest.approx([*expected, 0.09], abs=2e-5)


def test_training_keeps_to_labelled_times(tiny_corpus):
    def moved(segments):
        return tuple(phone._replace(start=phone.start + 0.02, end=phone.end + 0.02) for phone in segments)

    corpus = replace(
        tiny_corpus, train=[replace(u, phone_segments=moved(u.phone_segments)) for u in tiny_corpus.train[:16]]
    )
    recognizer = ht.Recognizer.untrained(corpus, model="edges")
    task = ht.BaumWelch(recognizer, shared_levels=4, keep_boundaries=True)
    L.Trainer(max_epochs=1, barebones=True, limit_val_batches=0).fit(task, ht.SpeechDataModule(corpus))
    pdfs = recognizer.model.units.hmm("s").pdfs
    centres = np.arange(1000) * 0.01 + 0.0125
    segments = [phone for utterance in corpus.train for phone in utterance.phone_segments if phone.label == "s"]
    between_edges = sum(((phone.start <= centres) & (centres < phone.end)).sum() - 2 for phone in segments)
    assert float(task.statistics["occupancy"][pdfs[1]].sum()) == pytest.approx(between_edges, rel=1e-4)


def test_one_command_trains_on_everything_and_aligns_it(tiny_corpus, tmp_path):
    for index, utterance in enumerate(said := tiny_corpus.train[:40] + sentences()):
        write_speech(tmp_path / f"in/{'train' if index < 40 else 'test'}/{index}.wav", utterance)
    overrides = f"data.root={tmp_path / 'in'}", "data.language=en-us", f"out={tmp_path / 'run'}"
    assert main(["train", "experiment=align", *overrides]) == 0
    grids = sorted((tmp_path / "run/alignments").glob("*/*.TextGrid"), key=lambda path: int(path.stem))
    errors = np.concatenate([edges(tier(path)) - edges(u.word_segments) for path, u in zip(grids, said, strict=True)])
    assert np.abs(errors).mean() <= 0.020 and (tmp_path / "run/hyp.txt").read_text() == ""
    again = ht.Recognizer.load(tmp_path / "run").align(said[0].audio, said[0].words)
    np.testing.assert_allclose(edges(again.words), edges(tier(grids[0])), atol=1e-4)
