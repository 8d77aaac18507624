"""A trained recogniser under each kind of grammar, on synthetic digits."""

import itertools
import json
import math

import pytest
from ngrams import arpa_text, log_probability, random_ngrams
from run_corpus import run_corpus

from hmmtorch import InputError, Recognizer
from hmmtorch.formats.transcript_list import read_transcript_set
from hmmtorch.metrics.scoring import ErrorCounts, count_errors
from hmmtorch.recipes.cli import main

DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
CHOICE = " | ".join(DIGITS)
PAIRS = {
    "list": "".join(f"{a} {b}\n" for a, b in itertools.product(DIGITS, repeat=2)),
    "hparse": f"$digit = {CHOICE};\n( SENT-START $digit $digit SENT-END )".upper(),
    "jsgf": f"#JSGF V1.0;\ngrammar g;\n<digit> = {CHOICE};\npublic <pair> = <digit> <digit>;",
    "slf": "N=3 L=20\n" + "".join(f"J={n} S={n // 10} E={n // 10 + 1} W={DIGITS[n % 10]}\n" for n in range(20)),
}


@pytest.fixture(scope="module")
def recognizer(tiny_run):
    return Recognizer.load(tiny_run)


@pytest.fixture(scope="module")
def heard(tiny_run):
    """The training utterances, which even this small model gets right: the grammar is what is tested."""
    return run_corpus(tiny_run).train


@pytest.fixture(scope="module")
def pair(heard):
    return next(u for u in heard if len(u.words) == len(set(u.words)) == 2 and set(u.words) <= set(DIGITS))


@pytest.fixture
def recognize(tiny_run, tmp_path, capsys):
    def results(utterances, flag, text, *options):
        (tmp_path / "grammar").write_text(text)
        grammar = [flag, str(tmp_path / "grammar")] if text else [flag]
        files = [str(utterance.audio.path) for utterance in utterances]
        capsys.readouterr()
        assert main(["recognize", str(tiny_run), *files, *grammar, "--json", *options]) == 0
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return results


def acoustic_score(recognizer, utterance, sentence):
    return recognizer.with_grammar([sentence]).with_search(1, 0, math.inf).recognize(utterance.audio).score


@pytest.mark.parametrize("notation", PAIRS)
def test_each_notation_gives_the_same_path_and_keeps_to_its_sentences(recognize, recognizer, heard, pair, notation):
    longer = next(utterance for utterance in heard if len(utterance.words) == 4)
    weights = "--language-weight", "1", "--word-penalty", "0"
    fitting, forced = recognize([pair, longer], "--grammar", PAIRS[notation], *weights)
    assert fitting["text"].lower() == " ".join(pair.words)
    assert fitting["score"] == pytest.approx(acoustic_score(recognizer, pair, " ".join(pair.words)), abs=1e-2)
    assert len(forced["words"]) == 2


def test_an_nbest_list_is_full_even_where_the_beam_would_drop_the_rivals(recognizer, pair):
    result = recognizer.with_grammar(DIGITS).with_search(beam=20).recognize(pair.audio, nbest=12)
    assert sorted(each.text for each in result.alternatives) == sorted(DIGITS)


def test_jsgf_weights_are_probabilities(recognizer, pair, tmp_path):
    said, other = " ".join(pair.words), " ".join(pair.words[::-1])
    (tmp_path / "g").write_text(f"public <a> = /1/ {said} | /3/ {other};")
    result = recognizer.with_grammar(tmp_path / "g").with_search(1, 0, math.inf).recognize(pair.audio, nbest=3)
    shares = {each.text: each.score - acoustic_score(recognizer, pair, each.text) for each in result.alternatives}
    assert shares == pytest.approx({said: math.log(1 / 4), other: math.log(3 / 4)}, abs=1e-2)


@pytest.mark.parametrize(("seed", "order"), [(0, 1), (1, 2), (2, 3), (3, 3)])
def test_an_ngram_adds_each_sentences_back_off_probability(recognize, recognizer, pair, seed, order):
    table = random_ngrams(seed, order, [*pair.words, *sorted(set(DIGITS) - set(pair.words))[:2]])
    search = "--language-weight", "7", "--word-penalty", "-3", "--beam", "inf", "--nbest", "8"
    [result] = recognize([pair], "--lm", arpa_text(table), *search)
    # Pronunciation probabilities share the language weight, so the forced scores need it too.
    forced = [recognizer.with_grammar([each["text"]]).with_search(7, -3, math.inf) for each in result["nbest"]]
    ours = [each["score"] - one.recognize(pair.audio).score for each, one in zip(result["nbest"], forced, strict=True)]
    exact = [7 * log_probability(table, ["<s>", *each["text"].split(), "</s>"]) for each in result["nbest"]]
    assert len(ours) == 8
    assert ours == pytest.approx(exact, abs=0.03)


