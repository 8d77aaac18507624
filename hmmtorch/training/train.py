"""Training a model from utterances, with a checkpoint after every step."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.data.corpus import Utterance
from hmmtorch.emissions.base import Emissions
from hmmtorch.errors import InputError
from hmmtorch.features.augment import augmented_copies
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.formats.model_folder import DESCRIPTION_FILE
from hmmtorch.graphs.units import PAUSES, UnitSet
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.training.data import SpeechData
from hmmtorch.training.feature_cache import cached_examples
from hmmtorch.training.plan import Plan
from hmmtorch.training.runner import Runner
from hmmtorch.training.stages import Stages
from hmmtorch.training.start import flat_model, model_from_boundaries
from hmmtorch.training.state import TrainingState


class Blueprint(NamedTuple):
    """What a model is before training. Full-grown `emissions` take the place of the passes that would grow them."""

    front_end: FrontEnd
    units: UnitSet
    emissions: Emissions | None = None


class Trained(NamedTuple):
    """`problems` has a line for each utterance that could not be used."""

    model: AcousticModel
    lexicon: Lexicon
    history: list[dict[str, Any]]
    problems: list[str]


def train_model(
    plan: Plan,
    start: Blueprint | AcousticModel,
    lexicon: Lexicon,
    utterances: Sequence[Utterance],
    runner: Runner | None = None,
    checkpoint: Path | None = None,
    validate: Callable[[TrainingState], dict[str, float]] | None = None,
    title: str = "Training",
) -> Trained:
    """Train from a blueprint, or refine a copy of a trained model. `validate` adds to each row of the history."""
    runner, start = runner or Runner(), deepcopy(start)
    usable, problems = _spelled(utterances, lexicon)
    data = SpeechData(
        cached_examples(start.front_end, usable, augmented_copies(plan.augment)), plan.schedule.batch_frames
    )
    stages = Stages(plan, data, runner)
    if isinstance(start, Blueprint):
        steps = [*stages.from_scratch(grown=start.emissions is not None), *stages.refinements()]
    else:
        steps = [*stages.from_model(start), *stages.refinements()]

    if checkpoint is not None and (checkpoint / DESCRIPTION_FILE).exists():
        state = TrainingState.load(checkpoint)
        runner.say(f"{title}: resuming after step {state.steps_done} of {len(steps)}.")
    elif isinstance(start, AcousticModel):
        state = TrainingState(start, lexicon)
    elif start.emissions is not None:
        state = TrainingState(AcousticModel(start.front_end, start.units, start.emissions), lexicon)
    elif plan.model.start == "boundaries":
        model = model_from_boundaries(start.front_end, start.units, lexicon, stages.gaussians, data)
        state = TrainingState(model, lexicon)
    else:
        state = TrainingState(flat_model(start.front_end, start.units, stages.gaussians, data), lexicon)

    with runner.progress(title, len(steps), state.steps_done):
        for step in steps[state.steps_done :]:
            if row := step.run(state):
                row = {"stage": step.stage, "iteration": len(state.history) + 1, **row}
                state.history.append(row | (validate(state) if validate else {}))
                runner.say(_describe(state.history[-1]))
            state.steps_done += 1
            if checkpoint is not None and runner.rank == 0:
                state.save(checkpoint)
            runner.advance(state.steps_done)

    problems += [
        f"{example.utterance.place}: {example.frames} frames are too few for the states of its transcript. "
        "It was left out; check that the transcript is this recording's."
        for example in map(data.examples.__getitem__, state.unusable)
        if example.augmentation is None
    ]
    return Trained(state.model.eval(), state.lexicon, state.history, problems)


def _spelled(utterances: Sequence[Utterance], lexicon: Lexicon) -> tuple[list[Utterance], list[str]]:
    """The utterances whose words the lexicon has, in its spelling and without pauses, and the others' faults."""
    usable, problems = [], []
    for utterance in utterances:
        words = [(word, lexicon.find(word)) for word in utterance.words]
        if unknown := [word for word, entry in words if entry is None and word.strip("<>!").lower() not in PAUSES]:
            problems.append(
                f'{utterance.place}: "{unknown[0]}" is not in the lexicon. Add it; the utterance was left out.'
            )
        else:
            usable.append(replace(utterance, words=tuple(entry for _, entry in words if entry is not None)))
    if not usable:
        raise InputError("\n".join(["No training utterance can be used.", *problems[:20]]))
    return usable, problems


def _describe(row: dict[str, Any]) -> str:
    parts = {
        "log_likelihood": "log-likelihood per frame {:.3f}",
        "loss": "loss per frame {:.4f}",
        "gaussians": "{} Gaussians",
        "accuracy": "held-out accuracy {:.1f}%",
    }
    figures = ", ".join(form.format(row[name]) for name, form in parts.items() if name in row)
    return f"{row['stage']} pass {row['iteration']}: {figures}"
