"""What an alignment could not judge, and where it finds that the text and the speech part."""

from pathlib import Path

import numpy as np
import pytest
import torch
from ctc_models import LETTERS, saying
from spoken import RATE, edges, samples, sentences, tiny_corpus

import hmmtorch as ht
from hmmtorch.errors import InputWarning

SHIFT, FRAME = 0.02, 320


@pytest.fixture(scope="module")
def recognizer(tiny_run):
    return ht.Recognizer.load(tiny_run / "model")


class Reader(torch.nn.Module):
    """A CTC model that reads each frame's token from the height of its first sample."""

    def __init__(self, columns):
        super().__init__()
        self.columns = columns

    def forward(self, waves, sample_counts):
        heights = (100 * waves[:, : waves.shape[1] // FRAME * FRAME : FRAME]).round().long().clamp(0, self.columns - 1)
        return (12.0 * torch.nn.functional.one_hot(heights, self.columns)).log_softmax(2), sample_counts // FRAME


def ctc_alignment(said, text, tokens=LETTERS):
    """Of frames that hold the characters of `said`, in which "_" is the blank."""
    wave = 0.01 * torch.randn(len(said), FRAME, generator=torch.Generator().manual_seed(0))
    wave[:, 0] = torch.tensor([0 if token == "_" else tokens.index(token) for token in said]) / 100
    model = ht.Recognizer.from_module(Reader(len(tokens)), ht.Lang.ctc(tokens), frame_shift=SHIFT)
    return model.align(wave.flatten(), text)


def frames(words):
    return [(word.text, round(word.start / SHIFT), round(word.end / SHIFT)) for word in words]


def joined(utterances):
    """Their samples end to end, and the true start and end of each one's speech."""
    starts = np.cumsum([0, *(len(samples(each)) / RATE for each in utterances)])
    spans = [edges(each.word_segments, start).ravel()[[0, -1]] for each, start in zip(utterances, starts, strict=False)]
    return np.concatenate(list(map(samples, utterances))), spans


def test_absorbed_words_have_no_confidence_and_spoil_the_fit(recognizer):
    said = sentences()[0]
    true = recognizer.align(said.audio, said.words)
    one, every = (
        recognizer.align(said.audio, words) for words in ([*said.words[:-1], "blumph"], ["blumph"] * len(said.words))
    )
    assert [word.confidence is None for word in one.words] == [word.text == "blumph" for word in one.words]
    assert {each.confidence for each in (*every.words, *every.phones)} == {None}
    assert every.fit + 1 < one.fit < true.fit - 1
    assert one.least_trusted().text == "blumph"


def test_a_word_that_is_pronounced_as_a_pause_is_not_judged(recognizer):
    said = sentences()[0]
    audio = np.append(samples(said), np.tile(samples(said)[-RATE // 20 :], 20))
    found = recognizer.with_grammar(lexicon={"hush": "sil"}).align(audio, ["hush", *said.words, "hush"])
    assert [word.confidence is None for word in found.words] == [word.text == "hush" for word in found.words]


def test_such_a_word_covers_its_pause_and_leaves_the_others_their_times(recognizer):
    first, second = sentences()[:2]
    audio = np.concatenate([samples(first), samples(second)])
    hushing, place = recognizer.with_grammar(lexicon={"hush": "sil"}), len(first.words)
    plain = hushing.align(audio, [*first.words, *second.words]).words
    marked = hushing.align(audio, [*first.words, "hush", *second.words]).words
    pause = marked.pop(place)
    assert [(word.start, word.end) for word in marked] == [(word.start, word.end) for word in plain]
    assert (pause.start, pause.end) == pytest.approx((plain[place - 1].end, plain[place].start), abs=0.06)


def test_the_one_wrong_phone_of_a_word_is_the_least_trusted(recognizer):
    found = []
    for said in sentences()[:6]:
        units = list(tiny_corpus().lexicon[said.words[0]][0].units)
        units[1] = "f" if units[1] == "s" else "s"
        changed = recognizer.with_grammar(lexicon={"changed": " ".join(units)})
        phones = changed.align(said.audio, ["changed", *said.words[1:]]).phones
        found.append(np.argmin([phone.confidence for phone in phones]) == 1 and phones[1].confidence < 0.1)
    assert sum(found) >= 5


def test_a_token_of_given_scores_has_its_probability_against_the_best():
    scores = saying(LETTERS, "_ C O T _", sureness=3.0)
    [aligned] = ht.Decoder(ht.Lang.ctc(LETTERS)).align(scores, None, ["cat"])
    assert [phone.confidence for phone in aligned.phones] == pytest.approx([1, np.exp(-3), 1], abs=1e-4)


def test_a_number_covers_the_words_that_it_is_said_as_and_is_not_judged():
    alignment = ctc_alignment("__CAT|__HOT|__ODE|_BED|__TO|___LET|______", "cat 137 bed 28")
    assert frames(alignment.words) == [("cat", 2, 5), ("137", 8, 17), ("bed", 19, 22), ("28", 25, 34)]
    assert [word.confidence for word in alignment.words] == [pytest.approx(1), None, pytest.approx(1), None]
    assert alignment.fit < -0.2 and not alignment.unwritten


def test_numbers_in_a_row_part_at_the_long_pause():
    said = "_HOT|_ODE|_BED|" + "_" * 20 + "TO|_LET|_"
    assert frames(ctc_alignment(said, "21 48").words) == [("21", 1, 14), ("48", 35, 42)]


@pytest.mark.parametrize(("first", "second"), [("我们今天", "去学校"), ("ねこが", "いる"), ("กินข้าว", "แล้ว")])
def test_no_word_of_an_unspaced_script_spans_a_pause(first, second):
    tokens = ["<pad>", "|", *dict.fromkeys(first + second)]
    words = frames(ctc_alignment(f"_{first}{'_' * 30}{second}_", first + second + "。", tokens).words)
    assert "".join(text for text, _, stop in words if stop <= len(first) + 1) == first
    assert "".join(text for text, start, _ in words if start >= len(first) + 31) == second


def test_word_pieces_need_no_mark_between_chinese_words():
    alignment = ctc_alignment("_▁我们____学校_", "我们学校", ["<pad>", "▁", *"我们学校"])
    assert frames(alignment.words) == [("我们", 1, 4), ("学校", 8, 10)]
    assert [word.confidence for word in alignment.words] == pytest.approx([1, 1])


def test_spaces_between_chinese_words_are_kept():
    alignment = ctc_alignment("_今天去学校_", "今天 去学校", ["<pad>", "|", *"今天去学校"])
    assert frames(alignment.words) == [("今天", 1, 3), ("去学校", 3, 6)]


def test_words_that_a_ctc_transcript_lacks_are_found_to_the_frame():
    with pytest.warns(InputWarning, match=r"from 0\.3 to 0\.9 s that its transcript lacks"):
        alignment = ctc_alignment("_CAT|__________H_E_L_L_O_|__H_O_L_E_|_H_O_L_E|______BAD_", "cat bad")
    assert alignment.unwritten == [(15 * SHIFT, 45 * SHIFT)]


def test_the_words_after_a_long_omission_keep_their_own_times():
    said = "_CAT|_TO|_BED|_" + "HOLE|_HELLO|_" * 6 + "LET|_ODE|_BAD|_"
    with pytest.warns(InputWarning, match="that its transcript lacks"):
        words = ctc_alignment(said, "cat to bed let ode bad").words
    assert [start for _, start, _ in frames(words)] == [said.index(word.text.upper()) for word in words]


def test_words_are_not_left_on_the_sentences_that_a_short_transcript_lacks(recognizer):
    chosen = sentences()[6:10]
    audio, spans = joined(chosen)
    assert not recognizer.hmm_engine().is_long(torch.from_numpy(audio))
    with pytest.warns(InputWarning, match="that its transcript lacks"):
        found = recognizer.align(audio, [*chosen[0].words, *chosen[-1].words])
    np.testing.assert_allclose(found.unwritten, [(spans[1][0], spans[2][1])], atol=0.2)


@pytest.mark.parametrize(("count", "left_out"), [(24, 0), (24, 11), (24, 23), (3, 0), (3, 1), (3, 2)])
def test_a_sentence_that_the_transcript_lacks_is_reported_with_its_times(recognizer, count, left_out):
    chosen = (2 * sentences())[:count]
    audio, spans = joined(chosen)
    assert recognizer.hmm_engine().is_long(torch.from_numpy(audio)) == (count > 3)
    with pytest.warns(InputWarning, match="that its transcript lacks"):
        found = recognizer.align(audio, [w for n, each in enumerate(chosen) if n != left_out for w in each.words])
    np.testing.assert_allclose(found.unwritten, [spans[left_out]], atol=0.2)


def test_true_transcripts_have_no_mismatches(recognizer):
    for chosen in *([each] for each in sentences()), 2 * sentences():
        assert recognizer.align(joined(chosen)[0], [word for each in chosen for word in each.words]).mismatches() == []


def test_text_that_is_not_said_is_reported(recognizer):
    said = sentences()[0]
    audio = np.append(samples(said), np.tile(samples(said)[-RATE // 20 :], 20))
    with pytest.warns(InputWarning, match='does not seem to say "seven zero nine"'):
        recognizer.align(audio, [*said.words, "seven", "zero", "nine"])


@pytest.mark.parametrize(("text", "message"), [("7", "that its transcript lacks"), ("7 8", "lacks|accounts for")])
def test_numbers_do_not_hide_a_passage(recognizer, text, message):
    with pytest.warns(InputWarning, match=message):
        recognizer.align(joined(sentences()[:4])[0], text)


def test_a_change_of_the_transitions_between_two_alignments_is_followed():
    saved = Path(__file__).parents[1] / "saved_models"
    used, fresh = (ht.Recognizer.load(saved / "diagonal") for _ in range(2))
    audio = saved / "synthetic_seven_five.flac"
    before = used.align(audio, "seven five")
    for recognizer in used, fresh:
        recognizer.model.transitions.logits.data.zero_()
    assert used.align(audio, "seven five") == fresh.align(audio, "seven five") != before
