"""Each config key, changed in turn, changes the result or is named in a message.

A key that a message sets aside under one set of choices must count under a later one.
"""

import copy
import hashlib
from importlib import import_module
from itertools import count

import pytest
import soundfile
import torch
from omegaconf import OmegaConf

import hmmtorch as ht
from hmmtorch.formats.model_folder import read_model_folder
from hmmtorch.formats.topologies import write_topologies
from hmmtorch.graphs.topology import parallel_paths
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.settings import plain, settings
from hmmtorch.recipes.train_settings import TrainRecipe
from hmmtorch.recipes.unused_settings import Given

SMALL = "data.train_voices=3 data.validation_voices=1 data.test_voices=1 data.utterances_per_voice=4 data.max_words=3"
QUICK = "schedule.first_passes=2 schedule.passes_per_split=1 schedule.final_passes=0 monitor=false"
# These say where a run happens, or what a sweep makes of it. test_hydra.py and test_launchers.py try them.
# The room for cached scores changes only the speed.
ELSEWHERE = ("out", "objective", "trainer.", "search.cache_megabytes")
# Where the usual small step would change too little, or there is no value to step from.
VALUES = {
    "window": "hann",
    "energy_normalization": "mean",
    "normalization": "none",
    "warp_low_cutoff": 500,
    "bootstrap_components": 1,
    "low_frequency": 200,
    "high_frequency": 3000,
    "sample_rate": 8000,
    "sample_period": 600,
    "energy_floor": 20,
    "energy_range": 5,
    "examples_per_word": 1,
    "speeds": [1.2],
    "noise_snr": [0, 1],
    "gain": [20, 30],
    "topology": "bakis",
    "units": "word",
    "start": "boundaries",
    "context": "word",
    "lda_dimension": 8,
    "tied_states": 75,
    "min_tied_frames": 20,
    "variance_floor": 0.5,
    "min_occupancy": 15,
    "split_occupancy": 5,
    "growth": 3,
    "start_hours": 0.002,
    "bootstrap_hours": 0.002,
    "batch_frames": 300,
    "states_per_phone": 6,
    "frozen": ["transitions"],
    "probability_floor": 0.02,
    "codebook_method": "kmeans",
    "codebook_distance": "euclidean",
    "network": "linear",
    "optimizer": "adamw",
    "lang.topology": "ctc",
    "lang.start": "flat",
    "lang.tied_states": 1,
    "band_masking": 0.5,
    "allow_import": ["nonesuch"],
    "module._target_": "nonesuch.Net",
    "map_prior_frames": 1,
    "language_weight": 3,
    "word_penalty": -1,
    "beam": 20,
    "grammar": "bigram",
    "keywords": ["one"],
    "rivals": 1,
    "frame_epochs": 0,
    "time_masking": 0.5,
    "feature_masking": 0.5,
    "rejection_distance": 0.5,
    "words": ["ten"],
    "alignment": "linear",
    "step": "symmetricP1",
    "metric": "cityblock",
    "templates.window": 2,
    "neighbours": 1,
    "sources": ["posterior"],
    "max_hours": 0.003,
    "max_sources": 1,
    "rejection_rate": 0.5,
    "fusion.kind": "mlp",
    "fine_tuning.criterion": "mve",
    "align_every": 1,
    "verdict_share": 1,
    "source_weight": 1,
    "batch_words": 500,
    "false_rejection_cost": 2,
    "false_acceptance_cost": 2,
    "fine_tuning.frozen": ["all"],
    "evidence": {"nonesuch": {}},
    "minutes": 0,
    "generators": ["presets"],
    "objectives": ["bic"],
    "sizes": [1, 1.5],
    "gaussians": [0.5, 1],
    "too_short": 1,
    "min_segments": 500,
    "max_segments": 3,
    "fitness": "words",
    "fitness_frames": 100,
    "caution": 0,
    "size_penalty": 50,
    "test_share": 0.6,
    "validation_share": 0.6,
    "raw_rate": 8000,
    "language": "en-us",
    "align": "json",
    "boundary_scale": 0.1,
}


def leaves(values, prefix=""):
    for name, value in values.items():
        is_group = isinstance(value, dict) and value
        yield from leaves(value, f"{prefix}{name}.") if is_group else [(f"{prefix}{name}", value)]


