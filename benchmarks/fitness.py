"""The fitness of a generation in topology search, for each genome, against decoding the same speech afresh."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from benchmarks.an4_model import an4_model
from benchmarks.timing import Row
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.formats.audio import read_audio
from hmmtorch.graphs.grammars import word_loop
from hmmtorch.graphs.topology import left_to_right, parallel_paths
from hmmtorch.models.acoustic import AcousticModel, acoustic_model
from hmmtorch.ops.device_check import best_times
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup
from hmmtorch.recognizer import Recognizer
from hmmtorch.search.decoder import SearchSettings
from hmmtorch.topology_search.fitness import Fitness, HeldOut
from hmmtorch.topology_search.generators import separate_chains
from hmmtorch.topology_search.segment_start import Folds
from hmmtorch.topology_search.unit_model import joined, pause_models
from hmmtorch.topology_search.unit_trainer import UnitTrainer, background_model
from hmmtorch.training.trainers import make_trainer

# The genome takes these in turn, which gives about as many states as a search's winner has.
CANDIDATES = left_to_right(5), parallel_paths(10), separate_chains([3, 5, 8])
# The beam that the fitness of words uses. The fitness of phones prunes nothing.
BEAM, POPULATION = 150.0, 6


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    base = Recognizer.load(run).hmm_engine()
    segments = Folds(Recognizer(base), corpus, 2, 0, make_trainer()).training()
    trainer = UnitTrainer(segments, background_model(segments, EmissionsConfig()), components=8)
    trained = [trainer.with_mixtures(trainer.start(dict.fromkeys(segments, shape))) for shape in CANDIDATES]
    pool = {unit: [models[unit] for models in trained] for unit in segments}
    generation = [tuple((place + n) % len(CANDIDATES) for place in range(len(pool))) for n in range(POPULATION)]
    chosen = {unit: pool[unit][gene] for unit, gene in zip(pool, generation[0], strict=True)}
    plain = acoustic_model(base.model, "be searched")
    model = AcousticModel(plain.front_end, *joined(chosen | pause_models(plain)))
    waves = [torch.from_numpy(read_audio(u.audio, base.sample_rate).samples) for u in corpus.validation]
    features = base.features(waves)

    def afresh(engine: HmmEngine, from_samples: bool) -> None:
        # A copy compiles its grammar again, as a fitness evaluation does.
        observations = engine.observations(engine.features(waves) if from_samples else features)
        replace(engine).decode(observations, confidences=False)

    for kind, grammar, penalty in ("phones", "phone_loop", -18.0), ("words", "loop", -45.0):
        task = DecodingSetup(DecodeConfig(grammar=grammar), corpus, base.lexicon)
        lexicon, settings = task.lexicon(base.lexicon), SearchSettings(word_penalty=penalty, beam=BEAM)
        engine = HmmEngine(model, lexicon, word_loop(lexicon), settings)
        held_out = HeldOut(pool, features, [task.reference(utterance) for utterance in corpus.validation])
        fitness = partial(
            Fitness(plain, lexicon, engine.word_network(), [[held_out]], 1e9),
            generation,
            settings,
        )
        ours, *theirs = best_times(fitness, partial(afresh, engine, False), partial(afresh, engine, True), repeats=3)
        work = f"Fitness in {kind}, {sum(map(len, features))} frames, {model.units.pdf_count} states"
        for source, seconds in zip(("features", "samples"), theirs, strict=True):
            yield Row(work, f"decoding from {source}", ours / POPULATION, seconds, target=5)
