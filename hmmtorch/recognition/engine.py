"""An HMM recogniser as a whole: acoustic model, lexicon, grammar and search settings."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np
import torch
from torch import Tensor

from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.model_folder import under_prefix, with_prefix
from hmmtorch.graphs.backoff import ngram_network
from hmmtorch.graphs.lang import with_spelling
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.vocabulary import Grammar
from hmmtorch.htk.features import StoredFeatures
from hmmtorch.models.acoustic import acoustic_model
from hmmtorch.models.kinds import restore_scorer
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.padding import padded
from hmmtorch.recognition.interface import Engine
from hmmtorch.recognition.pieces import Pieces, cut_at_pauses, has_digital_silence
from hmmtorch.results import Recognition
from hmmtorch.search.decoder import NO_BEAM, Decoder, SearchSettings, Tuning
from hmmtorch.search.frame_scores import FrameScores, frame_scorer
from hmmtorch.search.spelled_words import ending_a_word
from hmmtorch.text.letter_to_sound import LetterToSound
from hmmtorch.text.lexicon import Lexicon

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


@dataclass(frozen=True)
class TrainingAudio:
    """What an engine knows of its training audio, to prepare recordings that are unlike it. None is unknown.

    Attributes:
        utterance_seconds: the median length of an utterance.
        digital_silence: whether more than a few utterances held runs of zeros.
        bandwidth: the highest frequency, in Hz, at which most of it had sound.
        normalization_prior: where a stream's normalisation starts, as `features.running.normalization_prior` gives it.
    """

    utterance_seconds: float = 3.0
    digital_silence: bool | None = None
    bandwidth: float | None = None
    normalization_prior: Mapping[str, Any] | None = None


@dataclass(eq=False)
class HmmEngine(Engine):
    """An HMM recogniser.

    Attributes:
        settings: the search settings that go with `grammar`.
        tuning: gives the settings for another grammar.
        spelling: how new words are pronounced, as the arguments of `text.spelling.pronounce`.
        boundary_scale: aligned boundaries are means over all paths at this scale. None takes the best path's.
        centred_times: whether two frames meet midway between their centres. Otherwise a frame's time is its start, as
            in HVite, which a model from HTK keeps.
        refit: whether the model was trained on its corpus's validation set too.
        training_config: the `to_dict()` of the `TrainingConfig` that made the model, if a recipe did.
    """

    model: Scorer
    lexicon: Lexicon
    grammar: Grammar
    settings: SearchSettings = field(default_factory=SearchSettings)
    tuning: Tuning = field(default_factory=Tuning)
    spelling: dict[str, Any] = field(default_factory=dict)
    training_audio: TrainingAudio = field(default_factory=TrainingAudio)
    boundary_scale: float | None = None
    centred_times: bool = False
    refit: bool = False
    training_config: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.lexicon = with_spelling(self.lexicon, self.model.units)

    @property
    def hmm(self) -> Self:
        return self

    @property
    def sample_rate(self) -> int:
        return self.model.sample_rate

    @property
    def usual_seconds(self) -> float:
        """How long a training utterance was, which is the span that features are normalised over."""
        return min(max(self.training_audio.utterance_seconds, 1.0), LONG_SECONDS)

    @property
    def bandwidth(self) -> float:
        """The highest frequency in Hz that the model listens to, and at which its training audio had sound."""
        return min(self.model.highest_frequency, self.training_audio.bandwidth or math.inf)

    def is_long(self, wave: Tensor | StoredFeatures) -> TypeGuard[Tensor]:
        return isinstance(wave, Tensor) and len(wave) / self.sample_rate > max(LONG_SECONDS, 2 * self.usual_seconds)

    def needs_pieces(self, wave: Tensor | StoredFeatures) -> TypeGuard[Tensor]:
        """Whether it is long, or has digital silence, which a model that never heard any takes for words."""
        if isinstance(wave, Tensor) and self.training_audio.digital_silence is False:
            return self.is_long(wave) or has_digital_silence(wave, self.sample_rate)
        return self.is_long(wave)

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self.model.lang(self.lexicon), self.grammar, self.model.frame_shift)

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

    def to(self, device: torch.device | str) -> Self:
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
        computed = iter(self.model.extract(sounds, voices, logits.device, gradients))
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
        if not self.model.adapts:
            return observations
        from hmmtorch.recognition.adaptation import adapt_to_speakers

        model, settings = acoustic_model(self.model, "adapt to a speaker"), self.unadapted_settings
        return adapt_to_speakers(model, self.decoder, settings, self.lexicon, observations, speakers, transcripts)

    @property
    def unadapted_settings(self) -> SearchSettings:
        """Settings for a quick first pass. The tuned ones belong to the final emissions, whose scores may span less."""
        settings = Tuning().settings_for(self.grammar)
        if self.decoder.language_model:
            return replace(settings, max_active=settings.max_active // 4)
        return replace(settings, beam=settings.beam / 2)

    def scores(self, observations: Sequence[Tensor]) -> list[FrameScores]:
        return list(map(frame_scorer(self.model), observations))

    @torch.no_grad()
    def score_tables(self, observations: Sequence[Tensor]) -> list[FrameScores]:
        """Every pdf's score at every frame, for searching the same speech many times."""
        return [FrameScores.from_table(self.model.score(rows[None])[0]) for rows in observations]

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
            nothing = self.model.transitions.logits.detach().new_zeros(0, self.model.dimension)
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

    def pieces(self, wave: Tensor, longest: float = 2.0) -> Pieces:
        """(N,) in pieces from half a usual utterance up to `longest` of them."""
        usual, shift = self.usual_seconds, self.model.frame_shift
        heard = bool(self.training_audio.digital_silence)
        return cut_at_pauses(wave, self.sample_rate, shift, usual / 2, longest * usual, keep_digital_silence=heard)

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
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
            "training_audio": asdict(self.training_audio),
            "boundary_scale": self.boundary_scale,
            "centred_times": self.centred_times,
            "refit": self.refit,
            "training_config": self.training_config,
        }
        grammar = {name: torch.tensor(array) for name, array in self.grammar.arrays().items()}
        return description, {**with_prefix("model", self.model.state_dict()), **with_prefix("grammar", grammar)}

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        arrays = {name: tensor.numpy() for name, tensor in under_prefix("grammar", tensors).items()}
        words, (plain, weighted) = description["grammar"], (SearchSettings(**each) for each in description["tuning"])
        return cls(
            restore_scorer(description["model"], under_prefix("model", tensors)),
            Lexicon.from_dict(description["lexicon"]),
            LanguageModel.from_arrays(arrays) if words is None else WordNetwork.from_arrays(words, arrays),
            SearchSettings(**description["settings"]),
            Tuning(plain, weighted, float(description["language_model_beam"])),
            dict(description["spelling"]),
            TrainingAudio(**description["training_audio"]),
            description["boundary_scale"],
            description["centred_times"],
            description["refit"],
            dict(description["training_config"]),
        )


def _stored_settings(settings: SearchSettings) -> dict[str, float]:
    return asdict(replace(settings, beam=min(settings.beam, NO_BEAM)))
