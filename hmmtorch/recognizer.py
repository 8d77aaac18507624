"""`Recognizer`: one way to use any saved model."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.allocation import without_garbage_collection
from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError, InputWarning
from hmmtorch.features.bandwidth import bandwidth, warn_if_narrow
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.audio import AudioSource, read_audio, resample
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.hub import names_pretrained
from hmmtorch.formats.model_folder import damage_named, read_model_folder
from hmmtorch.graphs.ctc import CtcUnits
from hmmtorch.graphs.grammars import repeated, word_loop
from hmmtorch.graphs.lang import Lang, Pronunciations, given_lexicon, in_tokens
from hmmtorch.graphs.token_spelling import SpellingLexicon
from hmmtorch.graphs.units import PAUSES
from hmmtorch.graphs.vocabulary import checked_grammar, given_grammar, grammar_and_lexicon, missing_words, unit_lexicon
from hmmtorch.htk.features import StoredFeatures, read_features
from hmmtorch.htk.formats.parameters import holds_features
from hmmtorch.models.acoustic import acoustic_model
from hmmtorch.models.network import NetworkScorer, checked_frame_shift
from hmmtorch.models.network_classes import allowing
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.backends import available_device
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.interface import NO_VERIFIER, Engine
from hmmtorch.recognition.network_engine import network_engine, pretrained_engine
from hmmtorch.recognition.pieces import seconds_left_out
from hmmtorch.results import Alignment, Recognition, least_confidence
from hmmtorch.settings import Choice
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.text.turns import label_note, speaker_labels, split_turns

if TYPE_CHECKING:
    from hmmtorch.live.stream import Stream
    from hmmtorch.training.data import SpeechDataModule
    from hmmtorch.training.training_set import DataState
    from hmmtorch.verification.data import VerifierDataModule
    from hmmtorch.verification.verifier import Verifier

AudioFile = str | os.PathLike[str] | AudioSource | StoredFeatures
Audio = AudioFile | Tensor | np.ndarray
# By a model folder's kind. Imported on first use, so that a model pays only for its own.
_ENGINES = {
    "hmm": ("recognition.engine", "HmmEngine"),
    "verified": ("verification.engine", "VerifiedEngine"),
    "templates": ("templates.engine", "TemplateEngine"),
}
# So much sound besides the one sentence that a grammar allows may be another, and is not passed over in silence.
_LEFT_OUT_SECONDS = 0.1
# A recording that also lasts this long is taken to be a series of sentences.
_SERIES_SECONDS = 10.0


class Recognizer:
    """Recognises and aligns speech with any kind of model. Make one with `load`, `untrained` or `from_module`.

    Audio is a path, or samples in [-1, 1] as a tensor or array: (N,), or (B, N) for a batch.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        # What training has learned about each data module's speech, for the next task. `save` leaves it out.
        self.data_states: dict[str, DataState] = {}
        self._lang: Lang | None = None

    @classmethod
    def untrained(
        cls,
        corpus: Corpus,
        features: Choice = None,
        model: Choice = None,
        emissions: Choice = None,
        device: torch.device | str = "cpu",
    ) -> "Recognizer":
        """A flat start for `BaumWelch`: one Gaussian a state, and the corpus's own grammar.

        Args:
            corpus: from `load_corpus`. Its training set gives the first mean and variance.
            features: the name of a file in conf/features, such as "plp", or a mapping of changes to what
                `hmmtorch train` uses for this corpus.
            model: the same for conf/model.
            emissions: the same for conf/emissions.
            device: where the features are computed, and the model is left.
        """
        from hmmtorch.recognition.setup import untrained_engine

        return cls(untrained_engine(corpus, features, model, emissions, device))

    @classmethod
    def from_module(
        cls,
        network: nn.Module,
        lang: Lang,
        sample_rate: int = 16000,
        frame_shift: float | None = None,
        *,
        arguments: Mapping[str, Any] | None = None,
    ) -> "Recognizer":
        """Your own network as a recogniser of any of the words of `lang`, or for CTC of whatever its tokens spell.

        Args:
            network: from waves (B, N) and sample counts (B,) to scores (B, T, `lang.pdf_count`) and frame counts (B,).
                It is shared, and not copied. A `Scorer` knows its own rate, frame shift and arguments.
            frame_shift: the seconds between its frames. None measures that.
            arguments: what its constructor was given, by name, for `save`. By default they are worked out.
        """
        if not isinstance(lang, Lang):
            raise InputError(f"from_module takes a Lang, not a {type(lang).__name__}. Make one with Lang(lexicon).")
        if not isinstance(network, Scorer):
            return cls(
                network_engine(NetworkScorer.around(lang.units, network, sample_rate, frame_shift, arguments), lang)
            )
        if network.units.to_dict() != lang.units.to_dict():
            raise InputError(f"This {network.kind} has other units than the Lang. Build it with lang.units.")
        checked_frame_shift(network, network.frame_shift)
        network.describe()
        return cls(network_engine(network, lang))

    @classmethod
    @without_garbage_collection()
    def load(
        cls,
        path: str | os.PathLike[str],
        device: torch.device | str = "cpu",
        *,
        language: str | None = None,
        revision: str | None = None,
        allow_import: Iterable[str] = (),
        network: nn.Module | None = None,
    ) -> "Recognizer":
        """Open the `model/` folder of any recipe, or a CTC model of transformers by its name on the hub or its folder.

        Args:
            language: for a CTC model of several languages, the one to load; for one of phones, eSpeak's code.
            revision: the branch, tag or commit of a model on the hub.
            allow_import: the modules from which a network of your own may be imported, which runs their code.
            network: one that you have built, to take the saved weights in place of one that is imported.
        """
        if names_pretrained(path):
            return cls(pretrained_engine(path, language, revision)).to(device)
        description, tensors = read_model_folder(path)
        if language is not None or revision is not None:
            raise InputError(f"{path}: is a saved recogniser, with one language and no revisions. Leave those out.")
        if description["kind"] not in _ENGINES:
            raise InputError(f'{path}: holds a "{description["kind"]}", not a recogniser. Give a run\'s model/ folder.')
        module, name = _ENGINES[description["kind"]]
        engine_type = getattr(import_module(f"hmmtorch.{module}"), name)
        with damage_named(path), allowing(allow_import, network):
            engine = engine_type.from_stored(description, tensors)
        if network is not None and network not in cls(engine).hmm_engine("take a network").model.modules():
            raise InputError(f"{path}: was not made by from_module, and so has no use for a network. Leave it out.")
        return cls(engine).to(device)

    def to(self, device: torch.device | str) -> "Recognizer":
        """Move it, in place. All but the beam search then runs there."""
        self.engine.to(available_device(device))
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model folder, which `load` and the commands open."""
        self.engine.save(path)

    @property
    def sample_rate(self) -> int:
        return self.engine.sample_rate

    @property
    def model(self) -> Scorer:
        """The module from waves (B, N) and sample counts (B,) to scores (B, T, P) and frame counts (B,)."""
        return self.hmm_engine("give scores").model

    @property
    def lang(self) -> Lang:
        """The lexicon and the units whose states the model scores. `lang.graph(texts)` is a batch for the ops."""
        engine, lang = self.hmm_engine("give graphs"), self._lang
        if lang is None or lang.lexicon is not engine.lexicon or lang.transitions is not engine.model.transitions:
            lang = self._lang = engine.model.lang(engine.lexicon)
        return lang

    @property
    def verifier(self) -> "Verifier":
        """The module from waves (B, N) and sample counts (B,) to a `Verdict`, with its `texts` and `probability`."""
        if self.engine.verifier is None:
            raise InputError(NO_VERIFIER)
        return self.engine.verifier

    def calibrated(
        self, data: "VerifierDataModule", rejection_rate: float | None = None, **settings: float
    ) -> "Recognizer":
        """The same weights, with probabilities and a threshold that suit the held-out part of a `VerifierDataModule`.

        Args:
            rejection_rate: the share of in-vocabulary speech to reject; 0.05 by default.
            settings: `false_rejection_cost` and `false_acceptance_cost`, which take the place of the rate; and
                `oov_share`, the share of other sound that the probabilities are meant for.
        """
        given = settings if rejection_rate is None else settings | {"rejection_rate": rejection_rate}
        return Recognizer(self.engine.calibrated(data, given))

    def reshape(self, **parts: Any) -> None:
        """Put other `emissions`, `units`, `projection` or `adaptation` in the model, as stages of training do."""
        self.engine = replace(
            self.hmm_engine("be trained"), model=acoustic_model(self.model, "be reshaped").replaced(**parts)
        )

    def tuned(self, data: "SpeechDataModule | Corpus") -> "Recognizer":
        """The same recogniser, with search settings chosen on the validation set of a `SpeechDataModule` or corpus."""
        from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup

        corpus, engine = getattr(data, "corpus", data), self.hmm_engine("be tuned")
        if not isinstance(corpus, Corpus) or not corpus.validation:
            raise InputError("There is no validation set to tune on. Load the corpus with a validation_share above 0.")
        search = DecodingSetup(DecodeConfig(grammar="bigram"), corpus, engine.lexicon).tune(
            engine.model, engine.lexicon
        )
        return self._around(replace(engine, settings=search.settings_for(engine.grammar), tuning=search.tuning))

    @overload
    def recognize(self, audio: list[Any] | tuple[Any, ...], **options: Any) -> list[Recognition]: ...

    @overload
    def recognize(self, audio: AudioFile, **options: Any) -> Recognition: ...

    @overload
    def recognize(self, audio: Tensor | np.ndarray, **options: Any) -> Any: ...

    def recognize(  # type: ignore[misc]
        self,
        audio: Audio | Sequence[Audio],
        *,
        nbest: int = 1,
        speakers: Sequence[str] | None = None,
        sample_rate: int | None = None,
        confidences: bool = True,
        lattices: bool = False,
        names: Sequence[object] | None = None,
    ) -> Recognition | list[Recognition]:
        """The words of one recording, or a list of results for a list or a batch.

        Args:
            nbest: above 1, each result's `alternatives` lists that many word sequences.
            speakers: a name for each recording. Those of one name are normalised and adapted together.
            sample_rate: that of any samples given, if it is not the model's.
            confidences: False is faster for a model without a verifier, and every confidence is then None.
            lattices: whether each result gets its `lattice`.
            names: what messages call the recordings, in place of their paths or numbers.
        """
        several = isinstance(audio, list | tuple) or getattr(audio, "ndim", 0) == 2
        if isinstance(audio, Tensor | np.ndarray) and several and 0 < audio.shape[1] <= 8 < len(audio):
            raise InputError(
                f"Audio of shape {tuple(audio.shape)} looks like (samples, channels). Average its channels."
            )
        recordings: list[Any] = list(audio) if several else [audio]  # type: ignore[arg-type]
        if speakers is not None and (isinstance(speakers, str) or len(speakers) != len(recordings)):
            raise InputError(f"speakers must be a list that names one for each of the {len(recordings)} recordings.")
        waves = [self.recording(one, sample_rate) for one in recordings]
        results = self.engine.recognize(waves, speakers, nbest, confidences, lattices)
        for number, (name, wave) in enumerate(zip(names or _names(recordings), waves, strict=True)):
            if isinstance(wave, Tensor):
                warn_if_narrow(bandwidth(wave, self.sample_rate), self._bandwidth, name)
                results[number] = self._with_further_sentences(wave, results[number], name, nbest == 1 and not lattices)
        return results if several else results[0]

    def stream(
        self,
        sample_rate: int | None = None,
        *,
        pause: float = 0.35,
        longest: float = 20.0,
        second_pass: bool = True,
    ) -> "Stream":
        """For live audio: `feed` it chunks, read its `partial` text, and `finish` it. Streams can run in threads.

        Args:
            sample_rate: of the chunks, if it is not the model's.
            pause: the seconds of quiet that end an utterance.
            longest: the seconds after which an utterance is cut between two words.
            second_pass: recognise each utterance once more when it has ended, with its own normalisation and any
                speaker adaptation. Without that, a large vocabulary answers sooner.
        """
        from hmmtorch.live.stream import Stream

        rate = self.sample_rate if sample_rate is None else sample_rate
        stream = Stream(self.engine, rate, pause, longest, second_pass)
        warn_if_narrow(rate / 2, self._bandwidth, "The stream")
        return stream

    def align(self, audio: Audio, text: str | Sequence[str], *, sample_rate: int | None = None) -> Alignment:
        """The times of the words of a transcript, and of their phones. Each mismatch with the audio gets a warning.

        Args:
            text: prose, or a list of words. The result keeps its spelling.
            sample_rate: that of any samples given, if it is not the model's.
        """
        from hmmtorch.alignment.transcript_aligner import TranscriptAligner

        aligner = TranscriptAligner(self.hmm_engine("align"))
        written = text if isinstance(text, str) else " ".join(text)
        if labels := speaker_labels([written] if isinstance(text, str) else []):
            warnings.warn(label_note(labels), InputWarning, stacklevel=2)
            written = "\n".join(said for _, said in split_turns([(None, written)], labels))
        wave, [name] = self.recording(audio, sample_rate), _names([audio])
        if isinstance(wave, Tensor):
            warn_if_narrow(bandwidth(wave, self.sample_rate), self._bandwidth, name)
        [result] = aligner.align_text([wave], [written])
        if isinstance(result, InputError):
            raise result
        for mismatch in result.mismatches():
            warnings.warn(f"{name}: {mismatch}", InputWarning, stacklevel=2)
        return result

    def with_grammar(
        self,
        grammar: str | os.PathLike[str] | Iterable[str] | None = None,
        *,
        lexicon: Pronunciations | None = None,
        loop: bool = False,
        keywords: bool = False,
        encoding: str | None = None,
    ) -> "Recognizer":
        """A recogniser with the same acoustic model and another grammar.

        Args:
            grammar: a file, or a list of words and phrases of which one is said. None keeps the present grammar.
            lexicon: further pronunciations, as a file or as a mapping from a word to "units" or a list of those. Other
                new words are pronounced as the training words were, if the model knows how.
            loop: allow any sequence of the grammar's words.
            keywords: find its whole phrases among other speech.
            encoding: that of the files, if they are not UTF-8.
        """
        from hmmtorch.text.spelling import pronounce

        engine = self.hmm_engine("take a grammar")
        known = engine.lexicon if lexicon is None else _extended(engine, lexicon, encoding)
        given = engine.grammar if grammar is None else grammar
        if isinstance(given, str | os.PathLike):
            given, known = grammar_and_lexicon(given, known, engine.spelling, engine.model.units.hmm, encoding)
        network = given_grammar(given, known, loop, keywords)
        if engine.spelling and (missing := missing_words(network, known)):
            known = known.merged(pronounce(missing, **engine.spelling))
        checked_grammar(network, known, grammar if isinstance(grammar, str | os.PathLike) else "The grammar")
        return self._around(engine.with_grammar(network, known))

    def with_phone_loop(self) -> "Recognizer":
        """The same acoustic model, printing any sequence of its units."""
        engine = self.hmm_engine("loop over phones")
        if isinstance(engine.lexicon, SpellingLexicon):
            raise InputError("This model's units are letters, which it prints by itself when it is given no grammar.")
        units = engine.model.units.speech_units
        looping = engine.with_grammar(word_loop(units), unit_lexicon(units, engine.model.units.asks_position))
        # The penalty was chosen for words, which hold about three phones.
        looping.settings = replace(looping.settings, word_penalty=looping.settings.word_penalty / 3)
        return self._around(looping)

    def with_search(
        self, language_weight: float | None = None, word_penalty: float | None = None, beam: float | None = None
    ) -> "Recognizer":
        """The same recogniser, with any of these search settings in place of those chosen in training.

        Args:
            language_weight: multiplies the log probabilities of the grammar and the pronunciations.
            word_penalty: is added for each word. Lower it against insertions.
            beam: how far a path may fall behind the best one, in nats.
        """
        engine = self.hmm_engine("take search settings")
        settings = engine.settings.replaced(language_weight=language_weight, word_penalty=word_penalty, beam=beam)
        return self._around(engine.with_settings(settings))

    def enroll(self, word: str, audio: Audio | Sequence[Audio], *, sample_rate: int | None = None) -> None:
        """Teach a template recogniser a word, or more examples of one."""
        recordings: list[Any] = list(audio) if isinstance(audio, list | tuple) else [audio]
        self.engine.enroll(word, [self.wave(one, sample_rate) for one in recordings])

    def recording(self, audio: Audio, sample_rate: int | None = None) -> Tensor | StoredFeatures:
        """Like `wave`, except that an HMM recogniser also takes an HTK parameter file of its own features."""
        if isinstance(audio, StoredFeatures):
            return audio
        try:
            return self.wave(audio, sample_rate)
        except InputError:
            path = audio.path if isinstance(audio, AudioSource) else audio
            if not isinstance(path, str | os.PathLike) or not holds_features(path):
                raise
        if not isinstance(self.engine, HmmEngine):
            raise InputError(f"{path}: holds features, and a verifier or a template model needs audio. Give the audio.")
        if not isinstance(front_end := self.engine.model.feature_source, FrontEnd):
            raise InputError(f"{path}: holds features, and this model's network takes waves. Give the audio.")
        return read_features(path, front_end)

    def wave(self, audio: Audio, sample_rate: int | None = None) -> Tensor:
        """One recording as (N,) float32 samples at the model's rate."""
        if isinstance(audio, str | os.PathLike | AudioSource):
            return torch.from_numpy(read_audio(audio, self.sample_rate).samples)
        if not isinstance(audio, Tensor | np.ndarray):
            raise InputError(f"Audio was given as a {type(audio).__name__}. Give a path, a tensor or an array.")
        samples = audio.detach() if isinstance(audio, Tensor) else torch.from_numpy(np.array(audio))
        if samples.ndim == 2 and len(samples) == 1:
            samples = samples[0]
        if samples.dtype == torch.int16:
            samples = samples / 32768
        if samples.ndim != 1 or not samples.is_floating_point() or not samples.isfinite().all():
            raise InputError(
                f"Audio is {tuple(samples.shape)}, {samples.dtype}. Give finite floats in [-1, 1], (samples,)."
            )
        if sample_rate is None or sample_rate == self.sample_rate:
            return samples.float()
        return torch.from_numpy(resample(samples.float().cpu().numpy(), sample_rate, self.sample_rate))

    def hmm_engine(self, wish: str = "do that") -> HmmEngine:
        """The HMM recogniser inside, without any verifier. `wish` completes the error for a model that has none."""
        if (engine := self.engine.hmm) is None:
            raise InputError(f"A template model cannot {wish}. Use a model from `hmmtorch train`.")
        return engine

    @property
    def _bandwidth(self) -> float:
        return self.engine.hmm.bandwidth if self.engine.hmm else self.sample_rate / 2

    def _with_further_sentences(self, wave: Tensor, result: Recognition, name: object, may_divide: bool) -> Recognition:
        """`result`, unless the grammar allows one sentence of a list, and the recording holds a series of them."""
        if not self.engine.hears_one_sentence:
            return result
        if not result.words or (seconds := seconds_left_out(wave, self.sample_rate, result.words)) < _LEFT_OUT_SECONDS:
            return result
        if may_divide and len(wave) > _SERIES_SECONDS * self.sample_rate:
            sentences = self._sentences(wave)
            if sum(len(sentence.words) for sentence in sentences) > len(result.words):
                return _joined(sentences)
        warnings.warn(
            f'{name}: holds {seconds:.1f} s of other sound besides "{result.text}", and the model listens for only one '
            "word or sentence. If more was said, give each in a recording of its own, or use --loop or --keywords.",
            InputWarning,
            stacklevel=3,
        )
        return result

    def _sentences(self, wave: Tensor) -> list[Recognition]:
        """One sentence between each two pauses, or several if one leaves speech out."""
        sentences, hmm = self.stream().whole(wave), self.engine.hmm
        left_out = seconds_left_out(wave, self.sample_rate, (word for each in sentences for word in each.words))
        if left_out < _LEFT_OUT_SECONDS or not (hmm and isinstance(hmm.grammar, WordNetwork)):
            return sentences
        return self._around(replace(hmm, grammar=repeated(hmm.grammar))).stream().whole(wave)

    def _around(self, engine: HmmEngine) -> "Recognizer":
        """A recogniser like this one, verifier and all, on another base. Compiling now shows any fault at once."""
        _ = engine.decoder
        return Recognizer(self.engine.with_hmm(engine))


