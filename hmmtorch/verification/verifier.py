"""`Verifier`: one module from waveforms to the probability that what was recognised is right."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.formats.model_folder import under_prefix, with_prefix
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.vocabulary import MAX_COMPILED_WORDS
from hmmtorch.metrics.scoring import align_words
from hmmtorch.ops.padding import bounded_batches
from hmmtorch.recognition.engine import HmmEngine, Observed
from hmmtorch.results import Recognition
from hmmtorch.text.lexicon import Lexicon, fold_word
from hmmtorch.verification.evidence import Evidence, build_source, settings_of
from hmmtorch.verification.fusion import ConfidenceModel, Fusion, LogOdds, WordEvidence
from hmmtorch.verification.hearing import ClipCutter
from hmmtorch.verification.words import Scope, WordClip, Words

BATCH_FRAMES = 16_000


@dataclass(frozen=True)
class Verdict:
    """What was recognised in B utterances, W words in all, and how likely it is to be right.

    Attributes:
        recognitions: each utterance's words, times and confidences, as `recognize` gives them.
        log_odds: (B,), of the whole utterance being right; -inf where no word was heard.
        word_log_odds: (W,), for the words of each utterance in turn.
        accepted: (B,), whether the log odds exceed the threshold. None unless the verifier `decides`.
        clips: for each utterance, its words as they were cut out.
        batches: those words as the sources of evidence saw them, for the sources' own losses.
    """

    recognitions: list[Recognition]
    log_odds: Tensor
    word_log_odds: Tensor
    accepted: Tensor | None
    clips: list[list[WordClip]]
    batches: list[Words]

    @property
    def texts(self) -> list[str]:
        return [recognition.text for recognition in self.recognitions]

    @property
    def probability(self) -> Tensor:
        return self.log_odds.sigmoid()

    @property
    def word_probability(self) -> Tensor:
        return self.word_log_odds.sigmoid()


class Verifier(nn.Module):
    """A recogniser, sources of evidence on its words, and the confidence models that fuse the evidence.

    Gradients reach all three, and the waves. Which words were heard, where they lie, and the sources that only count
    or time them are constants.

    Args:
        engine: the recogniser. Its acoustic model is the submodule `model`.
        vocabulary: the words that the verifier is trained on, as they were pronounced.
        settings: each source's kind and arguments, by name.
        keywords: if any are given, an utterance's confidence rests on these words alone.

    Attributes:
        confidence: "trained" is the model for those words, and "general" for any that the units can spell.
        cutter: recognises, and cuts the words out.
        fitted_on: a digest of each speaker and sound that it was fitted on, which calibration should avoid.
        calibrated_on_dictation: if so, its threshold suits no other grammar either.
    """

    def __init__(
        self,
        engine: HmmEngine,
        vocabulary: Lexicon,
        settings: Mapping[str, Mapping[str, Any]],
        keywords: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.vocabulary, self.settings, self.keywords = vocabulary, dict(settings), list(keywords)
        self.fitted_on: frozenset[int] = frozenset()
        self.calibrated_on_dictation = is_dictation(engine)
        self.scope = Scope(list(vocabulary), vocabulary, engine.model)
        self._listen_with(engine)
        self.sources = _Parts({name: build_source(name, settings[name], self.scope) for name in settings})
        self.confidence = _Parts({})
        self.sources.to(engine.model.transitions.logits)
        self.eval()

    @property
    def decides(self) -> bool:
        """Whether it accepts and rejects whole utterances.

        In dictation or a loop of phones nearly every utterance has an error somewhere, and a burst of noise is likelier
        to be all right than a sentence is. Only the words' confidences mean anything there, unless there are keywords.
        """
        engine = self.engine
        if self.calibrated_on_dictation or is_dictation(engine):
            return bool(self.keywords)
        units = engine.model.units.speech_units
        return set(engine.grammar.vocabulary) != set(units) or all(map(self._is_trained, units))

    def forward(
        self,
        waves: Tensor | Sequence[Tensor] | Sequence[Observed],
        sample_counts: Tensor | Sequence[int] | None = None,
        *,
        speakers: Sequence[str] | None = None,
        nbest: int = 1,
        references: Sequence[Sequence[str]] | None = None,
        lattices: bool = False,
    ) -> Verdict:
        """Recognise and judge a batch of recordings.

        Args:
            waves: (B, N), or a list of (N,) each. Training gives what the engine has already `Observed`.
            sample_counts: (B,), if the waves are padded.
            speakers: who speaks in each, for a model that normalises or adapts by speaker.
            nbest: with more than 1, each recognition has up to so many `alternatives`.
            references: the words that were said, in training.
            lattices: give each recognition its `lattice`.
        """
        observed = self._observed(waves, sample_counts, speakers)
        results, clips = self.hear([each.observations for each in observed], references, nbest, lattices)
        # An utterance with any word that the verifier was not trained on goes to the general confidence model.
        trained = [all(self._is_trained(clip.claim) for clip in heard) for heard in clips]
        like = self.model.transitions.logits
        log_odds, accepted = like.new_zeros(len(clips)), like.new_zeros(len(clips), dtype=torch.bool)
        word_log_odds = like.new_zeros(sum(map(len, clips)))
        batches: list[Words] = []
        decides = self.decides
        for is_trained in sorted(set(trained)):
            model = self.confidence["trained" if is_trained else "general"]
            rows = [row for row, flag in enumerate(trained) if flag == is_trained]
            flags = [flag == is_trained for flag, heard in zip(trained, clips, strict=True) for _ in heard]
            scope = self.scope if is_trained else self._general_scope
            odds = model(self.examine([clips[row] for row in rows], model.sources, scope, batches))
            log_odds[rows], accepted[rows] = odds.utterances.to(like), odds.accepted
            word_log_odds[like.new_tensor(flags, dtype=torch.bool)] = odds.words.to(like)
            _set_confidences([results[row] for row in rows], odds, decides)
        results = list(map(Observed.in_recording_time, observed, results))
        return Verdict(results, log_odds, word_log_odds, accepted if decides else None, clips, batches)

    def hear(
        self,
        observations: Sequence[Tensor],
        references: Sequence[Sequence[str]] | None = None,
        nbest: int = 1,
        lattices: bool = False,
    ) -> tuple[list[Recognition], list[list[WordClip]]]:
        """Each utterance's recognition, and its words' clips. With `references` those carry what was really said."""
        results, clips = self.cutter.hear(observations, self.sources.values(), nbest, lattices)
        return results, clips if references is None else list(map(self._with_truths, clips, references))

    def examine(
        self,
        utterances: Sequence[Sequence[WordClip]],
        names: Sequence[str] | None = None,
        scope: Scope | None = None,
        kept: list[Words] | None = None,
    ) -> WordEvidence:
        """The evidence of the named sources, or of all, on each word. In training, `kept` collects the batches."""
        clips, like = list(chain.from_iterable(utterances)), self.model.transitions.logits
        values = {name: like.new_zeros(len(clips), self.sources[name].width) for name in names or self.sources}
        for rows, words in self.batches(clips, scope):
            for name, columns in values.items():
                columns[rows] = _checked_values(name, self.sources[name], words).to(like)
            if kept is not None and torch.is_grad_enabled():
                kept.append(words)
        owners = like.new_tensor([row for row, heard in enumerate(utterances) for _ in heard], dtype=torch.long)
        counted = like.new_tensor([self.counts(clip.claim) for clip in clips], dtype=torch.bool)
        return WordEvidence(values, owners, counted, len(utterances))

    def batches(self, clips: Sequence[WordClip], scope: Scope | None = None) -> Iterator[tuple[list[int], Words]]:
        """The clips by length, as `Words` with their positions."""
        sizes = [len(clip.features) for clip in clips]
        for rows in bounded_batches(sorted(range(len(clips)), key=sizes.__getitem__), sizes, BATCH_FRAMES):
            yield rows, Words.of(scope or self.scope, self.model, [clips[row] for row in rows])

    def counts(self, word: str) -> bool:
        """Whether an utterance's confidence rests on this word."""
        return not self.keywords or fold_word(word) in map(fold_word, self.keywords)

    def labels(self, clips: Sequence[Sequence[WordClip]], references: Sequence[Sequence[str]]) -> tuple[Tensor, Tensor]:
        """Whether each word (W,) and each utterance (B,) is right, from clips that were heard with `references`."""
        words = [clip.truth == self.scope.words.numbers.get(clip.claim) for clip in chain.from_iterable(clips)]
        said = [list(filter(self.counts, reference)) for reference in references]
        heard = [[clip.claim for clip in utterance if self.counts(clip.claim)] for utterance in clips]
        utterances = [bool(truth) and truth == claim for truth, claim in zip(said, heard, strict=True)]
        return torch.tensor(words, dtype=torch.bool), torch.tensor(utterances, dtype=torch.bool)

    def add_source(self, name: str, source: Evidence) -> None:
        """Take another source of evidence. The fusion gives it no weight until it is trained.

        Args:
            name: what settings such as `frozen` call it.
            source: a module that was built for this verifier's `scope`.
        """
        if name in self.sources or not name.isidentifier():
            raise InputError(f'"{name}" cannot name a new source. Use a word other than {", ".join(self.sources)}.')
        self.settings = self.settings | {name: settings_of(source)}
        self.sources = _Parts({**self.sources, name: source.to(self.model.transitions.logits).eval()})
        self.confidence = _Parts({**self.confidence, "trained": self.confidence["trained"].widened(name, source.width)})

    def replaced(
        self,
        engine: HmmEngine | None = None,
        sources: Sequence[str] | None = None,
        confidence: Mapping[str, ConfidenceModel] | None = None,
    ) -> "Verifier":
        """A verifier with another recogniser, fewer sources or other confidence models, which shares the rest."""
        other = copy(self)
        other._modules = dict(self._modules)
        other._listen_with(engine or self.engine)
        other.settings = {name: self.settings[name] for name in self.sources if sources is None or name in sources}
        other.sources = _Parts({name: self.sources[name] for name in other.settings})
        other.confidence = _Parts(self.confidence if confidence is None else confidence).to(other.model.device)
        return other

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Its part of a model folder's description and tensors, without the recogniser."""
        description = {
            "vocabulary": self.vocabulary.to_dict(),
            "sources": self.settings,
            "keywords": self.keywords,
            "judges": {
                name: [fusion.describe() for fusion in self.confidence[name].fusions] for name in self.confidence
            },
            "fitted_on": sorted(self.fitted_on),
            "calibrated_on_dictation": self.calibrated_on_dictation,
        }
        sources, judges = self.sources.state_dict(), self.confidence.state_dict()
        return description, with_prefix("sources", sources) | with_prefix("judges", judges)

    @classmethod
    def from_stored(
        cls, engine: HmmEngine, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> "Verifier":
        # Building a network draws its first weights, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            vocabulary = Lexicon.from_dict(description["vocabulary"])
            verifier = cls(engine, vocabulary, description["sources"], list(map(str, description["keywords"])))
        verifier.fitted_on = frozenset(map(int, description["fitted_on"]))
        verifier.calibrated_on_dictation = bool(description["calibrated_on_dictation"])
        for name in "trained", "general":
            fusions = [Fusion(**arguments) for arguments in description["judges"][name]]
            if any(verifier.sources[source].width != width for one in fusions for source, width in one.widths.items()):
                raise ValueError("a fusion does not fit its sources")
            verifier.confidence[name] = ConfidenceModel(*fusions).requires_grad_(name == "trained")
        verifier.sources.load_state_dict(under_prefix("sources", tensors))
        verifier.confidence.load_state_dict(under_prefix("judges", tensors))
        if any(tensor.isnan().any() for tensor in tensors.values()):
            raise ValueError("the verifier holds NaN")
        return verifier.eval()

    def _listen_with(self, engine: HmmEngine) -> None:
        self.engine, self.model, self.cutter = engine, engine.model, ClipCutter(engine)
        self._general_scope = Scope([], engine.lexicon, engine.model)

    def _observed(self, waves: Any, sample_counts: Any, speakers: Sequence[str] | None) -> list[Observed]:
        if isinstance(waves, Tensor):
            counts = [waves.shape[-1]] * len(waves) if sample_counts is None else list(map(int, sample_counts))
            if waves.ndim != 2 or len(counts) != len(waves) or not all(0 <= n <= waves.shape[1] for n in counts):
                raise InputError(
                    f"The waves are {tuple(waves.shape)}. Give (batch, samples), and each row's count of samples."
                )
            waves = [wave[:count] for wave, count in zip(waves, counts, strict=True)]
        if all(isinstance(each, Observed) for each in waves):
            return list(waves)
        return self.engine.observe(waves, speakers, gradients=torch.is_grad_enabled())

    def _is_trained(self, word: str) -> bool:
        return self.vocabulary.get(word) == self.engine.lexicon[word]

    def _with_truths(self, clips: Sequence[WordClip], reference: Sequence[str]) -> list[WordClip]:
        """A substitution's truth is the word that was said, and an insertion's is none of the vocabulary."""
        numbers, pairs = self.scope.words.numbers, align_words(reference, [clip.claim for clip in clips])
        said = [word or "" for word, heard in pairs if heard is not None]
        return [clip._replace(truth=numbers.get(word, len(numbers))) for clip, word in zip(clips, said, strict=True)]


def is_dictation(engine: HmmEngine) -> bool:
    """Whether it recognises with an n-gram model of a large vocabulary."""
    return isinstance(engine.grammar, LanguageModel) and len(engine.grammar.vocabulary) > MAX_COMPILED_WORDS


class _Parts(nn.ModuleDict):
    """Any word may name a part, even one such as "values" that `ModuleDict` refuses."""

    __getitem__: Callable[..., Any]
    values: Callable[..., Any]
    items: Callable[..., Any]

    def __init__(self, parts: Any) -> None:
        super().__init__()
        self._modules.update(parts.items())
        self.training = False


def _set_confidences(results: Sequence[Recognition], odds: LogOdds, decides: bool) -> None:
    """The other hypotheses of an N-best list keep the search's own."""
    words, utterances, accepted = odds
    for word, confidence in zip((w for result in results for w in result.words), words.sigmoid().tolist(), strict=True):
        word.confidence = confidence
    for result, confidence, decision in zip(results, utterances.sigmoid().tolist(), accepted.tolist(), strict=True):
        result.confidence, result.accepted = confidence, decision if decides else None
        result.alternatives[:1] = [replace(result, alternatives=[], lattice=None) for _ in result.alternatives[:1]]


def _checked_values(name: str, source: Evidence, words: Words) -> Tensor:
    values = source(words)
    if values.shape != (len(words), source.width) and (values.shape, source.width) != ((len(words),), 1):
        raise InputError(
            f"evidence.{name}: gave {tuple(values.shape)} for {len(words)} words. "
            f"Return ({len(words)}, {source.width}), or set its class's width."
        )
    return values.reshape(len(words), -1)
