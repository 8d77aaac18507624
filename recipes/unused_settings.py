"""Which settings have a part in a run, so that none is ignored in silence."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from hmmtorch.corpora import corpus_keys
from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.features.config import FILTER_BANK_KINDS
from hmmtorch.formats.hub import names_pretrained
from hmmtorch.formats.model_folder import read_model_folder
from hmmtorch.training.trainers import GRADIENT_OPTIONS

Given = Mapping[str, bool]
"""The keys that the user set. A key maps to False in a sweep, where it may be meant for other jobs than this one."""


class Rule(NamedTuple):
    """The `keys` (patterns, parted by spaces) have a part in the run only if `holds`, which `condition` puts in words.

    A key of a method that was not chosen is refused. One that this run merely has no `occasion` to use, as when one
    set of overrides serves several commands, is reported.
    """

    keys: str
    holds: Any
    condition: str
    occasion: bool = False


def check_given(recipe: Any, corpus: Corpus, given: Given, is_first: bool = True, more: Iterable[Rule] = ()) -> None:
    """Refuse or report each `given` key that the `recipe`'s other settings, or `more` rules, leave without effect."""
    rules = [rule for rule in (*_rules(recipe, corpus), *more) if not rule.holds]
    for key, is_strict in given.items():
        if rule := next((r for r in rules if any(fnmatchcase(key, pattern) for pattern in r.keys.split())), None):
            if is_strict and not rule.occasion:
                raise InputError(
                    f"{key}: has no effect here. It counts only {rule.condition}; choose that, or leave it out."
                )
            if is_first:
                print(f"{key}: has no effect in this run. It counts only {rule.condition}.", file=sys.stderr)


def _rules(recipe: Any, corpus: Corpus) -> Iterator[Rule]:
    yield from _data_rules(recipe, corpus)
    if getattr(recipe, "init", None):
        kept = "features features.* model model.* schedule.first_passes schedule.growth schedule.bootstrap_*"
        kept += " schedule.start_hours schedule.acoustic_scale schedule.keep_boundaries"
        yield Rule(kept, False, "without init=, whose model brings its own", True)
    if hasattr(recipe, "lang"):
        yield from _module_rules(recipe)
    if getattr(recipe, "features", {}).get("kind", "pretrained") != "pretrained":
        yield from _feature_rules(recipe.features)
    if hasattr(recipe, "schedule"):
        yield from _model_rules(recipe, corpus)
        yield from _emission_rules(recipe)
        stored = _stored_weights(recipe.init) if recipe.init and not hasattr(recipe, "search") else ""
        for name in "criterion", "network":
            yield from _criterion_rules(name, getattr(recipe, name), recipe, stored)
    if hasattr(recipe, "augment"):
        yield Rule("augment.noise_snr", recipe.augment.noise_copies, "with augment.noise_copies above 0")
        yield Rule("augment.gain", recipe.augment.gain_copies, "with augment.gain_copies above 0")
    yield from recipe.rules(corpus)


def _module_rules(recipe: Any) -> Iterator[Rule]:
    yield Rule("lang.*", recipe.module, "with a network from waves to scores, as in module=small")
    yield Rule("allow_import", recipe.init, "with init=")
    gaussians = "lang.*tied_* network.frame_* features features.* emissions emissions.* schedule.* model model.[!u]*"
    yield Rule(gaussians, recipe.trains_gaussians, "with lang.start=gaussians")
    yield Rule("emissions emissions.kind", not recipe.module or recipe.emissions.kind == "diagonal", "without module=")
    yield Rule("network.word_penalty", not recipe.module or recipe.network.name == "mce", "outside lattice-free MMI")


def _data_rules(recipe: Any, corpus: Corpus) -> Iterator[Rule]:
    data, is_mandarin = recipe.data, corpus.syllables is not None or "final" in corpus.unit_classes.values()
    others = " ".join(f"data.{key}" for key in vars(data).keys() - corpus_keys(data.name))
    yield Rule(others, False, f"for another corpus than {data.name}")
    yield Rule("data.raw_[bhcs]*", data.raw_rate, "with data.raw_rate")
    yield Rule("data.stress data.guess_pronunciations", data.lexicon, "with data.lexicon")
    yield Rule("data.layout", data.name != "kaldi", "with data=folder")
    yield Rule("data.test_share data.validation_share", not data.train_on_all, "without data.train_on_all", True)
    yield Rule("data.tones", is_mandarin or "tones" in corpus.spelling, "for Mandarin and Thai")
    yield Rule("data.right_context", is_mandarin, "for Mandarin")
    yield Rule("corpora", data.root, "for an experiment that names a corpus")
    draws = data.examples_per_word or data.name not in ("fsdd", "speech_commands") or data.test_speaker
    yield Rule("data.seed", draws, "where speakers or examples are drawn", True)


