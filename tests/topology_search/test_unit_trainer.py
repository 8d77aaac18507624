import numpy as np
import pytest
from known_units import TOPOLOGIES, draw_segments, exact_log_likelihood, known_models, means_of, trainer_on
from scipy.special import logsumexp
from scipy.stats import norm

from hmmtorch.graphs.topology import left_to_right
from hmmtorch.topology_search.segment_rows import SegmentRows, UnitBatch


@pytest.fixture(scope="module")
def known():
    rng = np.random.default_rng(0)
    models = known_models(rng, spread=3.0)
    return models, trainer_on(draw_segments(models, 150, rng))


def test_segments_laid_end_to_end_score_as_they_do_alone(known):
    models, trainer = known
    segments = {unit: trainer.segments[unit][:40] for unit in models}
    chosen = {unit: models[unit] for unit in ("chain", "skip")}
    rows, batch = SegmentRows(segments, trainer.background).of(list(chosen)), UnitBatch.of(chosen, "cpu")
    for unit, total, best in zip(chosen, rows.log_likelihood(batch), rows.best_path_scores(batch), strict=True):
        assert total == pytest.approx(sum(exact_log_likelihood(models[unit], x) for x in segments[unit]), abs=0.02)
        assert best == pytest.approx([exact_log_likelihood(models[unit], x, True) for x in segments[unit]], abs=1e-3)


def test_a_unit_trains_alike_alone_and_in_a_batch(known):
    models, trainer = known
    together, alone = (trainer.refine(batch, 2)["skip"] for batch in (models, {"skip": models["skip"]}))
    np.testing.assert_allclose(means_of(together), means_of(alone), atol=1e-4)
    np.testing.assert_allclose(together.topology.matrix, alone.topology.matrix, atol=1e-5)


def test_training_from_nothing_recovers_a_chain(known):
    models, trainer = known
    [found] = trainer.start({"chain": TOPOLOGIES["chain"]}).values()
    np.testing.assert_allclose(means_of(found), means_of(models["chain"]), atol=0.25)
    np.testing.assert_allclose(found.topology.matrix, TOPOLOGIES["chain"].matrix, atol=0.08)


def test_a_segment_too_short_for_the_model_is_left_out_and_spoils_no_other(known):
    models, trainer = known
    segments = trainer.segments["chain"]
    mixed = trainer_on({"chain": [part for segment in segments for part in (segment, segment[:3])]})
    clean, spoilt = (each.refine({"chain": models["chain"]}, 1)["chain"] for each in (trainer, mixed))
    np.testing.assert_allclose(means_of(spoilt), means_of(clean), atol=1e-3)
    assert -np.inf < spoilt.log_likelihood < clean.log_likelihood


def test_mixtures_grow_to_a_given_number_of_parameters(known):
    trainer = known[1]
    grown = trainer.with_parameters(trainer.start({"chain": left_to_right(2)}), 200)["chain"]
    # A Gaussian in each of the two states is 26 parameters.
    assert 200 <= grown.parameter_count < 200 + 2 * 26


def test_a_sample_has_the_frames_that_each_unit_asks_for_and_says_what_share_they_are(known):
    models, trainer = known
    rows, batch = SegmentRows(trainer.segments, trainer.background), UnitBatch.of(models, "cpu")
    sample, shares = rows.sample(np.array([500, np.inf, 1000]), np.random.default_rng(0))
    starts = batch.state_counts.cumsum() - batch.state_counts
    some, every = (
        np.add.reduceat(chosen.expectation(batch)[0]["occupancy"].sum(1).detach().numpy(), starts)
        for chosen in (sample, rows)
    )
    assert some == pytest.approx([500, every[1], 1000], rel=0.3)
    assert shares == pytest.approx(some / every, abs=0.06) and shares[1] == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_that_is_grown_on_samples_fits_all_the_frames_as_well_as_the_true_one(seed):
    """The means lie in a row, so that EM has only one optimum to reach."""
    rng, means = np.random.default_rng(seed), 2.0 * np.arange(8)[:, None].repeat(6, 1)
    frames = (means[rng.integers(8, size=20_000)] + rng.standard_normal((20_000, 6))).astype(np.float32)
    trainer = trainer_on({"unit": list(frames.reshape(-1, 10, 6))})
    [grown] = trainer.with_mixtures(trainer.start({"unit": left_to_right(1)}), 8).values()
    true = (
        logsumexp(norm.logpdf(frames[:, None], means).sum(2), 1, 1 / 8).mean() + 0.9 * np.log(0.9) + 0.1 * np.log(0.1)
    )
    [fit] = SegmentRows(trainer.segments, trainer.background).log_likelihood(UnitBatch.of({"": grown}, "cpu"))
    assert fit / len(frames) == pytest.approx(true, abs=0.01)
    assert grown.occupancy.sum() == pytest.approx(len(frames), rel=1e-3)
