import numpy as np
import pytest
from known_units import TOPOLOGIES, draw_segments, exact_log_likelihood, known_models, trainer_on

from hmmtorch.errors import InputError
from hmmtorch.graphs.topology import ergodic, left_to_right
from hmmtorch.topology_search.candidates import find_candidates, origin_genomes
from hmmtorch.topology_search.config import SearchConfig
from hmmtorch.topology_search.objectives import EvidenceCollector

DEFAULTS = dict.fromkeys(TOPOLOGIES, left_to_right(3))


@pytest.fixture(scope="module")
def known():
    rng = np.random.default_rng(0)
    models = known_models(rng)
    training, held_out, fresh = (draw_segments(models, count, rng) for count in (400, 100, 100))
    return models, trainer_on(training), held_out, fresh


@pytest.fixture(scope="module")
def found(known):
    return find_candidates(known[1], known[2], DEFAULTS, SearchConfig())


@pytest.mark.parametrize("objective", ["likelihood", "bic"])
@pytest.mark.parametrize("unit", TOPOLOGIES)
def test_the_best_candidate_explains_fresh_data_as_well_as_the_true_model(known, found, unit, objective):
    models, *_, fresh = known

    def per_frame(model):
        return sum(exact_log_likelihood(model, x) for x in fresh[unit]) / sum(map(len, fresh[unit]))

    best = max(found[unit], key=lambda candidate: candidate.values[objective]).model
    true, searched, default = map(per_frame, (models[unit], best, found[unit][0].model))
    assert searched == pytest.approx(true, abs=0.03)
    assert default < true - 0.3


def test_every_generator_is_crossed_with_every_objective_and_the_default_comes_first(found):
    config = SearchConfig()
    for candidates in found.values():
        origins = {origin for candidate in candidates for origin in candidate.origins}
        assert origins >= {(generator, objective) for generator in config.generators for objective in config.objectives}
        assert ((candidates[0].model.topology.matrix > 0) == (left_to_right(3).matrix > 0)).all()
    assert origin_genomes(found)["default", ""] == (0, 0, 0)


def test_the_posterior_odds_follow_from_bayes_rule(known):
    models, trainer, held_out, _ = known
    # Units that are nearly alike leave no segment to the model of any speech.
    pair = {"skip": models["skip"], "chain": trainer.refine(models, 1)["skip"]}
    segments = {"skip": held_out["skip"][:5], "chain": held_out["skip"][5:10]}
    evidence = EvidenceCollector(trainer, segments, pair)(pair)["skip"]

    def odds(x):
        return 0.1 * (exact_log_likelihood(pair["skip"], x, True) - exact_log_likelihood(pair["chain"], x, True))

    assert evidence.own_odds == pytest.approx([odds(x) for x in segments["skip"]], abs=2e-3)
    assert evidence.rival_odds == pytest.approx(sorted(map(odds, segments["chain"]), reverse=True), abs=2e-3)


def test_a_user_adds_a_generator_and_an_objective_by_name(known, tmp_path, monkeypatch):
    (tmp_path / "my_methods.py").write_text(
        "from hmmtorch.graphs.topology import ergodic\n"
        "def loops(trainer, sizes):\n"
        "    for states in 2, 4, 3:\n"
        "        yield trainer.start({unit: ergodic(states) for unit in sizes[0]})\n"
        "def most_states(evidence):\n"
        "    return evidence.model.state_count\n"
        "def nothing(evidence):\n"
        "    pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    config = SearchConfig(generators=["my_methods.loops"], objectives=["my_methods.most_states"], sizes=[1])
    for _, pick in find_candidates(known[1], known[2], DEFAULTS, config).values():
        assert pick.origins == [("my_methods.loops", "my_methods.most_states")]
        assert ((pick.model.topology.matrix > 0) == (ergodic(4).matrix > 0)).all()
    with pytest.raises(InputError, match="nothing gave None"):
        find_candidates(known[1], known[2], DEFAULTS, SearchConfig(objectives=["my_methods.nothing"]))


def test_a_rare_or_unheard_unit_keeps_its_default(known):
    _, trainer, held_out, _ = known
    training = {"skip": trainer.segments["skip"][:50], "chain": trainer.segments["chain"][:3], "parallel": []}
    held_out = {"skip": held_out["skip"], "chain": held_out["chain"][:2], "parallel": []}
    found = find_candidates(trainer_on(training, 2), held_out, DEFAULTS, SearchConfig(sizes=[1, 2]))
    assert len(found["skip"]) > 1 == len(found["chain"]) == len(found["parallel"])


@pytest.mark.parametrize(("too_short", "longest"), [(0.05, 3), (0.25, 6)])
def test_no_candidate_is_too_long_for_more_of_its_segments_than_is_allowed(known, too_short, longest):
    _, trainer, held_out, _ = known
    segments = trainer.segments["chain"][:50]
    training = {"chain": [segment[:3] for segment in segments[:10]] + segments[10:]}
    config = SearchConfig(sizes=[1, 2], generators=["presets"], too_short=too_short)
    found = find_candidates(trainer_on(training), {"chain": held_out["chain"]}, {"chain": left_to_right(3)}, config)
    assert max(candidate.model.topology.shortest_path for candidate in found["chain"]) == longest
