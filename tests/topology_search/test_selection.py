import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from known_units import DIMENSION, draw_segment, known_models, means_of, unit_model

from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.kinds import flat_start
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.graphs.grammars import word_loop
from hmmtorch.graphs.topology import bakis, left_to_right, parallel_paths, short_pause, silence
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.vocabulary import unit_lexicon
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.search.decoder import Decoder, SearchSettings
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.topology_search.config import Budget, SearchConfig
from hmmtorch.topology_search.fitness import Fitness, HeldOut, Outcome
from hmmtorch.topology_search.score_cache import STEP
from hmmtorch.topology_search.selection import Evaluations, Selector
from hmmtorch.topology_search.surrogate import Choices, Surrogate
from hmmtorch.topology_search.unit_model import joined, pause_models

UNITS = "abcde"
SHAPES = left_to_right(2), bakis(4), parallel_paths(4)
SETTINGS = SearchSettings(word_penalty=-1.0, beam=1e9)
CONFIG = SearchConfig(population=10, generations=12, caution=0)
CHOICES = Choices(np.array([10.0, 20.0, 30.0]), np.arange(3), np.eye(3)[:, 1:])


@pytest.fixture(scope="module")
def world():
    """A model of pauses, and speech drawn from five units. Each has three candidates, which are noisy copies of it."""
    rng = np.random.default_rng(0)
    front_end = FrontEnd(FrontEndConfig(kind="fbank", c0=False, channels=DIMENSION, deltas=0, sample_rate=8000))
    pauses = UnitSet.untied({"sil": silence(), "sp": short_pause()})
    frames = torch.from_numpy(3 + rng.standard_normal((100, DIMENSION))).float()
    base = AcousticModel(front_end, pauses, flat_start(EmissionsConfig(), frames, 3))
    true = known_models(rng, dict.fromkeys(UNITS, left_to_right(4)), spread=0.8)
    pool = {unit: list(known_models(rng, dict(enumerate(SHAPES)), spread=0.5).values()) for unit in UNITS}
    for unit, noises in pool.items():
        pool[unit] = [unit_model(m.topology, means_of(m) + means_of(true[unit])[:: 4 // m.state_count]) for m in noises]
    said = [rng.choice(list(UNITS), rng.integers(1, 30)).tolist() for _ in range(12)]
    speech = [np.concatenate([frames[:5], *(draw_segment(true[unit], rng) for unit in units)]) for units in said]
    return base, HeldOut(pool, [*map(torch.from_numpy, speech), frames[:0], frames[:1]], [*said, ["a"], ["b"]])


@pytest.fixture(scope="module")
def fitness(world):
    lexicon = unit_lexicon(UNITS)
    return Fitness(world[0], lexicon, word_loop(lexicon), [[world[1]]], cache_bytes=1e9)


@pytest.fixture(scope="module")
def space(fitness):
    """The errors of every genome."""
    genomes = list(itertools.product(range(len(SHAPES)), repeat=len(UNITS)))
    return {genome: outcome.errors for genome, outcome in zip(genomes, fitness(genomes, SETTINGS), strict=True)}


def selector(fitness, path, asked=None, seconds=1e9, limit=math.inf):
    def outcomes(genomes, penalty, speech):
        if asked is not None:
            asked.append((genomes, penalty))
        return [Outcome(errors + round(abs(penalty + 12)), blame) for errors, blame in fitness(genomes, SETTINGS)]

    founders = {("default", ""): (0,) * 5, ("chain", "2"): (1,) * 5, ("any", "likelihood"): (2,) * 5}
    return Selector(Evaluations(outcomes, Budget(seconds), path), founders, [CHOICES] * 5, [100], 0.0, 6.0, limit)


def select(fitness, path, config=CONFIG, seed=0, **options):
    return selector(fitness, path, **options).select(config, seed, lambda row: None)


@pytest.mark.parametrize("spelling", [{}, {"a": [("a",), ("b", "c")], "ab": [("a", "b")]}], ids=["units", "words"])
def test_cached_scores_give_the_errors_of_decoding_afresh(world, spelling):
    jiwer = pytest.importorskip("jiwer")
    base, part = world
    lexicon = Lexicon({unit: [(unit,)] for unit in UNITS} | spelling)
    fitness = Fitness(base, lexicon, word_loop(lexicon), [[part, part]], cache_bytes=1e9)
    candidates = [*itertools.chain(*part.pool.values()), *pause_models(base).values()]
    everyone = DiagonalMixture.concatenate([candidate.emissions for candidate in candidates])

    def rounded(model, rows):
        """The cache keeps whole steps below each frame's best."""
        below = everyone(rows[None])[0].amax(1, keepdim=True) - model.score(rows[None])[0]
        return -STEP * (below / STEP).round()

    genomes = (0, 1, 2, 0, 1), (2, 2, 1, 1, 0)
    for genome, (errors, _) in zip(genomes, fitness(genomes, SETTINGS), strict=True):
        chosen = {u: part.pool[u][gene] for u, gene in zip(UNITS, genome, strict=True)}
        model = AcousticModel(base.front_end, *joined(chosen | pause_models(base)))
        scores = [FrameScores.from_table(rounded(model, rows)) for rows in part.features]
        heard = [
            r.text
            for r in Decoder(model.lang(lexicon), word_loop(lexicon), 0.01).decode(scores, SETTINGS, confidences=False)
        ]
        counts = jiwer.process_words([" ".join(said) for said in part.references], heard)
        assert errors == 2 * (counts.substitutions + counts.deletions + counts.insertions) > 20


def test_a_genome_makes_the_same_errors_alone_as_in_any_generation(fitness, space):
    assert all(fitness([genome], SETTINGS)[0].errors == space[genome] for genome in list(space)[::40])


def test_the_surrogate_recovers_additive_effects_from_speech_of_unequal_difficulty():
    rng, surrogate = np.random.default_rng(0), Surrogate([CHOICES] * 5, caution=0)
    effects = rng.uniform(-0.05, 0.05, (5, 3))
    for speech, level in enumerate([800, 1000, 1200]):
        genomes = rng.integers(3, size=(12, 5))
        blame = level * (1 + effects[np.arange(5), genomes])
        outcomes = [Outcome(round(row.sum()), row) for row in blame]
        surrogate.observe(speech, 100_000, list(map(tuple, genomes)), outcomes)
    np.testing.assert_allclose(np.diff(surrogate.effects), np.diff(effects), atol=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_the_genetic_algorithm_finds_the_enumerated_optimum_in_under_half_the_space(fitness, space, tmp_path, seed):
    selection, errors = select(fitness, tmp_path / "log", seed=seed), sorted(space.values())
    assert space[selection.winner] == errors[0] < errors[5]
    assert len(selection.tried) < len(space) / 2
    assert selection.penalty == selection.default_penalty == -12


def test_a_limit_on_size_gives_the_enumerated_optimum_within_it(fitness, space, tmp_path):
    choosing = selector(fitness, tmp_path / "log", limit=80)
    selection = choosing.select(CONFIG, 0, lambda row: None)
    allowed = {genome: errors for genome, errors in space.items() if sum(genome) <= 3}
    assert allowed[selection.winner] == min(allowed.values()) > min(space.values())
    assert all(genome in allowed for genome in [*selection.tried, *choosing.controls(selection, 0).values()])


def test_a_price_on_size_gives_the_enumerated_optimum_and_a_front(fitness, space, tmp_path):
    selection = select(fitness, tmp_path / "log", replace(CONFIG, size_penalty=25.0, generations=20))
    cost = {genome: errors + 5 * sum(genome) for genome, errors in space.items()}
    assert cost[selection.winner] == min(cost.values())
    points = {(sum(genome), space[genome]) for genome in selection.tried}
    unbeaten = sorted(p for p in points if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points))
    assert [(sum(genome), space[genome]) for genome in selection.front] == unbeaten
    assert len(unbeaten) > 2


def test_a_search_that_was_killed_mid_line_resumes_to_the_same_end(fitness, tmp_path):
    asked, again, log = [], [], tmp_path / "log"
    whole = select(fitness, log, asked=asked)
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:-4]) + lines[-4][:20])
    assert select(fitness, log, asked=again) == whole
    assert again == asked[-4:]
    assert select(fitness, tmp_path / "other", seed=1).tried != whole.tried


def test_a_spent_budget_ends_the_search_with_the_best_so_far(fitness, space, tmp_path):
    selection = select(fitness, tmp_path / "log", seconds=0)
    assert selection.out_of_time and set(selection.tried) == {(0,) * 5, (2,) * 5}
    assert selection.winner == min(selection.tried, key=space.get)