def _names(recordings: Sequence[Audio]) -> list[object]:
    """What messages call each: its path, or else its number."""
    paths = [audio.path if isinstance(audio, AudioSource) else audio for audio in recordings]
    return [path if isinstance(path, str | os.PathLike) else f"Recording {n}" for n, path in enumerate(paths, 1)]


def _joined(sentences: Sequence[Recognition]) -> Recognition:
    """One result for a series. Rejected sentences are left out, unless all were rejected."""
    kept = [sentence for sentence in sentences if sentence.accepted is not False] or sentences
    words = [word for sentence in kept for word in sentence.words]
    return Recognition(words, least_confidence(words), sum(sentence.score for sentence in kept), kept[0].accepted)


def _extended(engine: HmmEngine, given: Pronunciations, encoding: str | None) -> Lexicon:
    """The engine's lexicon, in which the given words have the given pronunciations."""
    new = given_lexicon(given, encoding)
    if isinstance(engine.model.units, CtcUnits):
        new = in_tokens(new, engine.model.units)
    if not all(map(engine.model.units.hmm, new.units)):
        # Dictionaries of one language differ in stress marks and in the case of their phones.
        names = {unit.casefold(): unit for unit in (*engine.model.units.speech_units, *PAUSES)}
        new = Lexicon(
            {
                word: [replace(v, units=tuple(names.get(unit.casefold(), unit) for unit in v.units)) for v in said]
                for word, said in new.without_stress().items()
            }
        )
    return engine.lexicon.with_entries(
        {**{word: said for word, said in engine.lexicon.items() if new.find(word) is None}, **new}
    )
