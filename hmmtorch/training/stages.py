"""A training config as a list of steps: stages that a `Trainer` runs, and the changes of shape between them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from hmmtorch.graphs.units import PAUSES
from hmmtorch.htk.importing import tying_questions
from hmmtorch.models.edge_units import LEVELS
from hmmtorch.models.scorer import Scorer
from hmmtorch.recognizer import Recognizer
from hmmtorch.training import reshaping
from hmmtorch.training.alignments import realign
from hmmtorch.training.config import CriterionConfig, TrainingConfig
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.network_start import start_network
from hmmtorch.training.pronunciations import weigh_pronunciations

_PASSES_AFTER_RESTART = 2


class Stage(NamedTuple):
    """One `Trainer.fit`: of `SequenceTraining` if there is a `criterion`, and otherwise of `BaumWelch`.

    `options` go to the task. After the last epoch, mixtures are split to `split_to` Gaussians unless that is 0.
    """

    name: str
    epochs: int
    criterion: CriterionConfig | None = None
    options: dict[str, Any] | None = None
    split_to: int = 0


# A change may return what it adds to the log-likelihood of each frame, as a rotation of the features does.
Change = Callable[[Recognizer, SpeechDataModule], float | None]
Step = Stage | Change


def from_scratch(config: TrainingConfig, grown: bool = False) -> Iterator[Step]:
    """The steps that follow a flat start or one from boundaries; or one with mixtures already `grown`.

    Diagonal Gaussians carry a model through context, LDA and fMLLR. Other emissions then start from those.
    """
    if config.trains_gaussians:
        yield from _gaussians(config, grown)
    if config.module:
        yield from _module(config)
    elif config.emissions.kind != "diagonal":
        yield from _other_emissions(config)
    yield from _refinements(config)


def context_free_components(config: TrainingConfig) -> int:
    """The Gaussians of a state at the end of the first stage."""
    return _components(config, _stage_names(config)[0])


def _stage_names(config: TrainingConfig) -> list[str]:
    model = config.model
    wanted = {"triphone": model.context != "none", "lda": model.lda_dimension is not None, "fmllr": model.fmllr}
    return ["monophone" if model.units == "phone" else model.units, *(name for name in wanted if wanted[name])]


def _components(config: TrainingConfig, name: str) -> int:
    """Mixtures that only lead to another kind of Gaussians need not be large."""
    emissions = config.emissions
    is_final = name == _stage_names(config)[-1] and (emissions.kind in ("diagonal", "neural") or config.model.fmllr)
    return emissions.components if is_final else min(config.schedule.bootstrap_components, emissions.components)


def _gaussians(config: TrainingConfig, grown: bool) -> Iterator[Step]:
    model, schedule, names = config.model, config.schedule, _stage_names(config)
    if model.questions is not None:
        # A faulty file should show before training, not halfway through it.
        tying_questions(model.questions, PAUSES)
    for name in names:
        sizes, is_last = schedule.sizes(_components(config, name)), name == names[-1]
        if name == names[0]:
            yield from _first_stage(config, name, sizes, None if is_last else schedule.bootstrap_hours, grown)
        else:
            sizes = sizes[max(schedule.first_passes - schedule.passes_per_split, 0) :]
            options = [_pass_options(config, index) for index in range(len(sizes))]
            yield from _new_gaussians(config, name)
            yield from _growing_passes(name, sizes, options, schedule.realignments)
        if names[-2:-1] == [name] and schedule.bootstrap_hours:
            # The last stage, which comes next, takes all the speech.
            yield _subset(None)
        # Nothing is built anew from the last stage's alignment, so one from halfway through it will do.
        if schedule.realignments and (not is_last or schedule.realignments == 1):
            yield realign
        if model.learn_pronunciations or model.learn_pauses:
            yield partial(weigh_pronunciations, variants=model.learn_pronunciations, pauses=model.learn_pauses)
        if name == "fmllr" and not config.module:
            yield partial(reshaping.add_speaker_adaptation, passes=schedule.passes_per_split)


def _first_stage(
    config: TrainingConfig, name: str, sizes: list[int], hours: float | None, grown: bool
) -> Iterator[Step]:
    """The passes without context, on a sample of so many `hours` or on all the speech."""
    schedule = config.schedule
    if grown:
        sizes = sizes[-1:] * max(schedule.final_passes, 1)
    viterbi_passes = len(sizes) // 8 + 1 if config.model.start == "boundaries" else 0
    options = [_pass_options(config, index, index < viterbi_passes) for index in range(len(sizes))]
    has_opening = not grown and (schedule.start_hours or schedule.realignments)
    if has_opening:
        # The first passes have no alignment to keep to.
        first = min(schedule.first_passes, len(sizes) - 1)
        yield _subset(schedule.start_hours or hours, shortest=bool(schedule.start_hours))
        yield from _growing_passes(name, sizes[: first + 1], options, stop=first)
        sizes, options = sizes[first:], options[first:]
    if grown or has_opening or hours:
        yield _subset(hours)
    if schedule.realignments:
        yield realign
    yield from _growing_passes(name, sizes, options, schedule.realignments)


def from_model(config: TrainingConfig, model: Scorer, restart: bool = False) -> Iterator[Step]:
    """The steps that bring a trained model to new speakers, and to any other kind of emissions.

    With `restart`, emissions of its own kind start again from its alignment, and so forget what they were trained on.
    """
    if config.trains_gaussians and not model.is_end_to_end:
        yield from to_new_speakers(model, by_beam=bool(config.schedule.realignments))
    if config.module:
        yield from _module(config)
    elif restart:
        same_kind = replace(config, emissions=replace(config.emissions, kind=model.kind))
        yield from _other_emissions(same_kind, _PASSES_AFTER_RESTART)
    elif config.changes_emissions_of(model):
        yield from _other_emissions(config)
    yield from _refinements(config)


def to_new_speakers(model: Scorer, by_beam: bool) -> list[Change]:
    """The steps that estimate the speakers' transforms, if the model has such, and with `by_beam` align the speech."""
    aligned: list[Change] = [realign] if by_beam else []
    if not model.adapts:
        return aligned
    return [*aligned, reshaping.adapt_speakers, *aligned, reshaping.adapt_speakers, *aligned]


