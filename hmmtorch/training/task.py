"""What a trained model is to recognise, and its search settings, chosen on held-out speech."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import is_not
from pathlib import Path
from statistics import mean, median
from typing import Any

import torch

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.decoding.decoder import SearchSettings, Tuning
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.pieces import has_digital_silence
from hmmtorch.decoding.results import Recognition
from hmmtorch.decoding.scoring import Scores, score
from hmmtorch.decoding.tuning import Tuner
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import read_audio
from hmmtorch.formats.lexicon import Lexicon, fold_word
from hmmtorch.formats.word_network import WordNetwork
from hmmtorch.graphs.grammars import count_bigram, keywords_among_fillers, ngram_network, one_of, word_loop
from hmmtorch.graphs.vocabulary import checked_grammar, grammar_from_file, unit_lexicon
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.training.feature_cache import Example, cached_examples
from hmmtorch.training.state import TrainingState

NAMED_GRAMMARS = ("auto", "loop", "isolated", "bigram", "keywords", "phone_loop", "syllable_loop")
# Tuning keeps every score of this much held-out speech in memory.
MAX_TUNING_FRAMES = 120_000
_DECODED_AT_ONCE = 256
# Pruning saves nothing on a grammar this small, and models of few words, trained on little, are easily too sure.
_FEW_WORDS = 50


@dataclass(frozen=True)
class DecodeConfig:
    """The settings under `decode.`; conf/train.yaml explains them."""

    grammar: str = "auto"
    keywords: list[str] = field(default_factory=list)
    language_weight: float | None = None
    word_penalty: float | None = None
    beam: float | None = None
    speakers: bool = True


class Task:
    """A corpus's words, or its phones or syllables, under the grammar that `config` names."""

    def __init__(self, config: DecodeConfig, corpus: Corpus, lexicon: Lexicon, encoding: str | None = None) -> None:
        self.config, self.corpus, self._encoding = config, corpus, encoding
        self._parts: Lexicon | None = None
        if config.grammar == "phone_loop":
            self._parts = lexicon
        elif config.grammar == "syllable_loop":
            if corpus.syllables is None:
                raise InputError("decode.grammar=syllable_loop: only Mandarin has syllables. Use phone_loop.")
            self._parts = corpus.syllables
        if (config.grammar == "keywords") != bool(config.keywords):
            raise InputError("decode.grammar=keywords and decode.keywords=[yes,no] go together. Give both or neither.")
        own = self.lexicon(lexicon)
        self._vocabulary = list(own) if self._parts else [word for word in corpus.lexicon if word in own]
        self._isolated = corpus.grammar == "isolated" and not self._parts
        self._fixed = self._fixed_grammar(own)
        self._monitored: tuple[tuple[object, object], HmmEngine, list[Example]] | None = None
        self._fixed_settings(SearchSettings())

    def lexicon(self, words: Lexicon) -> Lexicon:
        """What is recognised, given the lexicon of words that the model was trained with."""
        if self._parts is None:
            return words
        if self.config.grammar == "phone_loop":
            return unit_lexicon(words.units)
        return _syllable_lexicon(self._parts, words)

    def reference(self, utterance: Utterance) -> list[str]:
        """Phones and syllables come from each word's first pronunciation."""
        if self.config.keywords:
            keywords = {fold_word(word) for phrase in self.config.keywords for word in phrase.split()}
            return [word for word in utterance.words if fold_word(word) in keywords]
        if self._parts is None:
            return list(utterance.words)
        return [unit for word in utterance.words for variant in self._parts.get(word, ())[:1] for unit in variant.units]

    def bigram(self, utterances: Sequence[Utterance]) -> WordNetwork:
        return ngram_network(count_bigram(map(self._spoken, utterances), self._vocabulary))

    def tune(self, model: AcousticModel, words: Lexicon) -> "Choices":
        """Settings for plain and for weighted grammars, from the validation set; defaults if there is none."""
        tuning, prefers_bigram = default_tuning(model), False
        held_out = self._held_out(model)
        if held_out:
            engine = HmmEngine(model, self.lexicon(words), self._plain_grammar(), tuning.plain, tuning)
            observations = engine.observations([e.features() for e in held_out], self._speakers(held_out))
            scores, references = engine.score_tables(observations), [self._spoken(e.utterance) for e in held_out]
            tuner = Tuner(engine.decoder, scores, references)
            plain, weighted = (replace(s, beam=s.beam / 2) for s in (tuning.plain, tuning.weighted))
            # Single words say nothing of how often to insert one.
            if not self._isolated:
                ngram = Tuner(engine.with_grammar(self.bigram(self.corpus.train)).decoder, scores, references)
                weighted = ngram.word_penalty(ngram.language_weight(weighted))
                plain = tuner.word_penalty(replace(plain, language_weight=weighted.language_weight))
                prefers_bigram = ngram.errors(weighted) < 0.9 * tuner.errors(plain) - 2
            shared = {"beam": tuning.plain.beam, "posterior_scale": tuner.posterior_scale(plain).posterior_scale}
            tuning = Tuning(replace(plain, **shared), replace(weighted, **shared))
        return Choices(tuning, prefers_bigram)

    def engine(self, model: AcousticModel, words: Lexicon, choices: "Choices", heard: Sequence[Utterance]) -> HmmEngine:
        """The finished recogniser. A bigram is counted from the text of `heard`."""
        name, lexicon = self.config.grammar, self.lexicon(words)
        if self._fixed is not None:
            grammar = self._fixed
        elif name == "bigram" or (name == "auto" and choices.prefers_bigram):
            grammar = self.bigram(heard)
        else:
            grammar = self._plain_grammar()
        settings = choices.tuning.settings_for(grammar)
        if len(grammar.words) <= _FEW_WORDS:
            settings = replace(settings, beam=3 * settings.beam)
        settings = self._fixed_settings(settings)
        training = _recording_habits(heard)
        return HmmEngine(model, lexicon, grammar, settings, choices.tuning, dict(self.corpus.spelling), training)

    def covers(self, engine: HmmEngine, utterances: Sequence[Utterance]) -> bool:
        """Whether the grammar has any of their words: one written for the test set may have none."""
        known = {fold_word(word) for word in engine.grammar.vocabulary}
        return any(fold_word(word) in known for utterance in utterances for word in self.reference(utterance))

    def evaluate(self, engine: HmmEngine, utterances: Sequence[Utterance]) -> tuple[Scores, dict[str, Recognition]]:
        examples = cached_examples(engine.model.front_end, utterances)
        results: dict[str, Recognition] = {}
        for group in _groups(examples, by_speaker=self.config.speakers and engine.model.adaptation is not None):
            recognized = engine.recognize_features(
                [e.features() for e in group], self._speakers(group), confidences=False
            )
            results |= {example.utterance.id: result for example, result in zip(group, recognized, strict=True)}
        results = {utterance.id: results[utterance.id] for utterance in utterances}
        spelled = {name: [engine.lexicon.find(w.text) or w.text for w in r.words] for name, r in results.items()}
        return score({utterance.id: self.reference(utterance) for utterance in utterances}, spelled), results

    def monitor(self, state: TrainingState) -> dict[str, float]:
        """%Corr and %Acc on held-out speech at untuned settings, where the model in hand can recognise by itself."""
        model = state.model
        if not self.corpus.validation or (state.speaker_transforms is not None and model.adaptation is None):
            return {}
        tuning = default_tuning(model)
        key = model.units, state.lexicon
        if self._monitored is None or any(map(is_not, self._monitored[0], key)) or list(model.front_end.parameters()):
            engine = HmmEngine(model, self.lexicon(state.lexicon), self._plain_grammar())
            self._monitored = key, engine, self._held_out(model, MAX_TUNING_FRAMES // 6)
        _, engine, examples = self._monitored
        engine.model = engine.decoder.model = model
        engine.settings = replace(tuning.plain, beam=tuning.plain.beam / 3)
        results = engine.recognize_features(
            [e.features() for e in examples], self._speakers(examples), confidences=False
        )
        references = {e.utterance.id: self._spoken(e.utterance) for e in examples}
        total = score(
            references, dict(zip(references, ([w.text for w in r.words] for r in results), strict=True))
        ).total
        return {"correct": total.correct, "accuracy": total.accuracy}

    def _spoken(self, utterance: Utterance) -> list[str]:
        return list(utterance.words) if self.config.keywords else self.reference(utterance)

    def _speakers(self, examples: Sequence[Example]) -> list[str] | None:
        return [example.speaker for example in examples] if self.config.speakers else None

    def _held_out(self, model: AcousticModel, most_frames: int = MAX_TUNING_FRAMES) -> list[Example]:
        examples = cached_examples(model.front_end, self.corpus.validation)
        return examples[:: 1 + sum(example.frames for example in examples) // most_frames]

    def _plain_grammar(self) -> WordNetwork:
        return one_of([word] for word in self._vocabulary) if self._isolated else word_loop(self._vocabulary)

    def _fixed_grammar(self, lexicon: Lexicon) -> WordNetwork | None:
        """The grammar, where it does not depend on training."""
        name = self.config.grammar
        if name == "keywords":
            return checked_grammar(keywords_among_fillers(self.config.keywords), lexicon, "decode.keywords")
        if name in ("loop", "isolated"):
            return word_loop(self._vocabulary) if name == "loop" else one_of([word] for word in self._vocabulary)
        if name not in NAMED_GRAMMARS and not Path(name).exists():
            raise InputError(f"decode.grammar={name}: is no file. Give one, or one of {', '.join(NAMED_GRAMMARS)}.")
        path = self.corpus.grammar if name == "auto" else name
        if name not in NAMED_GRAMMARS or (name == "auto" and isinstance(path, Path)):
            return checked_grammar(grammar_from_file(path, lexicon, self._encoding), lexicon, path)
        return None

    def _fixed_settings(self, settings: SearchSettings) -> SearchSettings:
        given = {name: getattr(self.config, name) for name in ("language_weight", "word_penalty", "beam")}
        return replace(settings, **{name: value for name, value in given.items() if value is not None})


@dataclass(frozen=True)
class Choices:
    """What was decided on held-out speech."""

    tuning: Tuning
    prefers_bigram: bool = False


def default_tuning(model: AcousticModel) -> Tuning:
    """Where tuning starts. A network's scores, and a codebook's, span less than Gaussians' do."""
    shrink = {"neural": 6, "discrete": 4}.get(model.emissions.kind, 1)
    return Tuning(
        *(
            SearchSettings(
                s.language_weight / shrink, s.word_penalty / shrink, s.beam / shrink**0.5, s.posterior_scale * shrink
            )
            for s in (Tuning().plain, Tuning().weighted)
        )
    )


def _recording_habits(utterances: Sequence[Utterance]) -> dict[str, Any]:
    """What an engine needs to know of its training audio, to prepare recordings that are unlike it."""
    sounds = (read_audio(utterance.audio) for utterance in utterances[:: len(utterances) // 100 + 1])
    seconds, muted = zip(
        *((len(x) / rate, has_digital_silence(torch.from_numpy(x), rate)) for x, rate in sounds), strict=True
    )
    return {"utterance_seconds": round(median(seconds), 2), "digital_silence": mean(muted) > 0.02}


def _groups(examples: Sequence[Example], by_speaker: bool) -> list[list[Example]]:
    groups: dict[object, list[Example]] = {}
    for index, example in enumerate(examples):
        groups.setdefault(example.speaker if by_speaker else index // _DECODED_AT_ONCE, []).append(example)
    return list(groups.values())


def _syllable_lexicon(syllables: Lexicon, words: Lexicon) -> Lexicon:
    """Every syllable of a known word, in the units that it has there: itself, or an initial and a final."""
    entries: dict[str, list[tuple[str, ...]]] = {}
    for word in words:
        for spelled, spoken in zip(syllables.get(word, ()), words[word], strict=False):
            if len(spoken.units) % len(spelled.units) == 0:
                size = len(spoken.units) // len(spelled.units)
                for index, syllable in enumerate(spelled.units):
                    entries.setdefault(syllable, []).append(spoken.units[index * size : (index + 1) * size])
    return Lexicon(dict(sorted(entries.items())))