def _feature_rules(features: Mapping[str, Any]) -> Iterator[Rule]:
    def rule(keys: str, holds: Any, condition: str) -> Rule:
        return Rule(" ".join(f"features.{key}" for key in keys.split()), holds, f"with features.{condition}")

    for keys, kinds in {
        "power channels fft_oversampling": FILTER_BANK_KINDS,
        "compression": ("plp", "plp_bark"),
        "lpc_order": ("lpc", "rc", "lpcc", "plp", "plp_bark"),
        "cepstra lifter": ("mfcc", "lfcc", "lpcc", "plp", "plp_bark"),
    }.items():
        yield rule(keys, features["kind"] in kinds, f"kind={' or '.join(kinds)}")
    yield rule("warp_*", features["warp"] != 1, "warp other than 1")
    yield rule("warp_low_cutoff", features["low_frequency"], "low_frequency above 0")._replace(occasion=True)
    yield rule("raw_energy energy_*", features["energy"], "energy=true")
    yield rule("energy_range energy_scale", features["energy_normalization"] == "peak", "energy_normalization=peak")
    yield rule("normalize_pitch", features["pitch"], "pitch=true")
    for order, keys in enumerate(("delta_radius simple_differences", "acceleration_radius", "third_radius"), 1):
        yield rule(keys, features["deltas"] >= order, f"deltas={order} or more")
    yield rule("modulation_radius", features["modulation_terms"], "modulation_terms above 0")


def _model_rules(recipe: Any, corpus: Corpus) -> Iterator[Rule]:
    model, schedule, components = recipe.model, recipe.schedule, recipe.emissions.components
    classes = {corpus.unit_classes.get(unit) for unit in corpus.lexicon.units} if model.units == "phone" else {None}
    own = "model.states_by_class* model.topolog* model.short_pause"
    yield Rule(own, not model.edges, "without model.edges, whose phones all have one topology")
    yield Rule(
        "emissions.variance_smoothing emissions.min_occupancy",
        components > 1 or not model.edges,
        "where phones do not share",
    )
    is_labelled = any(utterance.phone_segments for utterance in corpus.train) and not schedule.realignments
    yield Rule(
        "schedule.keep_boundaries", is_labelled, "where transcripts time their phones, with no realignments", True
    )
    # In a topology search every class follows `model.states`.
    followed = hasattr(recipe, "search") or model.edges or classes & {None, "consonant"}
    yield Rule("model.states", followed, "for units other than vowels, initials and finals; see model.states_by_class")
    for name in model.states_by_class:
        yield Rule(
            f"model.states_by_class.{name}", name in classes, f"where the units are phones, and some are {name}s"
        )
    is_shaped = model.topologies or hasattr(recipe, "search")
    yield Rule("model.straighten", is_shaped, "with model.topologies, or in hmmtorch topology")
    yield Rule("model.states_per_phone", model.units != "phone", "with model=syllable or model=word")
    yield Rule("model.components", model.components == components, "where emissions.components is not set")
    yield Rule(
        "model.*tied_* model.questions model.word_position",
        model.context != "none",
        "with a context, as in model=triphone",
    )
    yield Rule("model.lda_radius", model.lda_dimension, "with model.lda_dimension")
    yield Rule("schedule.map_prior_frames", schedule.map_passes, "with experiment=adapt")
    has_variants = any(len(variants) > 1 for variants in corpus.lexicon.values()) and model.units == "phone"
    yield Rule("model.learn_pronunciations", has_variants, "where a word has several pronunciations", True)
    staged = model.context != "none" or model.lda_dimension or model.fmllr
    changes = recipe.emissions.kind not in ("diagonal", "neural")
    yield Rule("schedule.bootstrap_components", staged or changes, "in stages that lead to another", True)
    yield Rule("schedule.bootstrap_hours", staged, "in stages that lead to another", True)
    fewer = schedule.bootstrap_components <= components
    yield Rule("schedule.bootstrap_components", fewer, "up to emissions.components", True)
    yield Rule("schedule.growth", components > 2, "with more than 2 Gaussians a state", True)
    splits = staged or changes or (components > 1 and not recipe.init)
    yield Rule("schedule.passes_per_split", splits, "where mixtures grow", True)
    yield Rule("schedule.final_passes", changes or not recipe.init, "where Gaussians are trained by EM", True)
    yield Rule("refit", corpus.validation_from_train, "where the validation set is taken from the training set", True)
    yield Rule("decode.speakers", model.fmllr or recipe.init, "for a model that adapts to speakers", True)
    is_random = (
        hasattr(recipe, "search")
        or recipe.criterion.is_on
        or recipe.module
        or recipe.emissions.kind in ("tied", "discrete", "neural")
    )
    yield Rule("seed", is_random, "for codebooks, networks and gradient training: EM draws no random numbers", True)
    descends = recipe.criterion.is_on or recipe.module or recipe.emissions.kind == "neural"
    yield Rule(" ".join(f"trainer.{name}" for name in GRADIENT_OPTIONS), descends, "in gradient training")


