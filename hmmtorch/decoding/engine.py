"""An HMM recogniser as a whole: acoustic model, lexicon, grammar and search settings."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from hmmtorch.decoding.decoder import LANGUAGE_MODEL_BEAM, NO_BEAM, Decoder, SearchSettings, Tuning
from hmmtorch.decoding.frame_scores import FrameScores, frame_scorer
from hmmtorch.decoding.letter_to_sound import LetterToSound
from hmmtorch.decoding.pieces import Pieces, cut_at_pauses, has_digital_silence
from hmmtorch.decoding.results import Recognition
from hmmtorch.decoding.spelled_words import ending_a_word
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.formats.model_folder import under_prefix, with_prefix, write_model_folder
from hmmtorch.graphs.backoff import ngram_network
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.vocabulary import Grammar
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.extraction import extract_features, padded
from hmmtorch.models.htk_features import StoredFeatures
from hmmtorch.models.lang import with_spelling

# A longer recording is cut into pieces, unless the model was trained on such.
LONG_SECONDS = 30.0


class Observed(NamedTuple):
    """A recording's `observations` (T, D). If they are those of its `pieces`, `piece_frames` numbers each one's."""

    observations: Tensor
    pieces: Pieces | None = None
    piece_frames: Sequence[range] = ()

    def in_recording_time(self, result: Recognition) -> Recognition:
        """`result`, with its words moved from the time of the observations to that of the recording."""
        if self.pieces and self.piece_frames:
            words = (word for hypothesis in result.alternatives or [result] for word in hypothesis.words)
            self.pieces.restore_times(words, self.piece_frames)
            if result.lattice:
                ends = np.append(0, self.pieces.places(self.piece_frames) + 1)
                result.lattice = replace(result.lattice, frame=ends[result.lattice.frame])
        return result


@dataclass(eq=False)
class HmmEngine:
    """`settings` go with `grammar`, and `tuning` gives those for another.

    `spelling` says how new words are pronounced, and `training` how the model was trained; both are JSON.
    """

    model: AcousticModel
    lexicon: Lexicon
    grammar: Grammar
    settings: SearchSettings = field(default_factory=SearchSettings)
    tuning: Tuning = field(default_factory=Tuning)
    spelling: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.lexicon = with_spelling(self.lexicon, self.model.units)

    @property
    def sample_rate(self) -> int:
        return self.model.front_end.sample_rate

    @property
    def usual_seconds(self) -> float:
        """How long a training utterance was, which is the span that features are normalised over."""
        return min(max(float(self.training.get("utterance_seconds", 3.0)), 1.0), LONG_SECONDS)

    @property
    def bandwidth(self) -> float:
        """The highest frequency in Hz that the model listens to, and at which its training audio had sound."""
        front_end = self.model.front_end
        highest = front_end.config.high_frequency if isinstance(front_end, FrontEnd) else None
        return min(highest or self.sample_rate / 2, self.training.get("bandwidth", self.sample_rate))

    def is_long(self, wave: Tensor | StoredFeatures) -> TypeGuard[Tensor]:
        return isinstance(wave, Tensor) and len(wave) / self.sample_rate > max(LONG_SECONDS, 2 * self.usual_seconds)

    def needs_pieces(self, wave: Tensor | StoredFeatures) -> TypeGuard[Tensor]:
        """Whether it is long, or has digital silence, which a model that never heard any takes for words."""
        if isinstance(wave, Tensor) and self.training.get("digital_silence") is False:
            return self.is_long(wave) or has_digital_silence(wave, self.sample_rate)
        return self.is_long(wave)

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self.model.lang(self.lexicon), self.grammar, self.model.front_end.frame_shift)

    @cached_property
    def letter_to_sound(self) -> LetterToSound:
        return LetterToSound(self.lexicon)

    def word_network(self) -> WordNetwork:
        """The grammar, compiled even if it is a language model, for HTK or for a `Graph`."""
        if isinstance(self.grammar, WordNetwork):
            return self.grammar
        return ngram_network(self.grammar, lambda word: self.lexicon.find(word) is not None)

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or another process, compiles the grammar again."""
        return {name: value for name, value in vars(self).items() if name not in ("decoder", "letter_to_sound")}

    def with_grammar(self, grammar: Grammar, lexicon: Lexicon | None = None) -> "HmmEngine":
        lexicon = self.lexicon if lexicon is None else lexicon
        return replace(self, grammar=grammar, lexicon=lexicon, settings=self.tuning.settings_for(grammar))

    def with_settings(self, settings: SearchSettings) -> "HmmEngine":
        """A copy that shares the decoder, which takes seconds to lay out for a large vocabulary."""
        engine = copy(self)
        engine.settings, engine.decoder = settings, self.decoder
        return engine

    def to(self, device: torch.device | str) -> "HmmEngine":
        self.model.check_device(device)
        self.model.to(device)
        return self

    def features(
        self, waves: Sequence[Tensor | StoredFeatures], speakers: Sequence[str] | None = None, gradients: bool = False
    ) -> list[Tensor]:
        """(N,) each -> (T, F) each, on the model's device."""
        logits = self.model.transitions.logits.detach()
        sounds = (wave.to(logits.dtype) for wave in waves if isinstance(wave, Tensor))
        voices = speakers and [name for name, wave in zip(speakers, waves, strict=True) if isinstance(wave, Tensor)]
        computed = iter(extract_features(self.model.front_end, sounds, voices, logits.device, gradients))
        return [next(computed) if isinstance(wave, Tensor) else wave.rows.to(logits) for wave in waves]

    def observations(
        self,
        features: Sequence[Tensor],
        speakers: Sequence[str] | None = None,
        transcripts: Sequence[Sequence[str]] | None = None,
        gradients: bool = False,
    ) -> list[Tensor]:
        """What the emissions score: projected, and adapted to each speaker if the model was trained that way.

        Adaptation goes by `transcripts` if they are given, and by a first recognition if not. With `gradients`, its
        transforms are constants.
        """
        if torch.is_grad_enabled() and not gradients:
            return torch.no_grad()(self.observations)(features, speakers, transcripts)
        like = self.model.transitions.logits
        observations = [self.model.observations(*padded([rows.to(like)]))[0] for rows in features]
        if self.model.adaptation is None:
            return observations
        from hmmtorch.decoding.adaptation import adapt_to_speakers

        settings = self.unadapted_settings
        return adapt_to_speakers(self.model, self.decoder, settings, self.lexicon, observations, speakers, transcripts)

    @property
    def unadapted_settings(self) -> SearchSettings:
        """For a quick first pass. The tuned settings belong to the final emissions, whose scores may span less."""
        settings = Tuning().settings_for(self.grammar)
        if isinstance(self.grammar, LanguageModel):
            return replace(settings, max_active=settings.max_active // 4)
        return replace(settings, beam=settings.beam / 2)

    def scores(self, observations: Sequence[Tensor]) -> list[FrameScores]:
        return list(map(frame_scorer(self.model.emissions), observations))

    @torch.no_grad()
    def score_tables(self, observations: Sequence[Tensor]) -> list[FrameScores]:
        """Every pdf's score at every frame, for searching the same speech many times."""
        return [FrameScores.from_table(self.model.emissions(rows[None])[0]) for rows in observations]

    def observe(
        self, waves: Sequence[Tensor | StoredFeatures], speakers: Sequence[str] | None = None, gradients: bool = False
    ) -> list[Observed]:
        """What the search is given for each recording.

        One that `needs_pieces` is cut at its pauses. Each piece is normalised and adapted by itself, long silences are
        passed over, and the rest is joined again.
        """
        cut = {index: self.pieces(wave) for index, wave in enumerate(waves) if self.needs_pieces(wave)}
        whole = [index for index in range(len(waves)) if index not in cut]
        names = speakers and [speakers[index] for index in whole]
        observations = self.observations(
            self.features([waves[index] for index in whole], names, gradients), names, None, gradients
        )
        observed = dict(zip(whole, map(Observed, observations), strict=True))
        for index, pieces in cut.items():
            names = [""] * len(pieces.waves) if speakers else None
            parts = self.observations(self.features(pieces.waves, names, gradients), names, None, gradients)
            parts = [ending_a_word(part, self.model.units) for part in parts]
            nothing = self.model.transitions.logits.detach().new_zeros(0, self.model.emissions.dimension)
            observed[index] = Observed(torch.cat([nothing, *parts]), pieces, [range(len(part)) for part in parts])
        return [observed[index] for index in range(len(waves))]

    def decode(
        self, observations: Sequence[Tensor], nbest: int = 1, confidences: bool = True, lattices: bool = False
    ) -> list[Recognition]:
        """Observations that never change, as digital silence gives, hold no words whatever the grammar demands."""
        observations = [rows[:0] if bool((rows == rows[:1]).all()) else rows for rows in observations]
        return self.decoder.decode(self.scores(observations), self.settings, nbest, confidences, lattices)

    def recognize(
        self,
        waves: Sequence[Tensor | StoredFeatures],
        speakers: Sequence[str] | None = None,
        nbest: int = 1,
        confidences: bool = True,
        lattices: bool = False,
    ) -> list[Recognition]:
        observed = self.observe(waves, speakers)
        results = self.decode([each.observations for each in observed], nbest, confidences, lattices)
        return list(map(Observed.in_recording_time, observed, results))

    def recognize_features(
        self,
        features: Sequence[Tensor],
        speakers: Sequence[str] | None = None,
        nbest: int = 1,
        confidences: bool = True,
        lattices: bool = False,
    ) -> list[Recognition]:
        """As `recognize`, from the front-end's output."""
        return self.decode(self.observations(features, speakers), nbest, confidences, lattices)

    def pieces(self, wave: Tensor, longest: float = 2.0) -> Pieces:
        """(N,) in pieces from half a usual utterance up to `longest` of them."""
        usual, shift = self.usual_seconds, self.model.front_end.frame_shift
        heard = bool(self.training.get("digital_silence"))
        return cut_at_pauses(wave, self.sample_rate, shift, usual / 2, longest * usual, keep_digital_silence=heard)

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The description and tensors of a model folder."""
        description = {
            "kind": "hmm",
            "model": self.model.describe(),
            "lexicon": self.lexicon.to_dict(),
            # A language model has its words among its arrays.
            "grammar": list(self.grammar.words) if isinstance(self.grammar, WordNetwork) else None,
            "settings": _stored_settings(self.settings),
            "tuning": [_stored_settings(self.tuning.plain), _stored_settings(self.tuning.weighted)],
            "language_model_beam": self.tuning.language_model_beam,
            "spelling": self.spelling,
            "training": self.training,
        }
        grammar = {name: torch.tensor(array) for name, array in self.grammar.arrays().items()}
        return description, {**with_prefix("model", self.model.state_dict()), **with_prefix("grammar", grammar)}

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "HmmEngine":
        arrays = {name: tensor.numpy() for name, tensor in under_prefix("grammar", tensors).items()}
        words, (plain, weighted) = description["grammar"], (SearchSettings(**own) for own in description["tuning"])
        return cls(
            AcousticModel.restore(description["model"], under_prefix("model", tensors)),
            Lexicon.from_dict(description["lexicon"]),
            LanguageModel.from_arrays(arrays) if words is None else WordNetwork.from_arrays(words, arrays),
            SearchSettings(**description["settings"]),
            Tuning(plain, weighted, float(description.get("language_model_beam", LANGUAGE_MODEL_BEAM))),
            dict(description["spelling"]),
            dict(description["training"]),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        write_model_folder(path, *self.stored())


def _stored_settings(settings: SearchSettings) -> dict[str, float]:
    return asdict(replace(settings, beam=min(settings.beam, NO_BEAM)))