def _pass_options(config: TrainingConfig, index: int, best_path: bool = False) -> dict[str, Any]:
    """The arguments of `BaumWelch` for the pass with this `index` in its stage.

    With `model.edges`, similar phones share statistics. At first they do so in broad classes, which have enough frames.
    """
    schedule, levels = config.schedule, None
    if config.model.edges:
        is_early = index < schedule.first_passes and config.model.start == "flat"
        levels = 1 + 2 * index // schedule.first_passes if is_early else LEVELS
    shared = {name: getattr(schedule, name) for name in ("acoustic_scale", "keep_boundaries")}
    return {"best_path": best_path, "shared_levels": levels, **shared}


def _subset(hours: float | None, shortest: bool = False) -> Step:
    return lambda recognizer, data: data.use_subset(hours and 3600 * hours, shortest)


def _new_gaussians(config: TrainingConfig, name: str) -> Iterator[Step]:
    gaussians = replace(config.emissions, kind="diagonal", components=1)
    if name == "fmllr":
        yield reshaping.adapt_speakers
    if name == "lda":
        yield partial(reshaping.add_lda, config=config.model, gaussians=gaussians)
    elif config.model.context != "none":
        yield partial(reshaping.tie_states, config=config.model, gaussians=gaussians)
    else:
        yield partial(reshaping.start_emissions, config=gaussians)


def _growing_passes(
    name: str, sizes: list[int], options: list[dict[str, Any]], alignments: int = 0, stop: int | None = None
) -> Iterator[Step]:
    """A pass at each of `sizes`, with the `options` for `BaumWelch`, up to `stop`.

    A stage ends at each split, wherever MLLT or fMLLR is estimated again, and at all `alignments` but the closing one.
    """
    realign_after = {share * len(sizes) // alignments - 1 for share in range(1, alignments)}
    transform: Step | None = {"lda": reshaping.update_mllt, "fmllr": reshaping.adapt_speakers}.get(name)  # type: ignore[assignment]
    transform_after = {1, len(sizes) // 3, 2 * len(sizes) // 3} - {len(sizes) - 1} if transform else set()
    first = 0
    for index, (size, following) in enumerate(zip(sizes[:stop], [*sizes[1:], 0], strict=False)):
        is_last = index + 1 == stop or options[index + 1 : index + 2] != [options[index]]
        if following != size or index in transform_after | realign_after or is_last:
            yield Stage(name, index + 1 - first, options=options[index], split_to=following if following > size else 0)
            first = index + 1
        if index in realign_after:
            yield realign
        if transform and index in transform_after:
            yield transform


def _other_emissions(config: TrainingConfig, passes: int | None = None) -> Iterator[Step]:
    emissions, schedule = replace(config.emissions, seed=config.emissions.seed + config.seed), config.schedule
    network: dict[str, Any] = {}

    def start(recognizer: Recognizer, data: SpeechDataModule) -> None:
        network["teacher"] = recognizer.model
        reshaping.start_emissions(recognizer, data, emissions)

    yield start
    if emissions.kind != "neural":
        yield Stage(emissions.kind, passes or 2 * schedule.passes_per_split + schedule.final_passes)
    elif config.network.is_on:
        yield Stage("network", config.network.epochs, config.network, network)


def _module(config: TrainingConfig) -> Iterator[Step]:
    yield partial(start_network, config=config)
    if config.network.is_on:
        criterion = config.network if config.trains_gaussians else replace(config.network, frame_weight=0)
        yield Stage("network", config.network.epochs, criterion)


def _refinements(config: TrainingConfig) -> Iterator[Step]:
    if config.criterion.is_on:
        yield Stage(config.criterion.name, config.criterion.epochs, config.criterion)
    if config.schedule.map_passes:
        yield Stage("map", config.schedule.map_passes, options={"map_prior_frames": config.schedule.map_prior_frames})
