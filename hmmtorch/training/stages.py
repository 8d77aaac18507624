"""The stages of training, each a list of steps after any of which a run can resume."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.decoding.adaptation import speaker_transform
from hmmtorch.emissions import transforms
from hmmtorch.emissions.adaptation import map_adapt
from hmmtorch.emissions.base import Statistics
from hmmtorch.emissions.kinds import flat_start, from_alignment
from hmmtorch.errors import InputError
from hmmtorch.features.splice import splice
from hmmtorch.formats.model_folder import under_prefix
from hmmtorch.graphs.units import PAUSES
from hmmtorch.models.acoustic import AcousticModel, SpeakerAdaptation
from hmmtorch.models.extraction import padded
from hmmtorch.models.htk_import import tying_questions
from hmmtorch.models.projection import Projection
from hmmtorch.models.reestimation import Expectation
from hmmtorch.models.tying import clustered_questions, tie_states
from hmmtorch.training.alignments import aligned_frames, context_moments, with_pronunciation_probabilities
from hmmtorch.training.data import Batch, SpeechData
from hmmtorch.training.em import accumulate, baum_welch_pass
from hmmtorch.training.gradient import CriterionConfig, Rivals, gradient_epoch
from hmmtorch.training.plan import Plan
from hmmtorch.training.runner import Runner
from hmmtorch.training.state import TrainingState


class Step(NamedTuple):
    """`run` changes the state, and returns a row for the history or nothing."""

    stage: str
    run: Callable[[TrainingState], dict[str, Any] | None]


class Stages:
    """Diagonal Gaussians carry a model through context, LDA and fMLLR; other emissions start from those."""

    def __init__(self, plan: Plan, data: SpeechData, runner: Runner) -> None:
        self.plan, self.data, self.runner = plan, data, runner
        self.gaussians = replace(plan.emissions, kind="diagonal", components=1)
        if plan.model.questions is not None:
            # A faulty file should show before training, not halfway through it.
            tying_questions(plan.model.questions, PAUSES)
        self._rivals: Rivals | None = None

    def from_scratch(self, grown: bool = False) -> Iterator[Step]:
        """The steps that follow a flat start or one from boundaries; or one with mixtures already `grown`."""
        model, emissions, schedule = self.plan.model, self.plan.emissions, self.plan.schedule
        wanted = {"triphone": model.context != "none", "lda": model.lda_dimension is not None, "fmllr": model.fmllr}
        stages = ["monophone" if model.units == "phone" else model.units, *(name for name in wanted if wanted[name])]
        for stage in stages:
            # Mixtures that only lead to another kind of Gaussians need not be large.
            final = stage == stages[-1] and (emissions.kind in ("diagonal", "neural") or model.fmllr)
            sizes = schedule.sizes(
                emissions.components if final else min(schedule.bootstrap_components, emissions.components)
            )
            if stage != stages[0]:
                sizes = sizes[max(schedule.first_passes - schedule.passes_per_split, 0) :]
            elif grown:
                sizes = sizes[-1:] * max(schedule.final_passes, 1)
            yield from self._gaussian_stage(stage, sizes, first=stage == stages[0])
        if emissions.kind != "diagonal":
            yield from self._other_emissions()

    def from_model(self, model: AcousticModel) -> Iterator[Step]:
        """The steps that bring a trained model to this data's speakers, and to another kind of emissions."""
        yield from [Step("fmllr", self.adapt_speakers)] * (2 if model.adaptation else 0)
        if self.plan.changes_emissions_of(model):
            yield from self._other_emissions()

    def refinements(self) -> Iterator[Step]:
        """The steps that any trained model can take."""
        yield from self._gradient_stage(self.plan.criterion.name, self.plan.criterion)
        if self.plan.schedule.map_passes:
            yield Step("map", self._keep_as_teacher)
            yield from [Step("map", self._map_pass)] * self.plan.schedule.map_passes

    def _other_emissions(self) -> Iterator[Step]:
        kind, schedule = self.plan.emissions.kind, self.plan.schedule
        yield Step(kind, self._change_emissions)
        if kind == "neural":
            yield from self._gradient_stage("network", self.plan.network, keep_teacher=True)
        else:
            yield from [Step(kind, self._reestimate)] * (2 * schedule.passes_per_split + schedule.final_passes)

    def _gaussian_stage(self, stage: str, sizes: list[int], first: bool) -> Iterator[Step]:
        model = self.plan.model
        if stage == "fmllr":
            yield Step(stage, self.adapt_speakers)
        if stage == "lda":
            yield Step(stage, self._project)
        elif not first:
            yield Step(stage, self._tie if model.context != "none" else partial(self._change_emissions, gaussians=True))
        for index, (size, following) in enumerate(zip(sizes, [*sizes[1:], sizes[-1]], strict=True)):
            best_path = first and model.start == "boundaries" and index < len(sizes) // 8 + 1
            yield Step(
                stage, partial(self._reestimate, grow_to=following if following > size else 0, best_path=best_path)
            )
            if (
                index in (1, len(sizes) // 3, 2 * len(sizes) // 3)
                and stage in ("lda", "fmllr")
                and index < len(sizes) - 1
            ):
                yield Step(stage, self._decorrelate if stage == "lda" else self.adapt_speakers)
        if model.learn_pronunciations:
            yield Step(stage, self._weigh_pronunciations)
        if stage == "fmllr":
            yield Step(stage, self._add_adaptation)

    def _gradient_stage(self, stage: str, config: CriterionConfig, keep_teacher: bool = False) -> Iterator[Step]:
        if config.name != "none" and config.epochs:
            if not keep_teacher:
                yield Step(stage, self._keep_as_teacher)
            yield from (Step(stage, partial(self._descend, config=config, epoch=n)) for n in range(config.epochs))

    def _reestimate(self, state: TrainingState, grow_to: int = 0, best_path: bool = False) -> dict[str, Any]:
        totals = baum_welch_pass(state, self.data, self.runner, best_path)
        row = self._likelihood_row(state, totals)
        if grow_to:
            state.model = state.model.replaced(
                emissions=state.model.emissions.grow(grow_to, under_prefix("emissions", totals))
            )
        return row

    def _likelihood_row(self, state: TrainingState, totals: Statistics) -> dict[str, Any]:
        if not totals["frames"] > 0:
            raise InputError(
                "No training recording is long enough for the states of its transcript. "
                "Check that recordings and transcripts match, or lower model.states."
            )
        # Counting the transforms' Jacobians keeps the likelihood comparable from pass to pass.
        per_frame = (
            float(totals["log_likelihood"] / totals["frames"]) + state.projection_jacobian + state.speaker_jacobian
        )
        row: dict[str, Any] = {"log_likelihood": per_frame}
        if hasattr(state.model.emissions, "component_counts"):
            row["gaussians"] = int(state.model.emissions.component_counts.sum())  # type: ignore[operator]
        return row

    def _weigh_pronunciations(self, state: TrainingState) -> None:
        spoken = {word for example in self.data.examples for word in example.utterance.words}
        if any(len(state.lexicon[word]) > 1 for word in spoken):
            state.lexicon = with_pronunciation_probabilities(state, self.data, self.runner)

    def _tie(self, state: TrainingState) -> None:
        config, model = self.plan.model, state.model
        moments = context_moments(state, self.data, self.runner, config.context)
        floor = model.get_buffer("emissions.variance_floor").double().numpy()
        if config.questions is None:
            questions = clustered_questions(moments, floor)
        else:
            questions = tying_questions(config.questions, [*model.units.speech_units, *PAUSES])
        units = tie_states(
            model.current_units(), moments, questions, floor, config.context, config.tied_states, config.min_tied_frames
        )
        frames, pdfs = aligned_frames(state, self.data, self.runner, units=units)
        state.model = model.replaced(
            units=units, emissions=from_alignment(self.gaussians, frames, pdfs, units.pdf_count)
        )

    def _project(self, state: TrainingState) -> None:
        config, model = self.plan.model, state.model
        assert config.lda_dimension is not None
        # Splicing stands in for the deltas.
        columns = model.front_end.static_dimension if config.lda_radius else model.front_end.dimension

        def gather(batch: Batch, observations: Tensor, step: Expectation) -> Statistics:
            spliced = splice(batch.features[..., :columns], batch.lengths, config.lda_radius)
            return transforms.lda_statistics(model.units.pdf_count, spliced, batch.lengths, step.occupancy, step.pdfs)

        totals = accumulate(state, self.data, self.runner, gather)
        projection = Projection(transforms.estimate_lda(totals, config.lda_dimension), config.lda_radius)
        blank = flat_start(self.gaussians, torch.zeros(1, config.lda_dimension), model.units.pdf_count)
        projected = model.replaced(projection=projection, emissions=blank)
        frames, pdfs = aligned_frames(state, self.data, self.runner, following=projected)
        state.model = projected.replaced(emissions=from_alignment(self.gaussians, frames, pdfs, model.units.pdf_count))

    def _decorrelate(self, state: TrainingState) -> None:
        model = state.model
        assert model.projection is not None

        def gather(batch: Batch, observations: Tensor, step: Expectation) -> Statistics:
            sums = transforms.mllt_statistics(model.emissions, observations, batch.lengths, step.occupancy, step.pdfs)
            return {"scatter": sums["scatter"]}

        rotation = transforms.estimate_mllt(accumulate(state, self.data, self.runner, gather))
        projection = Projection(transforms.compose(rotation, model.projection.matrix), model.projection.radius)
        state.model = model.replaced(
            projection=projection, emissions=transforms.transform_means(model.emissions, rotation)
        )
        state.projection_jacobian += float(transforms.log_determinant(rotation))

    def adapt_speakers(self, state: TrainingState) -> None:
        """Estimate, or refine, each training speaker's transform."""
        model, examples = state.model, defaultdict(list)
        target = model.adaptation.target if model.adaptation else model.emissions
        for example in self.data.examples:
            examples[self.data.speakers[example.speaker]].append(example)

        def estimate(speaker: int) -> Tensor:
            observations = [model.observations(*padded([example.features()]))[0] for example in examples[speaker]]
            words = [example.utterance.words for example in examples[speaker]]
            current = None if state.speaker_transforms is None else state.speaker_transforms[speaker]
            return speaker_transform(
                model.replaced(emissions=target), state.lexicon, observations, words, target, current
            )

        state.speaker_transforms = torch.stack(self.runner.share_out(estimate, range(len(examples))))
        frames = torch.tensor([float(sum(e.frames for e in examples[speaker])) for speaker in range(len(examples))])
        state.speaker_jacobian = float(
            (transforms.log_determinant(state.speaker_transforms) * frames).sum() / frames.sum()
        )

    def _add_adaptation(self, state: TrainingState) -> None:
        """The same states on features without the speakers' transforms, for a first recognition."""
        unadapted = deepcopy(state.model.emissions)

        def gather(batch: Batch, observations: Tensor, step: Expectation) -> Statistics:
            plain = state.observations(batch, adapted=False)
            return unadapted.to(plain.device).statistics(plain, batch.lengths, step.occupancy, step.pdfs)

        for _ in range(self.plan.schedule.passes_per_split):
            totals = accumulate(state, self.data, self.runner, gather)
            unadapted.cpu().update(totals)
        state.model = state.model.replaced(adaptation=SpeakerAdaptation(unadapted, deepcopy(state.model.emissions)))

    def _change_emissions(self, state: TrainingState, gaussians: bool = False) -> None:
        config = (
            self.gaussians
            if gaussians
            else replace(self.plan.emissions, seed=self.plan.emissions.seed + self.plan.seed)
        )
        if config.kind == "neural":
            self._keep_as_teacher(state)
        frames, pdfs = aligned_frames(state, self.data, self.runner)
        state.model = state.model.replaced(emissions=from_alignment(config, frames, pdfs, state.model.units.pdf_count))

    def _keep_as_teacher(self, state: TrainingState) -> None:
        state.teacher, state.optimizer = deepcopy(state.model), {}
        self._rivals = None
        self.data.forget()

    def _descend(self, state: TrainingState, config: CriterionConfig, epoch: int) -> dict[str, Any]:
        self._rivals = self._rivals or Rivals(state, [example.utterance.words for example in self.data.examples])
        return {"loss": gradient_epoch(state, self.data, self.runner, self._rivals, config, epoch, self.plan.seed)}

    def _map_pass(self, state: TrainingState) -> dict[str, Any]:
        model, prior = state.model, state.teacher
        assert prior is not None
        self.data.rebatch(self.plan.schedule.batch_frames)

        def gather(batch: Batch, observations: Tensor, step: Expectation) -> Statistics:
            return model.emissions.statistics(observations, batch.lengths, step.occupancy, step.pdfs)

        totals = accumulate(state, self.data, self.runner, gather)
        row = self._likelihood_row(state, totals)
        state.model = model.replaced(emissions=map_adapt(prior.emissions, totals, self.plan.schedule.map_prior_frames))
        return row