def another(key, value):
    if (chosen := VALUES.get(key, VALUES.get(key.rpartition(".")[2]))) not in (None, value):
        return chosen
    if isinstance(value, bool):
        return not value
    return value + 1 if isinstance(value, int) else 0.5 * value + 0.1 if isinstance(value, float) else "nonesuch"


def digest(*parts):
    text = repr([part.tolist() if torch.is_tensor(part) else part for part in parts])
    return hashlib.sha256(text.encode()).hexdigest()


def try_each_key(recipe, choices, result_of, wanted, capsys):
    """Fails on any key that does nothing in silence. Returns those that were set aside under all the `choices`."""
    counted, set_aside, silent = set(), set(), []
    for overrides, *prefixes in choices:
        base = compose(recipe, overrides.split())
        usual = result_of(copy.deepcopy(base), {})
        for key, value in leaves(plain(base)):
            if key in counted or key.startswith(ELSEWHERE) or not key.startswith(tuple(prefixes or wanted)):
                continue
            config = copy.deepcopy(base)
            OmegaConf.update(config, key, another(key, value), force_add=True)
            capsys.readouterr()
            try:
                differs, said = result_of(config, {key: True}) != usual, capsys.readouterr().err
            except ht.InputError as error:
                said = str(error)
                differs = key.rpartition(".")[2] in said or "nonesuch" in said or '"ten"' in said
            if f"{key}: has no effect" in said:
                set_aside.add(key)
            elif differs:
                counted.add(key)
            else:
                silent.append(f"{key}={another(key, value)} with {overrides}: {said}")
    assert not silent, "\n".join(silent)
    return set_aside - counted


@pytest.fixture
def run_of(tmp_path, monkeypatch):
    """From a recipe's name to what runs it, and gives a digest of its model and figures. No report is drawn."""
    numbers = count()

    def for_recipe(recipe):
        module = import_module(f"hmmtorch.recipes.{recipe}")
        for name in vars(module).keys() & {"example_alignment", *(f"{r}_report" for r in REPORTS)}:
            monkeypatch.setattr(module, name, lambda *_: None)

        def result_of(config, given):
            config.out, config.trainer.progress = str(tmp_path / str(next(numbers))), False
            metrics = {name: value for name, value in module.run(config, given).items() if "seconds" not in name}
            description, tensors = read_model_folder(config.out)
            kept = description.get("lexicon"), description.get("boundary_scale")
            return digest(metrics, *kept, *(tensor for _, tensor in sorted(tensors.items())))

        return result_of

    return for_recipe


REPORTS = ("training", "template", "topology", "verification")


def test_the_front_ends_keys(tiny_corpus, capsys):
    wave = torch.from_numpy(soundfile.read(tiny_corpus.train[0].audio.path, dtype="float32")[0])

    def result_of(config, given):
        recipe = settings(TrainRecipe, config)
        Given(given).check(recipe, recipe.rules(tiny_corpus))
        features = plain(config.features)
        front_end = ht.FrontEnd(ht.FrontEndConfig(**features | {"sample_rate": features["sample_rate"] or 16000}))
        return digest(front_end(wave[None])[0], len(list(front_end.parameters())))

    everything = "features=plp features.energy=true features.pitch=true features.deltas=3 features.warp=1.1"
    everything += " features.warp_low_cutoff=100 features.warp_high_cutoff=6000 features.low_frequency=50"
    choices = [("features=mfcc",), (everything,), ("features=mcms",)]
    assert try_each_key("train", choices, result_of, ["features."], capsys) == set()


