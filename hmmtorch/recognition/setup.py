"""What a trained model is to recognise, and its search settings, chosen on held-out speech."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain
from operator import is_not
from pathlib import Path
from statistics import mean, median

import torch
from torch import Tensor

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.errors import InputError
from hmmtorch.estimation.start import ModelSpec, spelled_utterances
from hmmtorch.features.bandwidth import bandwidth
from hmmtorch.features.cache import Example, cached_examples, thinned
from hmmtorch.features.running import can_run, normalization_prior
from hmmtorch.formats.audio import read_audio, resample
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.grammars import count_bigram, keywords_among_fillers, one_of, word_loop
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.vocabulary import (
    Grammar,
    applied_on_the_fly,
    checked_grammar,
    compiled_if_small,
    grammar_and_lexicon,
    unit_lexicon,
)
from hmmtorch.metrics.scoring import Scores, score
from hmmtorch.models.inventory import ModelConfig
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.processes import share_out
from hmmtorch.recognition.engine import HmmEngine, TrainingAudio
from hmmtorch.recognition.pieces import has_digital_silence
from hmmtorch.recognition.tuning import Tuner
from hmmtorch.results import Recognition
from hmmtorch.search.decoder import NO_BEAM, SearchSettings, Tuning, sequence_tuning
from hmmtorch.settings import Choice, Settings, chosen_preset, preset_names, setting
from hmmtorch.text.lexicon import UNKNOWN_WORD, Lexicon, fold_word

NAMED_GRAMMARS = ("auto", "loop", "isolated", "bigram", "keywords", "phone_loop", "syllable_loop")
# Tuning keeps every score of this much held-out speech in memory.
MAX_TUNING_FRAMES = 120_000
_DECODED_AT_ONCE = 32
_MOST_TUNING_SEARCHES = 3
# Pruning saves nothing on a grammar this small, and models of few words, trained on little, are easily too sure.
_FEW_WORDS = 50


class DecodeConfig(Settings, source=["train:decode"], place="decode"):
    """What is recognised, and any search settings that are not left to tuning. conf/train.yaml explains them."""

    grammar: str = setting()
    keywords: list[str] = setting()
    language_weight: float | None = setting(-1e6, 1e6)
    word_penalty: float | None = setting(-1e6, 1e6)
    beam: float | None = setting(1e-9, NO_BEAM)
    speakers: bool = setting()
    boundary_scale: float | None = setting(1e-6, 1)

    def __post_init__(self) -> None:
        if self.beam == math.inf:
            object.__setattr__(self, "beam", NO_BEAM)
        super().__post_init__()
        if (self.grammar == "keywords") != bool(self.keywords):
            raise InputError("decode.grammar=keywords and decode.keywords=[yes,no] go together. Give both or neither.")

    @property
    def token(self) -> str:
        """What an error rate counts under this grammar."""
        return {"phone_loop": "phone", "syllable_loop": "syllable"}.get(self.grammar, "word")


class DecodingSetup:
    """Builds, tunes and scores recognisers of a corpus's words, phones or syllables, under the grammar in `config`.

    Args:
        lexicon: the words that the model is trained with.
        encoding: of a grammar file that is not Unicode.
        only_penalty: tune nothing but the insertion penalty, which is all that a free loop needs.
        processes: how many share the recognition. All of them must then tune and evaluate together.
        spells: pronounce the words that only an n-gram model has from their spelling, where the corpus's words are.

    Attributes:
        training_lexicon: `lexicon`, with any such words.
    """

    def __init__(
        self,
        config: DecodeConfig,
        corpus: Corpus,
        lexicon: Lexicon,
        encoding: str | None = None,
        only_penalty: bool = False,
        processes: int = 1,
        spells: bool = False,
    ) -> None:
        self.config, self.corpus, self._only_penalty, self._processes = config, corpus, only_penalty, processes
        self._parts: Lexicon | None = None
        if config.grammar == "phone_loop":
            self._parts = lexicon
        elif config.grammar == "syllable_loop":
            if corpus.syllables is None:
                raise InputError("decode.grammar=syllable_loop: only Mandarin has syllables. Use phone_loop.")
            self._parts = corpus.syllables
        self._fixed: Grammar | None = None
        if path := self._grammar_file():
            spelling = corpus.spelling if spells and config.grammar != "auto" else {}
            grammar, lexicon = grammar_and_lexicon(path, lexicon, spelling, set(lexicon.units).__contains__, encoding)
            self._fixed = checked_grammar(grammar, lexicon, path)
        self.training_lexicon, self._recognizable = lexicon, self.lexicon(lexicon)
        listed = self._recognizable if self._parts else corpus.lexicon
        self._vocabulary = [word for word in listed if word in self._recognizable and fold_word(word) != UNKNOWN_WORD]
        self._isolated = corpus.grammar == "isolated" and not self._parts
        if config.grammar == "keywords":
            keywords = keywords_among_fillers(one_of(map(str.split, config.keywords)))
            self._fixed = checked_grammar(keywords, lexicon, "decode.keywords")
        elif config.grammar in ("loop", "isolated"):
            self._fixed = self._word_list(config.grammar == "isolated")
        # The model and grammar that were last tuned on the whole validation set, and the tuner that heard it.
        self._tuned: tuple[Scorer, Grammar, Tuner] | None = None
        self._monitoring: tuple[tuple[object, object], HmmEngine] | None = None

    def lexicon(self, words: Lexicon, model: Scorer | None = None) -> Lexicon:
        """What is recognised, given the lexicon of words that the `model` was trained with."""
        if self._parts is None:
            return words
        if self.config.grammar == "phone_loop":
            return unit_lexicon(words.units, model is not None and model.units.asks_position)
        return _syllable_lexicon(self._parts, words)

    def spoken(self, words: Sequence[str]) -> list[str]:
        """A transcript in the units that are recognised. Phones and syllables are those of first pronunciations.

        A word that has none stays whole, and so counts as an error.
        """
        if self._parts is None:
            return list(words)
        parts = self._parts
        return [unit for word in words for unit in (parts[word][0].units if word in parts else [word])]

    def reference(self, utterance: Utterance) -> list[str]:
        """What a recognition is scored against: all that is `spoken`, or only its whole key phrases."""
        words = self.spoken(utterance.words)
        if not self.config.keywords:
            return words
        folded, wanted = list(map(fold_word, words)), set[int]()
        for phrase in (list(map(fold_word, keyword.split())) for keyword in self.config.keywords):
            for start in range(len(words)):
                if folded[start : start + len(phrase)] == phrase:
                    wanted.update(range(start, start + len(phrase)))
        return [words[place] for place in sorted(wanted)]

    def bigram(self, utterances: Sequence[Utterance]) -> Grammar:
        model = LanguageModel.from_ngrams(count_bigram((self.spoken(u.words) for u in utterances), self._vocabulary))
        return compiled_if_small(model, self._recognizable)

    def tune(self, model: Scorer, words: Lexicon) -> "TunedSearch":
        """Settings for plain and for weighted grammars, from the validation set; defaults if there is none."""
        tuning, lexicon = default_tuning(model), self.lexicon(words, model)
        held_out = thinned(_examples(model, self.corpus.validation), MAX_TUNING_FRAMES)
        is_loop = not (self._isolated or self._only_penalty)
        is_large = is_loop and applied_on_the_fly(self._plain_grammar, lexicon) is not None
        if not held_out:
            return TunedSearch(tuning, is_large)
        engine = HmmEngine(model, lexicon, self._plain_grammar, tuning.plain, tuning)
        references = [engine.lexicon.spelled(self.spoken(example.utterance.words)) for example in held_out]
        if on_lattices := is_large or isinstance(self._fixed, LanguageModel):
            engine = engine.with_grammar(self._fixed if isinstance(self._fixed, LanguageModel) else self._train_bigram)
            search, tuner = self._tune_on_lattices(engine, held_out, references)
        else:
            search, tuner = self._tune_by_searching(engine, held_out, references)
        # Without lattices, the tuner is worth its memory only if it saves adapting to the speakers again.
        is_kept = len(held_out) == len(self.corpus.validation) and (on_lattices or model.adapts)
        self._tuned = (model, engine.grammar, tuner) if is_kept else None
        return search

    def engine(self, model: Scorer, words: Lexicon, search: "TunedSearch", heard: Sequence[Utterance]) -> HmmEngine:
        """The finished recogniser. A bigram is counted from the text of `heard`."""
        name, lexicon = self.config.grammar, self.lexicon(words, model)
        if self._fixed is not None:
            grammar = self._fixed
        elif name == "bigram" or (name == "auto" and search.prefers_bigram):
            grammar = self._train_bigram if heard is self.corpus.train else self.bigram(heard)
        else:
            grammar = self._plain_grammar
        given = {name: getattr(self.config, name) for name in ("language_weight", "word_penalty", "beam")}
        settings = search.settings_for(grammar).replaced(**given)
        spelling, audio = dict(self.corpus.spelling), _training_audio(model, heard)
        scale = self.config.boundary_scale
        return HmmEngine(model, lexicon, grammar, settings, search.tuning, spelling, audio, scale, centred_times=True)

    def covers(self, engine: HmmEngine, utterances: Sequence[Utterance]) -> bool:
        """Whether the grammar has any of their words: one written for the test set may have none."""
        known = {fold_word(word) for word in engine.grammar.vocabulary}
        return any(fold_word(word) in known for utterance in utterances for word in self.reference(utterance))

    def evaluate(self, engine: HmmEngine, utterances: Sequence[Utterance]) -> tuple[Scores, dict[str, Recognition]]:
        """The errors and the recognition of every utterance. The corpus's test set counts its unreadable ones too.

        The validation set is not heard again if `tune` has just heard it all with this model and grammar. With a large
        vocabulary, its results are then the best paths of those lattices under the engine's settings.
        """
        unreadable = self.corpus.unreadable_test if utterances is self.corpus.test else []
        results = {utterance.id: Recognition([], 0.0, -math.inf) for utterance in unreadable}
        (model, grammar, tuner), self._tuned = self._tuned or (None, None, None), None
        is_heard = utterances is self.corpus.validation and model is engine.model and grammar is engine.grammar
        if tuner and is_heard and self.config.beam is None:
            found = tuner.recognitions(engine.settings)
        else:
            found = self._recognizing(engine, _examples(engine.model, utterances))(False)
        results |= zip((utterance.id for utterance in utterances), found, strict=True)
        utterances = [*utterances, *unreadable]
        results = {utterance.id: results[utterance.id] for utterance in utterances}
        heard = {name: engine.lexicon.spelled(word.text for word in result.words) for name, result in results.items()}
        return score({utterance.id: self.reference(utterance) for utterance in utterances}, heard), results

    def monitoring_engine(self, training: HmmEngine) -> HmmEngine:
        """A quick, untuned recogniser with the model that is in `training`. Its grammar is compiled only once."""
        model, key = training.model, (training.model.units, training.lexicon)
        if self._monitoring is None or any(map(is_not, self._monitoring[0], key)):
            self._monitoring = key, HmmEngine(model, self.lexicon(training.lexicon, model), self._plain_grammar)
        engine, plain = self._monitoring[1], default_tuning(model).plain
        engine.model, engine.decoder.lang.transitions = model, model.transitions
        engine.settings = replace(plain, beam=plain.beam / 3)
        return engine

    def _tune_by_searching(
        self, engine: HmmEngine, held_out: Sequence[Example], references: Sequence[Sequence[str]]
    ) -> tuple["TunedSearch", Tuner]:
        """A small vocabulary is searched anew for each setting, under the plain grammar and under a bigram."""
        tuning, prefers_bigram = engine.tuning, False
        scores = engine.score_tables(engine.observations(*self._features_and_speakers(held_out)))
        tuner, plain = Tuner.by_searching(engine.decoder, scores, references), tuning.plain
        if self._only_penalty:
            tuned = tuner.word_penalty(replace(plain, word_penalty=plain.word_penalty / 2, beam=plain.beam / 4))
            return TunedSearch(replace(tuning, plain=replace(tuned, beam=plain.beam))), tuner
        plain, weighted = (replace(settings, beam=settings.beam / 2) for settings in (plain, tuning.weighted))
        # Single words say nothing of how often to insert one.
        if not self._isolated:
            ngram = Tuner.by_searching(engine.with_grammar(self._train_bigram).decoder, scores, references)
            weighted = ngram.word_penalty(ngram.language_weight(weighted))
            plain = tuner.word_penalty(replace(plain, language_weight=weighted.language_weight))
            prefers_bigram = ngram.errors(weighted) < 0.9 * tuner.errors(plain) - 2
        shared = {"beam": tuning.plain.beam, "posterior_scale": tuner.posterior_scale(plain).posterior_scale}
        tuning = replace(tuning, plain=replace(plain, **shared), weighted=replace(weighted, **shared))
        return TunedSearch(tuning, prefers_bigram), tuner

    def _tune_on_lattices(
        self, engine: HmmEngine, held_out: Sequence[Example], references: Sequence[Sequence[str]]
    ) -> tuple["TunedSearch", Tuner]:
        """A large vocabulary is searched with the language model that it will have, and its lattices are scored again.

        They hold the right paths only near the weight that they were made with, so a great change takes a new search.
        """
        tuning, tuned, recognize = engine.tuning, engine.tuning.weighted, self._recognizing(engine, held_out, keep=True)
        for _ in range(_MOST_TUNING_SEARCHES):
            engine.settings = replace(tuning, weighted=tuned).settings_for(engine.grammar)
            tuner = Tuner.on_lattices(recognize(True), references, engine.lexicon)
            tuned = tuner.language_weight(tuner.word_penalty(tuner.language_weight(tuned)))
            if 2 / 3 < tuned.language_weight / engine.settings.language_weight < 3 / 2:
                break
        tuned = tuner.posterior_scale(tuned)
        plain = replace(tuned, word_penalty=tuning.plain.word_penalty)
        return TunedSearch(replace(tuning, plain=plain, weighted=tuned), prefers_bigram=True), tuner

    def _recognizing(
        self, engine: HmmEngine, examples: Sequence[Example], keep: bool = False
    ) -> Callable[[bool], list[Recognition]]:
        """A function that recognises the examples, with lattices if it is given True. The processes share the work.

        With `keep`, each speaker is adapted to only once, however often it is called.
        """
        groups: dict[object, list[int]] = defaultdict(list)
        by_speaker = self.config.speakers and engine.model.adapts
        for index, example in enumerate(examples):
            groups[example.speaker if by_speaker else index // _DECODED_AT_ONCE].append(index)

        @lru_cache(None if keep else 0)
        def observations(group: object) -> list[Tensor]:
            return engine.observations(*self._features_and_speakers([examples[index] for index in groups[group]]))

        def recognize(lattices: bool) -> list[Recognition]:
            def decode(group: object) -> list[Recognition]:
                return engine.decode(observations(group), confidences=False, lattices=lattices)

            results = chain.from_iterable(share_out(decode, list(groups), self._processes, "Recognising"))
            by_index = dict(zip(chain.from_iterable(groups.values()), results, strict=True))
            return [by_index[index] for index in range(len(examples))]

        return recognize

    def _features_and_speakers(self, examples: Sequence[Example]) -> tuple[list[Tensor], list[str] | None]:
        speakers = [example.speaker for example in examples] if self.config.speakers else None
        return [example.features() for example in examples], speakers

    @cached_property
    def _train_bigram(self) -> Grammar:
        return self.bigram(self.corpus.train)

    @cached_property
    def _plain_grammar(self) -> WordNetwork:
        return self._word_list(self._isolated)

    def _word_list(self, isolated: bool) -> WordNetwork:
        return one_of([word] for word in self._vocabulary) if isolated else word_loop(self._vocabulary)

    def _grammar_file(self) -> str | Path | None:
        """The file that the config names, or with "auto" any that the corpus comes with."""
        name = self.config.grammar
        if name in NAMED_GRAMMARS:
            return self.corpus.grammar if name == "auto" and isinstance(self.corpus.grammar, Path) else None
        if not Path(name).exists():
            raise InputError(f"decode.grammar={name}: is no file. Give one, or one of {', '.join(NAMED_GRAMMARS)}.")
        return name


@dataclass(frozen=True)
class TunedSearch:
    """What was decided on held-out speech."""

    tuning: Tuning
    prefers_bigram: bool = False

    def settings_for(self, grammar: Grammar) -> SearchSettings:
        settings = self.tuning.settings_for(grammar)
        return replace(settings, beam=3 * settings.beam) if len(grammar.words) <= _FEW_WORDS else settings


def untrained_engine(
    corpus: Corpus, features: Choice, model: Choice, emissions: Choice, device: torch.device | str
) -> HmmEngine:
    """See `Recognizer.untrained`."""
    if not isinstance(corpus, Corpus):
        raise InputError(f"untrained takes a corpus, not a {type(corpus).__name__}. Call load_corpus first.")
    default = f"default/{corpus.name if corpus.name in preset_names('data') else 'folder'}"
    units, gaussians = ModelConfig.of(model, default), EmissionsConfig.of(emissions, default)
    if units.context != "none" or units.lda_dimension or units.fmllr or gaussians.kind != "diagonal":
        raise InputError(
            "Context, transforms and other kinds of emissions start from a trained model. Train plain diagonal "
            "Gaussians first, and then use hmmtorch.training.reshaping."
        )
    spec, lexicon = ModelSpec.for_corpus(corpus, chosen_preset("features", features, default), units)
    blank = spec.blank_model().to(device).eval()
    examples = _examples(blank, spelled_utterances(corpus.train, lexicon)[0])
    started = blank.replaced(emissions=spec.first_emissions(units, gaussians, lexicon, examples, device))
    setup = DecodingSetup(DecodeConfig(), corpus, lexicon)
    return setup.engine(started, lexicon, TunedSearch(default_tuning(started)), corpus.train)


def default_tuning(model: Scorer) -> Tuning:
    """Where tuning starts. A network's scores, and a codebook's, span less than Gaussians' do."""
    if model.is_end_to_end:
        return sequence_tuning(model.units)
    shrink = {"neural": 6, "discrete": 4}.get(model.kind, 1)

    def shrunk(usual: SearchSettings) -> SearchSettings:
        weights = usual.language_weight / shrink, usual.word_penalty / shrink
        return SearchSettings(*weights, usual.beam / shrink**0.5, usual.posterior_scale * shrink)

    return Tuning(shrunk(Tuning().plain), shrunk(Tuning().weighted))


def _training_audio(model: Scorer, utterances: Sequence[Utterance]) -> TrainingAudio:
    """What an engine should know of its training audio, measured on about a hundred of the `utterances`."""
    sounds = [read_audio(u.audio) for u in utterances[:: len(utterances) // 100 + 1]]
    seconds = round(median(len(x) / rate for x, rate in sounds), 2)
    muted = mean(has_digital_silence(torch.from_numpy(x), rate) for x, rate in sounds) > 0.02
    # A model that heard a fair share of narrow audio is used to it.
    bands = sorted(bandwidth(torch.from_numpy(samples), rate) for samples, rate in sounds)
    prior = None
    if can_run(front_end := model.feature_source):
        waves = (torch.from_numpy(resample(x, rate, model.sample_rate)) for x, rate in sounds)
        prior = normalization_prior(front_end, waves)
    return TrainingAudio(seconds, muted, bands[len(bands) // 5], prior)


def _examples(model: Scorer, utterances: Sequence[Utterance]) -> list[Example]:
    return cached_examples(model.feature_source, utterances, device=model.device)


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