def test_a_trigram_can_forbid_what_its_back_off_allows(recognize, pair):
    first, second = pair.words
    table = {(word,): (-1, 0) for word in ["<s>", "</s>", *DIGITS]} | {
        ("<s>", first): (-1, 0),
        (first, second): (-1, 0),
    }
    [allowed] = recognize([pair], "--lm", arpa_text(table))
    [forbidden] = recognize([pair], "--lm", arpa_text(table | {("<s>", first, second): (-99, 0)}))
    assert allowed["text"].split() == [first, second]
    assert forbidden["text"].split()[:2] != [first, second]


def test_keywords_are_found_among_other_speech(recognize, heard):
    keywords = ["seven", "zero"]
    results = recognize(heard[:24], "--keywords", "\n".join(keywords))
    wanted = [[word for word in utterance.words if word in keywords] for utterance in heard[:24]]
    counts = sum(map(count_errors, wanted, (result["text"].split() for result in results)), ErrorCounts())
    assert counts.words >= 8
    assert counts.errors <= counts.words // 5


def test_a_keyword_may_be_a_phrase(recognize, heard):
    utterance = next(u for u in heard if len(u.words) == len(set(u.words)) == 4)
    middle = " ".join(utterance.words[1:3])
    assert recognize([utterance], "--keywords", middle)[0]["text"] == middle


def test_keywords_are_found_in_real_speech(data_root, tmp_path):
    htk = data_root / "htk"
    files = [htk / "decode/mono4.mmf", tmp_path, "--config", htk / "features/MFCC_0_D_A_Z.cfg"]
    assert main(["convert", *map(str, files), "--dict", str(htk / "decode/dict")]) == 0
    said, keywords = read_transcript_set(htk / "decode/words.mlf"), ["ONE", "FOUR", "FIVE", "SEVEN", "ERASE", "RUBOUT"]
    spotter = Recognizer.load(tmp_path).with_grammar(keywords, keywords=True)
    files = [htk / f"decode/feat/{name}.htk" for name in said]
    wanted = [[word for word in words if word in keywords] for words in said.values()]
    default, penalised = (
        sum(map(count_errors, wanted, (result.text.split() for result in each.recognize(files))), ErrorCounts())
        for each in (spotter, spotter.with_search(word_penalty=spotter.engine.tuning.plain.word_penalty))
    )
    assert default.errors < penalised.errors
    assert default.errors < default.words / 2


def test_a_phone_loop_prints_the_phones_that_were_said(recognize, recognizer, heard):
    lexicon = recognizer.engine.lexicon
    said = [[unit for word in utterance.words for unit in lexicon[word][0].units] for utterance in heard[:12]]
    printed = (result["text"].split() for result in recognize(heard[:12], "--phone-loop", ""))
    assert sum(map(count_errors, said, printed), ErrorCounts()).wer < 20


def test_new_words_need_no_training(recognizer, pair):
    first, second = (recognizer.engine.lexicon[word][0].units for word in pair.words)
    lexicon = {"joined": " ".join(first + second), "reversed": " ".join(second + first)}
    assert recognizer.with_grammar(["reversed", "joined"], lexicon=lexicon).recognize(pair.audio).text == "joined"
    with pytest.raises(InputError, match='"odd" is pronounced with "zz"'):
        recognizer.with_grammar(["odd"], lexicon={"odd": "zz"})


@pytest.mark.parametrize(
    ("doublings", "body", "limit"), [(13, "long", "2,000,000 nodes"), (13, "!NULL", "10,000 nodes in a row")]
)
def test_a_short_grammar_that_compiles_past_a_limit_is_refused(recognizer, tmp_path, doublings, body, limit):
    rules = "".join(f"$r{n} = $r{n + 1} $r{n + 1};\n" for n in range(doublings))
    (tmp_path / "g").write_text(f"{rules}$r{doublings} = {body};\n( $r0 one )")
    with pytest.raises(InputError, match=limit):
        recognizer.with_grammar(tmp_path / "g", lexicon={"long": [recognizer.engine.lexicon["one"][0].units * 50]})
