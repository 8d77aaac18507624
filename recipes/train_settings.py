"""The settings of `hmmtorch train`, and the conditions under which each one counts."""

from collections.abc import Iterator
from typing import Any

import torch

from hmmtorch.data.corpus import Corpus
from hmmtorch.estimation.start import ModelSpec
from hmmtorch.metrics.script_units import RATES
from hmmtorch.models.scorer import Scorer
from hmmtorch.recognition.setup import DecodeConfig
from hmmtorch.settings import setting, when
from hmmtorch.training.config import TrainingConfig
from hmmtorch.training.pipeline import rehearse
from hmmtorch.training.trainers import GRADIENT_OPTIONS

from .align import FORMATS
from .settings import RecipeConfig
from .unused_settings import Given, Rule, keys_of

_PARAMETER_KEYS = {
    "learning_rate": "for Gaussians and transitions, while a network learns at network_learning_rate",
    "front_end_learning_rate": "where the front-end learns, by features.learn_filter_bank or learn_preemphasis",
    **dict.fromkeys(("network_learning_rate", "weight_decay", "optimizer"), "where a network learns"),
}


class TrainRecipe(RecipeConfig, TrainingConfig, source=["train"]):
    """conf/train.yaml explains each key."""

    corpora: str = setting()
    init: str | None = setting()
    allow_import: list[str] = setting(used=when("init"))
    refit: bool = setting()
    monitor: bool = setting()
    align: str | None = setting(choices=FORMATS)
    features: dict[str, Any] = setting(default=None)
    decode: DecodeConfig = setting()

    def objectives(self) -> list[str]:
        rates = (f"{name}_{rate}" for name in ("validation", "test") for rate in RATES)
        return [*super().objectives(), *rates, "parameters"]

    def rules(self, corpus: Corpus) -> Iterator[Rule]:
        yield from super().rules(corpus)
        yield Rule("corpora", self.data.root, "for an experiment that names a corpus")
        kept = "features model emissions" if self.emissions.kind == "diagonal" else "features model"
        yield Rule(kept, not self.init, "without init=, whose model brings its own", True)
        gaussians = (
            f"features emissions schedule network.frame_weight network.frame_epochs {keys_of(self.model, 'units')}"
        )
        yield Rule(gaussians, self.trains_gaussians, "with lang.start=gaussians")
        yield Rule("emissions", not self.module or self.emissions.kind == "diagonal", "without module=")
        yield from self._gradient_rules()
        yield from self._gaussian_rules(corpus)
        yield Rule(
            "refit", corpus.validation_from_train, "where validation speech is taken from the training set", True
        )
        yield Rule("decode.speakers", self.model.fmllr or self.init, "for a model that adapts to speakers", True)

    def check_plan(self, start: ModelSpec | Scorer, given: Given, device: torch.device) -> None:
        """Rehearse the training of `start`, and tell of the keys for stages and parameters that it does not have."""
        is_network = rehearse(self, start, device).is_end_to_end
        given.check_read(keys_of(self.schedule, "batch_frames"), "in a kind of stage that this run lacks", True)
        if isinstance(start, Scorer) and start.is_end_to_end:
            given.check_read("schedule.batch_frames decode.speakers", "for Gaussians", True)
        for group in self.criterion, self.network:
            for name, condition in _PARAMETER_KEYS.items():
                given.check_read(group.place + name, condition)
            if is_network and group.name == "mmi":
                given.check_read(f"{group.place}word_penalty", "outside lattice-free MMI")

    def _gradient_rules(self) -> Iterator[Rule]:
        is_neural = self.module or self.emissions.kind == "neural"
        yield Rule("network", is_neural, "with emissions=neural, or a module")
        for group in self.criterion, self.network:
            yield Rule(keys_of(group, "name"), group.name != "none", f"with {group.place}name=ml, mmi or mce")
            yield Rule(keys_of(group, "epochs"), group.epochs or group.name == "none", f"with {group.place}epochs")
        descends = self.criterion.is_on or is_neural
        yield Rule(" ".join(f"trainer.{name}" for name in GRADIENT_OPTIONS), descends, "in gradient training")
        is_random = descends or self.emissions.kind in ("tied", "discrete")
        yield Rule("seed", is_random, "for codebooks, networks and gradient training: EM draws no random numbers", True)

    def _gaussian_rules(self, corpus: Corpus) -> Iterator[Rule]:
        model, schedule, components = self.model, self.schedule, self.emissions.components
        has_phones = model.units == "phone"
        classes = {corpus.unit_classes.get(unit) for unit in corpus.lexicon.units} if has_phones else {None}
        yield Rule("model.states", model.edges or classes & {None, "consonant"}, "for consonants and unclassed units")
        for name in model.states_by_class:
            yield Rule(f"model.states_by_class.{name}", name in classes, f"where some units are {name}s")
        yield Rule("model.straighten", model.topologies, "with model.topologies, or in hmmtorch topology")
        yield Rule("model.components", model.components == components, "where emissions.components is not set")
        shares = model.edges and components == 1
        yield Rule("emissions.variance_smoothing emissions.min_occupancy", not shares, "where phones do not share")
        has_variants = has_phones and any(len(variants) > 1 for variants in corpus.lexicon.values())
        yield Rule("model.learn_pronunciations", has_variants, "where a word has several pronunciations", True)
        is_timed = any(utterance.phone_segments for utterance in corpus.train) and not schedule.realignments
        yield Rule("schedule.keep_boundaries", is_timed, "for timed phones, with no realignments", True)
        is_fewer = schedule.bootstrap_components <= components
        yield Rule("schedule.bootstrap_components", is_fewer, "up to emissions.components", True)
        yield Rule("schedule.growth", components > 2, "with more than 2 Gaussians a state", True)

    @property
    def inputs(self) -> list[str | None]:
        return [self.init, self.decode.grammar, self.model.topologies, self.model.questions]