def _emission_rules(recipe: Any) -> Iterator[Rule]:
    emissions = recipe.emissions
    if emissions.kind not in ("diagonal", "full", "tied", "discrete", "neural"):
        return
    if recipe.init and emissions.kind != "full":
        gaussians = "emissions.components emissions.split_occupancy" + " emissions.*" * (emissions.kind == "diagonal")
        yield Rule(gaussians, False, "without init=, whose model brings its own Gaussians", True)
    for keys, kinds in {
        "emissions.covariance_smoothing": ("full",),
        "emissions.codebook_* emissions.probability_floor": ("tied", "discrete"),
        "emissions.seed": ("tied", "discrete", "neural"),
        "emissions.network emissions.hidden_size emissions.layers emissions.dropout": ("neural",),
        "emissions.*_masking emissions.prior_scale" + " network.*" * (not recipe.module): ("neural",),
    }.items():
        yield Rule(keys, emissions.kind in kinds, f"with emissions={' or '.join(kinds)}")
    layers = "emissions.hidden_size emissions.layers emissions.*_masking"
    yield Rule(layers, emissions.network != "linear", "with emissions.network=tdnn")


def _stored_weights(model: str) -> str:
    """Their names."""
    return "model.network." if names_pretrained(model) else " ".join(read_model_folder(model)[1])


def _criterion_rules(name: str, config: Any, recipe: Any, stored: str) -> Iterator[Rule]:
    def rule(keys: str, holds: Any, condition: str) -> Rule:
        return Rule(" ".join(f"{name}.{key}" for key in keys.split()), holds, condition)

    yield rule("[!n]* net*", config.name != "none", f"with {name}{'.name' * (name == 'network')}=ml, mmi or mce")
    yield rule("[!e]* eta", config.epochs or config.name == "none", f"with {name}.epochs above 0")
    is_neural = ".network." in stored or recipe.module or recipe.emissions.kind == "neural"
    networks = rule(
        "network_learning_rate weight_decay optimizer frame_*", is_neural, "with emissions=neural, or a module"
    )
    learns = "model.front_end." in stored or any(on for key, on in recipe.features.items() if key.startswith("learn_"))
    front_ends = rule("front_end_learning_rate", learns, "with features.learn_filter_bank or learn_preemphasis")
    yield from (each._replace(occasion=bool(recipe.init)) for each in (networks, front_ends))
    yield rule("frame_epochs", config.frame_weight, f"with {name}.frame_weight above 0")
    in_sequence = not config.frame_weight or config.frame_epochs < config.epochs
    kind = config.name if in_sequence else "frames"
    yield rule("boost", kind == "mmi", "in epochs of MMI")
    yield rule("acoustic_scale word_penalty ml_weight", kind in ("mmi", "mce"), "in epochs of MMI or MCE")
    yield rule("rivals slope eta margin", kind == "mce", "in epochs of MCE")
