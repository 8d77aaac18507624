"""Everything that training carries from one step to the next, and its checkpoint."""

import os
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from hmmtorch.emissions.transforms import apply_transform
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.formats.model_folder import damage_named, read_model_folder, under_prefix, with_prefix, write_model_folder
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.training.data import Batch


@dataclass
class TrainingState:
    """`speaker_transforms` (speakers, D, D + 1) are fMLLR's. `teacher` is the model that gradient training began with.

    The Jacobians are what MLLT and fMLLR add to the log-likelihood per frame.
    `unusable` numbers the examples that no path of their transcript fitted in the last pass.
    """

    model: AcousticModel
    lexicon: Lexicon
    speaker_transforms: Tensor | None = None
    projection_jacobian: float = 0.0
    speaker_jacobian: float = 0.0
    teacher: AcousticModel | None = None
    optimizer: dict[str, Tensor] = field(default_factory=dict)
    steps_done: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    unusable: list[int] = field(default_factory=list)

    def observations(self, batch: Batch, adapted: bool = True) -> Tensor:
        """What the emissions model. (B, T, D)."""
        features = batch.features if batch.waves is None else self.model.front_end(*batch.waves)[0]
        observations = self.model.observations(features, batch.lengths)
        if self.speaker_transforms is None or not adapted:
            return observations
        return apply_transform(self.speaker_transforms.to(observations.device)[batch.speakers], observations)

    def save(self, path: str | os.PathLike[str]) -> None:
        description = {
            "kind": "checkpoint",
            "model": self.model.describe(),
            "teacher": self.teacher and self.teacher.describe(),
            "lexicon": self.lexicon.to_dict(),
            "jacobians": [self.projection_jacobian, self.speaker_jacobian],
            "steps_done": self.steps_done,
            "history": self.history,
            "unusable": self.unusable,
        }
        tensors = with_prefix("model", self.model.state_dict()) | with_prefix("optimizer", self.optimizer)
        if self.teacher is not None:
            tensors |= with_prefix("teacher", self.teacher.state_dict())
        if self.speaker_transforms is not None:
            tensors["speaker_transforms"] = self.speaker_transforms
        write_model_folder(path, description, tensors)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TrainingState":
        description, tensors = read_model_folder(path)
        with damage_named(path):
            teacher = description["teacher"]
            return cls(
                AcousticModel.restore(description["model"], under_prefix("model", tensors)),
                Lexicon.from_dict(description["lexicon"]),
                tensors.get("speaker_transforms"),
                description["jacobians"][0],
                description["jacobians"][1],
                teacher and AcousticModel.restore(teacher, under_prefix("teacher", tensors)),
                under_prefix("optimizer", tensors),
                description["steps_done"],
                description["history"],
                description["unusable"],
            )