@pytest.mark.slow
def test_the_other_keys_of_train(run_of, tiny_run, tmp_path, capsys):
    # Among ten digits a unit's neighbours tell its position, unless the trees may not ask about them.
    (tmp_path / "questions").write_text('QS "after_silence" { sil-* }')
    write_topologies(tmp_path / "topologies", {"s": parallel_paths(4).matrix})
    base = f"{SMALL} {QUICK} model.components=2"
    after = f"{SMALL} monitor=false init={tiny_run}"
    network = "emissions=neural emissions.hidden_size=8 emissions.layers=2 network.epochs=2 network.frame_epochs=1"
    module = "module=small module.bands=16 module.channels=2 module.width=8 module.blocks=1 network.batch_frames=600"
    choices = [
        (base,),
        (f"{base} model=triphone model.min_tied_frames=5 model.questions={tmp_path}/questions", "model.word_position"),
        (
            f"{base} model=adapted model.components=4 model.lda_dimension=10 model.min_tied_frames=5",
            "model.",
            "schedule.",
        ),
        (f"{base} model=word", "model.states_per_phone"),
        (f"{base} model.topologies={tmp_path}/topologies", "model.straighten"),
        (f"{base} augment=all", "augment."),
        (f"{after} experiment=adapt", "schedule.map"),
        (f"{after} emissions=full", "emissions.cov"),
        (
            f"{after} emissions=tied emissions.codebook_size=8",
            "emissions.code",
            "emissions.prob",
            "emissions.seed",
            "seed",
        ),
        (f"{after} {network}", "emissions.", "network.e", "network.fra", "network.net", "network.we"),
        (
            f"{after} criterion=mmi criterion.epochs=1",
            *(f"criterion.{k}" for k in ("ep", "b", "l", "fro", "a", "wo", "ml")),
        ),
        (
            f"{SMALL} {QUICK} lang.min_tied_frames=5 lang.tied_states=99 model.components=1 {module} network.epochs=1",
            "lang.",
            "module.",
            "network.o",
        ),
        (f"{after} criterion=mce criterion.epochs=1", *(f"criterion.{k}" for k in ("r", "s", "et", "ma"))),
    ]
    wanted = [key for key in plain(compose("train", [])) if key != "features"]
    left = try_each_key("train", choices, run_of("train"), wanted, capsys)
    # `network.` and `criterion.` are read by the same code, so each of their keys is tried under one of the two.
    # test_train.py has the front-end that learns.
    twins = {key for key in left if key.startswith(("network.", "criterion."))}
    assert {key for key in twins if key.replace("criterion.", "network.") in twins - {key}} == {
        "criterion.front_end_learning_rate"
    }
    # The synthetic corpus is in English, with one way to say each word and a validation set of its own.
    # test_own_network.py has the model that `allow_import` lets in.
    other_corpora = {"allow_import", "corpora", "refit", "model.learn_pronunciations", "decode.speakers"}
    assert left - twins == other_corpora | {f"model.states_by_class.{name}" for name in ("initial", "final")}


@pytest.mark.slow
def test_the_keys_of_dtw(run_of, capsys):
    choices = [("data.train_voices=6 data.validation_voices=1 data.test_voices=1 data.utterances_per_voice=10",)]
    assert try_each_key("dtw", choices, run_of("dtw"), ["templates.", "words", "init", "test"], capsys) == set()


@pytest.mark.slow
def test_the_keys_of_verifier(run_of, tiny_run, capsys, monkeypatch):
    monkeypatch.setattr("hmmtorch.verification.measures.bootstrap_interval", lambda *_: (0.0, 0.0))
    base = f"{SMALL} model_dir={tiny_run} sources=[trace_duration,convolution] +evidence.convolution.channels=4"
    base += (
        " fine_tuning.steps=4 fine_tuning.batch_words=8 fine_tuning.verdict_share=0.5 fine_tuning.frozen=[front_end]"
    )
    base += " augment.speeds=[] augment.noise_copies=0 test=false"
    wanted = ["sources", "keywords", "folds", "max_hours", "seed", "threshold.", "fusion.", "fine_tuning."]
    choices = [
        (f"{base} fine_tuning.steps=20 fine_tuning.batch_words=24 fine_tuning.max_epochs=1", "fine_tuning.max_"),
        (base,),
        (f"{base} fusion.kind=mlp fine_tuning.frozen=[]", "fusion.hidden", "fine_tuning.front_end"),
    ]
    assert try_each_key("verifier", choices, run_of("verifier"), wanted, capsys) == set()


@pytest.mark.slow
def test_the_keys_of_topology(run_of, capsys):
    search = "search.folds=2 search.sizes=[1,2] search.generators=[paths,grow] search.population=4 search.generations=2"
    common = f"{SMALL} {QUICK} {search} search.min_segments=2 test=false"
    choices = [(f"{common} model.components=1",), (f"{common} model.components=4 search.equal_size=true",)]
    assert try_each_key("topology", choices, run_of("topology"), ["search.", "controls"], capsys) == set()
