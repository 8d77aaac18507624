import random

import pytest
from recordings import load, problem_with, write_pairs

from hmmtorch.errors import InputError
from hmmtorch.text.letter_to_sound import LetterToSound
from hmmtorch.text.lexicon import Lexicon, write_lexicon

SYLLABLES = {"ca": "K A", "ce": "S E", "xa": "K S A", "sho": "SH O", "so": "S O", "ho": "O", "me": "M E", "ma": "M A"}


def regular_words(count, length):
    """In a spelling with a letter for two phones, two for one, a silent one, and one that depends on the next."""
    draws = (random.Random(seed).choices(list(SYLLABLES), k=length) for seed in range(count))
    return Lexicon({"".join(syllables): [" ".join(map(SYLLABLES.get, syllables))] for syllables in draws})


def test_the_rules_of_a_spelling_are_learned():
    new = regular_words(50, 5)
    guessed = LetterToSound(regular_words(300, 3))([word.upper() for word in new], count=3)
    assert [ways[0].units for ways in guessed.values()] == [ways[0].units for ways in new.values()]


def test_what_cannot_be_guessed_is_left_out():
    assert list(LetterToSound(regular_words(300, 3))(["cá-me", "ca3", "quiz", "[cama]", ""])) == ["cá-me"]
    assert not LetterToSound(regular_words(5, 3))(["came"])


def test_training_guesses_its_own_words_and_none_of_the_test_sets(tmp_path):
    write_lexicon(tmp_path / "dict", regular_words(300, 3))
    write_pairs(tmp_path / "in", {"train/a.txt": "Cema cema quiz", "test/b.txt": "xaso"})
    corpus = load(tmp_path / "in", lexicon=str(tmp_path / "dict"))
    assert (corpus.guessed, list(corpus.lexicon)) == (Lexicon({"cema": ["S E M A"]}), ["cema", "<unk>"])
    assert corpus.unknown_words == {"Cema": 2, "quiz": 1, "xaso": 1} and problem_with(corpus.problems, "S E M A")
    with pytest.raises(InputError, match="no usable recording"):
        load(tmp_path / "in", lexicon=str(tmp_path / "dict"), guess_pronunciations=False)
