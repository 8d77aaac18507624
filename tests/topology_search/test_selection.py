import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from known_units import DIMENSION, draw_segment, known_models

from hmmtorch.decoding.decoder import Decoder, SearchSettings
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.kinds import flat_start
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.grammars import word_loop
from hmmtorch.graphs.topology import bakis, left_to_right, parallel_paths, short_pause, silence
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.vocabulary import unit_lexicon
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.topology_search.checkpoint import Evaluations
from hmmtorch.topology_search.config import Budget, SearchConfig
from hmmtorch.topology_search.fitness import Fitness, HeldOut, Outcome, pause_models
from hmmtorch.topology_search.score_cache import STEP
from hmmtorch.topology_search.selection import Selector
from hmmtorch.topology_search.system_builder import assembled
from hmmtorch.topology_search.unit_model import joined_mixture

UNITS = "abcde"
SHAPES = left_to_right(2), bakis(4), parallel_paths(4)
SETTINGS = SearchSettings(word_penalty=-1.0, beam=1e9)
CONFIG = SearchConfig(population=10, generations=12, caution=0)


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
    for unit, own in pool.items():
        for model in own:
            model.means[:] += true[unit].means[:: 4 // model.state_count]
    said = [rng.choice(list(UNITS), rng.integers(1, 30)).tolist() for _ in range(12)]
    speech = [np.concatenate([frames[:5], *(draw_segment(true[unit], rng) for unit in units)]) for units in said]
    return base, HeldOut(pool, [*map(torch.from_numpy, speech), frames[:0], frames[:1]], [*said, ["a"], ["b"]])


@pytest.fixture(scope="module")
def space(world):
    """The outcome of every genome."""
    lexicon = unit_lexicon(UNITS)
    fitness = Fitness(world[0], lexicon, word_loop(lexicon), [world[1]])
    return {genome: fitness(genome, SETTINGS) for genome in itertools.product(range(len(SHAPES)), repeat=len(UNITS))}


def selector(space, path, asked=None, seconds=1e9):
    def fitness(genome, penalty):
        if asked is not None:
            asked.append((genome, penalty))
        return Outcome(space[genome].errors + round(abs(penalty + 12)), space[genome].blame)

    founders = {("default", ""): (0,) * 5, ("chain", "2"): (1,) * 5, ("any", "likelihood"): (2,) * 5}
    return Selector(Evaluations(fitness, Budget(seconds), path), founders, [[10, 20, 30]] * 5, 100, 0.0, 6.0)


def select(space, path, config=CONFIG, seed=0, **options):
    return selector(space, path, **options).select(config, seed, lambda row: None)


@pytest.mark.parametrize("spelling", [{}, {"a": [("a",), ("b", "c")], "ab": [("a", "b")]}], ids=["units", "words"])
def test_cached_scores_give_the_errors_of_decoding_afresh(world, spelling):
    jiwer = pytest.importorskip("jiwer")
    base, part = world
    lexicon = Lexicon({unit: [(unit,)] for unit in UNITS} | spelling)
    fitness = Fitness(base, lexicon, word_loop(lexicon), [part, part])
    candidates = [*itertools.chain(*part.pool.values()), *pause_models(base).values()]
    everyone = joined_mixture(candidates, base.emissions)

    def rounded(model, rows):
        """The cache keeps whole steps below each frame's best."""
        below = everyone(rows[None])[0].amax(1, keepdim=True) - model.emissions(rows[None])[0]
        return -STEP * (below / STEP).round()

    for genome in (0, 1, 2, 0, 1), (2, 2, 1, 1, 0):
        model = assembled({u: part.pool[u][gene] for u, gene in zip(UNITS, genome, strict=True)}, base, base.emissions)
        scores = [FrameScores.from_table(rounded(model, rows)) for rows in part.features]
        heard = [
            r.text
            for r in Decoder(model.lang(lexicon), word_loop(lexicon), 0.01).decode(scores, SETTINGS, confidences=False)
        ]
        counts = jiwer.process_words([" ".join(said) for said in part.references], heard)
        errors, blame = fitness(genome, SETTINGS)
        assert errors == 2 * (counts.substitutions + counts.deletions + counts.insertions) > 20
        assert blame.sum() == pytest.approx(errors)


@pytest.mark.parametrize("seed", range(3))
def test_the_genetic_algorithm_finds_the_enumerated_optimum_in_under_half_the_space(space, tmp_path, seed):
    asked = []
    selection = select(space, tmp_path / "log", seed=seed, asked=asked)
    errors = sorted(outcome.errors for outcome in space.values())
    assert space[selection.winner].errors == errors[0] < errors[5]
    assert len(asked) == len(set(asked)) < len(space) / 2
    assert selection.penalty == selection.default_penalty == -12


def test_a_price_on_size_gives_the_enumerated_optimum_and_a_front(space, tmp_path):
    selection = select(space, tmp_path / "log", replace(CONFIG, size_penalty=25.0, generations=20))
    cost = {genome: outcome.errors + 5 * sum(genome) for genome, outcome in space.items()}
    assert cost[selection.winner] == min(cost.values())
    points = {(sum(genome), space[genome].errors) for genome in selection.tried}
    unbeaten = sorted(p for p in points if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points))
    assert [(sum(genome), space[genome].errors) for genome in selection.front] == unbeaten
    assert len(unbeaten) > 2


def test_great_caution_keeps_the_best_founder(space, tmp_path):
    winner = select(space, tmp_path / "log", replace(CONFIG, caution=100)).winner
    assert winner == min([(gene,) * 5 for gene in range(3)], key=lambda genome: space[genome].errors)


def test_a_search_that_was_killed_mid_line_resumes_to_the_same_end(space, tmp_path):
    asked, again, log = [], [], tmp_path / "log"
    whole = select(space, log, asked=asked)
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:30]) + lines[30][:20])
    assert select(space, log, asked=again) == whole
    assert len(again) == len(asked) - 30
    assert select(space, tmp_path / "other", seed=1).tried != whole.tried


def test_a_spent_budget_ends_the_search_with_the_best_so_far(space, tmp_path):
    selection = select(space, tmp_path / "log", seconds=0)
    assert selection.out_of_time and set(selection.tried) == {(0,) * 5, (2,) * 5}
    assert selection.winner == min(selection.tried, key=selection.tried.get)
