"""Recognisers that have never heard some of the speech, so that a verifier can learn from their errors."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

from hmmtorch.data.splits import shuffled
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.emissions.kinds import from_alignment
from hmmtorch.features.augment import augmented_copies
from hmmtorch.training.alignments import aligned_frames
from hmmtorch.training.data import SpeechData
from hmmtorch.training.em import baum_welch_pass
from hmmtorch.training.feature_cache import cached_examples
from hmmtorch.training.gradient import Rivals, gradient_epoch
from hmmtorch.training.plan import Plan
from hmmtorch.training.runner import Runner
from hmmtorch.training.stages import Stages
from hmmtorch.training.state import TrainingState
from hmmtorch.verification.trials import IN_VOCABULARY, Trial

_PASSES = 2


def deal_folds(trials: Sequence[Trial], folds: int, seed: int) -> list[int]:
    """Each trial's fold. Speakers are kept whole where there are enough; otherwise each transcript is spread evenly."""
    speakers = shuffled((t.example.utterance.speaker for t in trials if t.kind == IN_VOCABULARY), seed)
    spoken = sum(trial.kind == IN_VOCABULARY for trial in trials)
    by_speaker = {name: n % folds for n, name in enumerate(speakers)} if 2 * folds <= len(speakers) < spoken else {}
    order = sorted(range(len(trials)), key=lambda row: (trials[row].kind, trials[row].reference))
    dealt = dict(zip(order, range(len(order)), strict=True))
    return [by_speaker.get(t.example.utterance.speaker, dealt[row] % folds) for row, t in enumerate(trials)]


def retrained(engine: HmmEngine, plan: Plan, trials: Sequence[Trial], runner: Runner) -> HmmEngine:
    """The same recogniser with its emissions trained afresh, as `plan` says, on the speech of `trials` alone.

    They start from the old model's alignment, so every state keeps its meaning and one trace suits both models.
    """
    model, lexicon = deepcopy(engine.model), engine.lexicon
    spelled = [(t.example.utterance, [lexicon.find(word) for word in t.example.utterance.words]) for t in trials]
    utterances = [
        replace(utterance, words=tuple(filter(None, words)))
        for trial, (utterance, words) in zip(trials, spelled, strict=True)
        if words and all(words) and trial.example.augmentation is None
    ]
    data = SpeechData(
        cached_examples(model.front_end, utterances, augmented_copies(plan.augment)), plan.schedule.batch_frames
    )
    state, stages = TrainingState(model, lexicon, teacher=model), Stages(plan, data, runner)
    if model.adaptation is not None:
        stages.adapt_speakers(state)
    frames, pdfs = aligned_frames(state, data, runner)
    config = replace(plan.emissions, kind=model.emissions.kind)
    state.model = deepcopy(model).replaced(emissions=from_alignment(config, frames, pdfs, model.emissions.pdf_count))
    if config.kind == "neural":
        rivals = Rivals(state, [utterance.words for utterance in utterances])
        for epoch in range(plan.network.epochs):
            gradient_epoch(state, data, runner, rivals, plan.network, epoch, plan.seed)
            state.steps_done += 1
    else:
        for _ in range(_PASSES):
            baum_welch_pass(state, data, runner)
    for step in stages.refinements():
        step.run(state)
        state.steps_done += 1
    return replace(engine, model=state.model.eval())
