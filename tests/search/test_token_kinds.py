"""Tokens that are bytes, marked pieces, bare letters or phones; and language models of tokens."""

import pytest
from ctc_models import saying

import hmmtorch as ht
from hmmtorch.formats.grammars.arpa import write_arpa
from hmmtorch.graphs.kneser_ney import count_ngrams

FALLBACK = ["_", "<unk>", *(f"<0x{byte:02X}>" for byte in range(256)), "▁", "▁na", "ve", "▁so", "s", "o"]


@pytest.mark.parametrize(
    ("tokens", "word_end", "said", "text"),
    [
        (FALLBACK, "|", "▁so ▁na <0xC3> <0xAF> ve ▁ <0xE6> <0x97> <0xA5>", "so naïve 日"),
        (["_", "Ġ", "Ġna", "ve", "Ã", "¯", "Ġæ", "Ĺ¥"], "|", "Ġna Ã ¯ ve Ġæ Ĺ¥", "naïve 日"),
        (["#", "_so", "_na", "me", "_", *"sonam", "e"], "_", "_so _na me", "so name"),
        (["#", "_so", "_na", "me", "_", *"sonam", "e"], "|", "_so _na me", "so name"),
        (["#", "so_", "na", "me_", "_", *"sonam", "e"], "_", "so_ na me_", "so name"),
        (["_", "so", "na@@", "me"], "@@", "so na@@ me", "so name"),
    ],
)
def test_pieces_are_read_as_words_and_words_are_spelled_in_them(tokens, word_end, said, text):
    decoder, scores = ht.Decoder(ht.Lang.ctc(tokens, word_end=word_end)), saying(tokens, said)
    assert decoder(scores)[0].text == text
    assert decoder.lang.tokens_of(text.upper().split()) == said.split()
    assert [token.text for token in decoder.align(scores, None, [text])[0].phones] == said.split()


def test_half_a_character_is_printed_as_a_replacement():
    assert ht.Decoder(ht.Lang.ctc(FALLBACK))(saying(FALLBACK, "▁so <0xC3>"))[0].text == "so\ufffd"


@pytest.mark.parametrize(
    ("letters", "word", "spelled"),
    [
        ("قلم", "قَلَـمٌ", "قلم"),
        ("قلم\u064e", "قَلَمٌ", "قَلَم"),
        ("שלום", "שָׁלוֹם", "שלום"),
        ("мойрука", "мо\u0301й", "мой"),
        ("CAFE", "café", "CAFE"),
        ("viêt", "Việt", "viêt"),
        ("میرود", "می\u200cرود", "میرود"),
    ],
)
def test_only_the_marks_that_no_token_has_are_dropped(letters, word, spelled):
    assert ht.Lang.ctc(["_", "|", *letters]).tokens_of([word]) == list(spelled)


def test_words_are_pronounced_in_coarser_phones_or_refused():
    tokens = ["_", *"gmhoʊsie"]
    assert ht.Lang.ctc(tokens, language="en-us").tokens_of(["go", "see"]) == list("goʊsi")
    with pytest.raises(ht.InputError, match=r'"she" cannot be pronounced.*lack "ʃ"'):
        ht.Lang.ctc(tokens, language="en-us").graph(["she"])
    with pytest.raises(ht.InputError, match="names no language"):
        ht.Lang.ctc(tokens, language="").graph(["go"])


@pytest.mark.filterwarnings("ignore:.*too short or too even")
@pytest.mark.parametrize(
    ("tokens", "counted", "said"),
    [
        (["_", "|", *"ALSEOT"], "a l l | s e t", "A L _ L | | S E T |"),
        (["_", " ", *"alseot"], "a l l <space> s e t", "a l _ l  s e t"),
        (["_", "▁a", "l", "▁s", "e", "t", "o"], "▁a l l ▁s e t", "▁a l _ l ▁s e t"),
    ],
)
def test_a_language_model_of_tokens_is_applied_to_the_tokens(tokens, counted, said, tmp_path):
    write_arpa(tmp_path / "lm.arpa", count_ngrams([counted.split()] * 5 + [["o"]], 3))
    names = ["|" if token == " " else token for token in tokens]
    scores = saying(names, said.replace("  ", " | "))
    vowel, other = ([name.lower() for name in names].index(letter) for letter in "eo")
    scores[0, :, other] = scores[0, :, vowel] + 0.1
    lang = ht.Lang.ctc(tokens)
    assert ht.Decoder(lang)(scores)[0].text.lower() == "all sot"
    [found] = ht.Decoder(lang, tmp_path / "lm.arpa", frame_shift=1)(scores)
    assert found.text.lower() == "all set" and (found.words[0].start, found.words[0].end) == (0, 4)
