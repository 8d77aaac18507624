"""An HMM recogniser as a whole: acoustic model, lexicon, grammar and search settings."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hmmtorch.decoding.aligner import align
from hmmtorch.decoding.decoder import Decoder, SearchSettings, Tuning
from hmmtorch.decoding.frame_scores import FrameScores, frame_scorer
from hmmtorch.decoding.results import Alignment, Recognition
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.formats.model_folder import under_prefix, with_prefix, write_model_folder
from hmmtorch.formats.word_network import WordNetwork
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.extraction import extract_features, padded


@dataclass(eq=False)
class HmmEngine:
    """`settings` go with `grammar`, and `tuning` gives those for another.

    `spelling` says how new words are pronounced, and `training` how the model was trained; both are JSON.
    """

    model: AcousticModel
    lexicon: Lexicon
    grammar: WordNetwork
    settings: SearchSettings = field(default_factory=SearchSettings)
    tuning: Tuning = field(default_factory=Tuning)
    spelling: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)

    @property
    def sample_rate(self) -> int:
        return self.model.front_end.sample_rate

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self.model, self.lexicon, self.grammar)

    def with_grammar(self, grammar: WordNetwork, lexicon: Lexicon | None = None) -> "HmmEngine":
        lexicon = self.lexicon if lexicon is None else lexicon
        return replace(self, grammar=grammar, lexicon=lexicon, settings=self.tuning.settings_for(grammar))

    def to(self, device: torch.device | str) -> "HmmEngine":
        self.model.to(device)
        return self

    def features(self, waves: Sequence[Tensor], speakers: Sequence[str] | None = None) -> list[Tensor]:
        """(N,) each -> (T, F) each, on the model's device."""
        logits = self.model.transitions.logits
        return extract_features(self.model.front_end, (w.to(logits.dtype) for w in waves), speakers, logits.device)

    @torch.no_grad()
    def observations(
        self,
        features: Sequence[Tensor],
        speakers: Sequence[str] | None = None,
        transcripts: Sequence[Sequence[str]] | None = None,
    ) -> list[Tensor]:
        """What the emissions score: projected, and adapted to each speaker if the model was trained that way.

        Adaptation goes by `transcripts` if they are given, and by a first recognition if not.
        """
        observations = [self.model.observations(*padded([rows]))[0] for rows in features]
        if self.model.adaptation is None:
            return observations
        from hmmtorch.decoding.adaptation import adapt_to_speakers

        # The tuned settings belong to the final emissions, whose scores may have quite another range.
        settings = Tuning().settings_for(self.grammar)
        return adapt_to_speakers(self.decoder, settings, self.lexicon, observations, speakers, transcripts)

    def scores(self, observations: Sequence[Tensor]) -> list[FrameScores]:
        return list(map(frame_scorer(self.model.emissions), observations))

    @torch.no_grad()
    def score_tables(self, observations: Sequence[Tensor]) -> list[FrameScores]:
        """Every pdf's score at every frame, for searching the same speech many times."""
        return [FrameScores.from_table(self.model.emissions(rows[None])[0]) for rows in observations]

    def recognize(
        self, waves: Sequence[Tensor], speakers: Sequence[str] | None = None, nbest: int = 1
    ) -> list[Recognition]:
        return self.recognize_features(self.features(waves, speakers), speakers, nbest)

    def recognize_features(
        self,
        features: Sequence[Tensor],
        speakers: Sequence[str] | None = None,
        nbest: int = 1,
        confidences: bool = True,
    ) -> list[Recognition]:
        """Features that never change, as digital silence gives, hold no words whatever the grammar demands."""
        features = [rows[:0] if bool((rows == rows[:1]).all()) else rows for rows in features]
        return self.decoder.decode(
            self.scores(self.observations(features, speakers)), self.settings, nbest, confidences
        )

    def align(self, wave: Tensor, words: Sequence[str]) -> Alignment:
        [scores] = self.scores(self.observations(self.features([wave]), transcripts=[words]))
        alignment = align(self.model, self.lexicon, scores, words, self.settings.beam)
        return replace(alignment, duration=len(wave) / self.sample_rate)

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The description and tensors of a model folder."""
        description = {
            "kind": "hmm",
            "model": self.model.describe(),
            "lexicon": self.lexicon.to_dict(),
            "grammar": list(self.grammar.words),
            "settings": _stored_settings(self.settings),
            "tuning": [_stored_settings(self.tuning.plain), _stored_settings(self.tuning.weighted)],
            "spelling": self.spelling,
            "training": self.training,
        }
        grammar = {name: torch.tensor(array) for name, array in self.grammar.arrays().items()}
        return description, {**with_prefix("model", self.model.state_dict()), **with_prefix("grammar", grammar)}

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "HmmEngine":
        arrays = {name: tensor.numpy() for name, tensor in under_prefix("grammar", tensors).items()}
        return cls(
            AcousticModel.restore(description["model"], under_prefix("model", tensors)),
            Lexicon.from_dict(description["lexicon"]),
            WordNetwork.from_arrays(description["grammar"], arrays),
            SearchSettings(**description["settings"]),
            Tuning(*(SearchSettings(**settings) for settings in description["tuning"])),
            dict(description["spelling"]),
            dict(description["training"]),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        write_model_folder(path, *self.stored())


def _stored_settings(settings: SearchSettings) -> dict[str, float]:
    # JSON has no infinity.
    return asdict(replace(settings, beam=min(settings.beam, 1e30)))
