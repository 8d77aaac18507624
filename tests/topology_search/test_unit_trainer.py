from itertools import product

import numpy as np
import pytest
from known_units import TOPOLOGIES, draw_segments, exact_log_likelihood, known_models, trainer_on

from hmmtorch.graphs.topology import left_to_right
from hmmtorch.topology_search import unit_trainer
from hmmtorch.topology_search.segment_rows import SegmentRows
from hmmtorch.topology_search.unit_trainer import stacked


@pytest.fixture(scope="module")
def known():
    rng = np.random.default_rng(0)
    models = known_models(rng, spread=3.0)
    return models, trainer_on(draw_segments(models, 150, rng))


def test_segments_laid_end_to_end_score_as_they_do_alone(known):
    models, trainer = known
    segments = {unit: own[:40] for unit, own in trainer.segments.items()}
    chosen = {unit: models[unit] for unit in ("chain", "skip")}
    rows, parts = SegmentRows(segments, trainer.background).of(list(chosen)), stacked(chosen, trainer.background)
    for unit, total, best in zip(chosen, rows.log_likelihood(*parts), rows.best_path_scores(*parts), strict=True):
        assert total == pytest.approx(sum(exact_log_likelihood(models[unit], x) for x in segments[unit]), abs=0.02)
        assert best == pytest.approx([exact_log_likelihood(models[unit], x, True) for x in segments[unit]], abs=1e-3)


def test_a_unit_trains_alike_alone_and_in_a_batch(known):
    models, trainer = known
    together, alone = (trainer.refine(own, 2)["skip"] for own in (models, {"skip": models["skip"]}))
    np.testing.assert_allclose(together.means, alone.means, atol=1e-4)
    np.testing.assert_allclose(together.topology.matrix, alone.topology.matrix, atol=1e-5)


def test_training_from_nothing_recovers_a_chain(known):
    models, trainer = known
    [found] = trainer.start({"chain": TOPOLOGIES["chain"]}).values()
    np.testing.assert_allclose(found.means, models["chain"].means, atol=0.25)
    np.testing.assert_allclose(found.topology.matrix, TOPOLOGIES["chain"].matrix, atol=0.08)


def test_a_segment_too_short_for_the_model_is_left_out_and_spoils_no_other(known):
    models, trainer = known
    segments = trainer.segments["chain"]
    mixed = trainer_on({"chain": [part for segment in segments for part in (segment, segment[:3])]})
    clean, spoilt = (own.refine({"chain": models["chain"]}, 1)["chain"] for own in (trainer, mixed))
    np.testing.assert_allclose(spoilt.means, clean.means, atol=1e-3)
    assert -np.inf < spoilt.log_likelihood < clean.log_likelihood


def test_mixtures_grow_to_a_given_number_of_parameters(known):
    trainer = known[1]
    grown = trainer.with_parameters(trainer.start({"chain": left_to_right(2)}), 200)["chain"]
    # A Gaussian in each of the two states is 26 parameters.
    assert 200 <= grown.parameter_count < 200 + 2 * 26


def test_a_sample_has_the_frames_that_each_unit_asks_for_and_says_what_share_they_are(known):
    models, trainer = known
    rows, parts = SegmentRows(trainer.segments, trainer.background), stacked(models, trainer.background)
    sample, shares = rows.sample(np.array([500, np.inf, 1000]), np.random.default_rng(0))
    starts = parts[2].cumsum() - parts[2]
    some, every = (
        np.add.reduceat(own.expectation(*parts).statistics["occupancy"].sum(1).detach().numpy(), starts)
        for own in (sample, rows)
    )
    assert some == pytest.approx([500, every[1], 1000], rel=0.3)
    assert shares == pytest.approx(some / every, abs=0.06) and shares[1] == 1


def test_mixtures_that_are_grown_on_samples_fit_as_well_as_those_grown_on_all_the_frames(monkeypatch):
    rng = np.random.default_rng(0)
    centres = np.array(list(product([-1.5, 1.5], repeat=3))) @ np.linalg.qr(rng.standard_normal((6, 6)))[0][:3]
    frames = (centres[rng.integers(8, size=20_000)] + 0.7 * rng.standard_normal((20_000, 6))).astype(np.float32)
    trainer = trainer_on({"unit": list(frames.reshape(-1, 10, 6))})
    single = trainer.start({"unit": left_to_right(1)})
    sampled = trainer.with_mixtures(single, 8)["unit"]
    monkeypatch.setattr(unit_trainer, "_LEAST_SAMPLE", np.inf)
    whole, before = trainer.with_mixtures(single, 8)["unit"], single["unit"].log_likelihood
    assert sampled.log_likelihood - before > 0.95 * (whole.log_likelihood - before) > 0
    assert sampled.occupancy.sum() == pytest.approx(len(frames), rel=1e-3) and sampled.gaussians.tolist() == [8]
