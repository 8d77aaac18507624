"""The pronunciations with which a trained model is trained further, on a corpus that may bring its own."""

from dataclasses import replace

from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.token_spelling import SpellingLexicon
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognizer import Recognizer
from hmmtorch.text.lexicon import PAUSES, Lexicon
from hmmtorch.text.spelling import with_spelled
from hmmtorch.training.data import warn


def refined_lexicon(engine: HmmEngine, corpus: Corpus, language: str | None = None) -> tuple[Lexicon, Corpus]:
    """The lexicon to train with, and the corpus with the `lexicon` and `spelling` that are really used.

    A word is pronounced by the user's dictionary, else by the model's lexicon, else from its spelling: in the
    `language` that the user named, or as the model's own words were. One that the model's units cannot say is left out.
    """
    units, known = engine.model.units, engine.lexicon
    has_phones = engine.training_config.get("model", {}).get("units", "phone") == "phone"
    if corpus.dictionary is not None and has_phones:
        known = _with_dictionary(engine, corpus.dictionary, corpus)
    elif language or corpus.dictionary is not None:
        said = ((word, known[entry]) for word in corpus.lexicon if (entry := known.find(word)))
        if kept := [word for word, ways in said if corpus.lexicon[word][0].sounds not in {way.sounds for way in ways}]:
            warn(
                f"data.{'language' if corpus.dictionary is None else 'lexicon'}: does not change the {len(kept)} "
                f'word(s), such as "{kept[0]}", that init= pronounces in its own units. See lexicon.txt in the run.'
            )

    spelling = corpus.spelling if language and not isinstance(known, SpellingLexicon) else engine.spelling
    new = Lexicon({word: ways for word, ways in corpus.lexicon.items() if known.find(word) is None})
    if spelling and corpus.dictionary is None:
        new = with_spelled(Lexicon(), new, spelling, units.knows)
    sayable = {word: ways for word, ways in new.items() if all(units.knows(u) for way in ways for u in way.units)}
    used = {word: known[entry] for word in corpus.lexicon if (entry := known.find(word))} | sayable
    return known.with_entries({**used, **known}), replace(corpus, lexicon=Lexicon(used), spelling=spelling)


def _with_dictionary(engine: HmmEngine, dictionary: Lexicon, corpus: Corpus) -> Lexicon:
    """The model's lexicon under the user's. A word that both pronounce alike keeps its learned probabilities."""
    known, units = engine.lexicon, engine.model.units
    merged = Recognizer(engine.with_grammar(word_sequence(()))).with_grammar(lexicon=dictionary).lang.lexicon
    entries, heard = {}, {merged.find(word) for word in corpus.lexicon}
    for word, ways in merged.items():
        before = known[entry] if (entry := known.find(word)) else ()
        strange = [unit for way in ways for unit in way.sounds if unit not in PAUSES and not units.knows(unit)]
        if {way.sounds for way in ways} == {way.sounds for way in before}:
            entries[word] = before
        elif not strange:
            entries[word] = ways
        elif before and word in heard:
            raise InputError(
                f'data.lexicon: "{word}" has the unit "{strange[0]}", which the model of init= lacks. That model says '
                f'it as "{" ".join(before[0].sounds)}". Give a lexicon in those units, or leave data.lexicon out.'
            )
        elif before and not isinstance(known, SpellingLexicon):
            entries[word] = before
    return known.with_entries(entries)
