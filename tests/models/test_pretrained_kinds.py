"""CTC models of transformers with an unusual blank, several languages, phones, a language model, or mel bands."""

import json

import pytest
import safetensors.torch
import soundfile
import torch
from ctc_models import LETTERS, tiny_ctc_model
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.errors import InputWarning
from hmmtorch.formats.grammars.arpa import write_arpa
from hmmtorch.graphs.kneser_ney import count_ngrams
from hmmtorch.recipes.cli import main

transformers = pytest.importorskip("transformers")
WAVE = 0.2 * torch.randn(1, 16000, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("tokens", "blank"),
    [
        (["<blank>", "<pad>", "<unk>", "a"], 0),
        (["<s>", "<pad>", "<unk>", "a"], 0),
        (["<s>", "<pad>", "<unk>", "a"], 1),
        (["<pad>", "<unk>", "a", "<blk>"], 3),
    ],
)
def test_the_blank_is_what_the_model_says_of_silence(tokens, blank, tmp_path):
    model, _ = tiny_ctc_model(tmp_path, tokens=[*tokens, "|"])
    model.lm_head.bias.data[blank] = 30
    model.save_pretrained(tmp_path)
    recognizer = ht.Recognizer.load(tmp_path)
    assert recognizer.lang.units.blank == blank and recognizer.recognize(WAVE[0]).text == ""


@pytest.fixture
def multilingual(tmp_path):
    """A folder as MMS has it, and the model with each language's adapter."""
    config = tiny_ctc_model(tmp_path, layer_norm=True)[0].config
    config.adapter_attn_dim = 4
    model = transformers.Wav2Vec2ForCTC(config).eval()
    model.save_pretrained(tmp_path)
    vocabularies = {"eng": LETTERS, "deu": ["<pad>", "<unk>", "|", *"zäx"]}
    for language, tokens in vocabularies.items():
        model.lm_head = torch.nn.Linear(config.hidden_size, len(tokens))
        adapter = {name: torch.randn_like(weights) for name, weights in model._get_adapters().items()}
        safetensors.torch.save_file(adapter, tmp_path / f"adapter.{language}.safetensors")
    columns = {language: {t: n for n, t in enumerate(tokens)} for language, tokens in vocabularies.items()}
    (tmp_path / "vocab.json").write_text(json.dumps(columns))
    settings = {"tokenizer_class": "Wav2Vec2CTCTokenizer", "target_lang": "eng"}
    (tmp_path / "tokenizer_config.json").write_text(json.dumps(settings))
    (tmp_path / "added_tokens.json").unlink(missing_ok=True)
    return tmp_path


def test_a_language_has_its_own_adapter_and_tokens(multilingual, capsys):
    theirs = transformers.Wav2Vec2ForCTC.from_pretrained(multilingual)
    theirs.load_adapter("deu")
    logits = theirs(torch.nn.functional.layer_norm(WAVE, (16000,), eps=1e-7)).logits
    ht.Recognizer.load(multilingual, language="deu").save(multilingual / "ours")
    recognizer = ht.Recognizer.load(multilingual / "ours")
    assert_close(recognizer.model(WAVE)[0], logits.log_softmax(2), atol=1e-3, rtol=1e-3)
    assert recognizer.lang.units.tokens[3:] == tuple("zäx")
    soundfile.write(multilingual / "a.wav", WAVE[0].numpy(), 16000, "FLOAT")
    assert main(["recognize", str(multilingual), str(multilingual / "a.wav"), "--language", "deu"]) == 0
    assert capsys.readouterr().out.split() == ["a", *recognizer.recognize(WAVE[0]).text.split()]


def test_a_language_is_never_guessed_and_its_pickle_is_refused(multilingual):
    for language, message in (None, '2 language.*--language.*"deu", "eng"'), ("de", 'de is none.*: "deu"'):
        with pytest.raises(ht.InputError, match=message):
            ht.Recognizer.load(multilingual, language=language)
    (multilingual / "adapter.deu.safetensors").rename(multilingual / "adapter.deu.bin")
    with pytest.raises(ht.InputError, match="needs weights as safetensors"):
        ht.Recognizer.load(multilingual, language="deu")


def test_a_language_or_revision_that_would_do_nothing_is_refused(tmp_path):
    tiny_ctc_model(tmp_path)
    for folder in tmp_path, "tests/saved_models/large_vocabulary":
        for name in "language", "revision":
            with pytest.raises(ht.InputError, match=f"{name}.*Leave"):
                ht.Recognizer.load(folder, **{name: "fra"})


@pytest.mark.filterwarnings("ignore:.*that its transcript lacks")
def test_words_are_pronounced_for_a_model_of_phones(tmp_path):
    tiny_ctc_model(tmp_path, tokens=["<pad>", "<unk>", "|", "ʃ", "ɪ", "p", "iː", "ʊ", "ɹ", "ʌ", *"shie"])

    def phones(recognizer, text):
        return [phone.text for phone in recognizer.align(WAVE[0], text).phones]

    with pytest.raises(ht.InputError, match=r"phones.*--language"):
        phones(ht.Recognizer.load(tmp_path), "ship")
    assert phones(ht.Recognizer.load(tmp_path).with_grammar(lexicon={"ship": "ʃ ɪ p"}), "ship") == ["ʃ", "ɪ", "p"]
    assert phones(ht.Recognizer.load(tmp_path, language="letters"), "ʃɪp") == ["ʃ", "ɪ", "p"]
    settings = {"tokenizer_class": "Wav2Vec2PhonemeCTCTokenizer", "phonemizer_lang": "en-us"}
    (tmp_path / "tokenizer_config.json").write_text(json.dumps(settings))
    ht.Recognizer.load(tmp_path).save(tmp_path / "ours")
    assert phones(ht.Recognizer.load(tmp_path / "ours"), "Ship, sheep") == ["ʃ", "ɪ", "p", "ʃ", "iː", "p"]
    assert phones(ht.Recognizer.load(tmp_path, language="de"), "sieh") != phones(ht.Recognizer.load(tmp_path), "see")


@pytest.mark.filterwarnings("ignore:.*too short or too even")
def test_a_models_own_language_model_is_used_or_named(tmp_path):
    tiny_ctc_model(tmp_path)
    (folder := tmp_path / "language_model").mkdir()
    (folder / "attrs.json").write_text(json.dumps({"alpha": 0.7, "beta": 2.0}))
    (folder / "3gram.bin").write_bytes(b"mmap lm")
    with pytest.warns(InputWarning, match="language_model/ is not used"):
        ht.Recognizer.load(tmp_path)
    write_arpa(folder / "3gram.arpa", count_ngrams([["the", "cat"], ["the", "boat"]], 2))
    recognizer = ht.Recognizer.load(tmp_path)
    expected = recognizer.with_grammar(folder / "3gram.arpa").with_search(0.7, 2.0).recognize(WAVE[0])
    assert recognizer.recognize(WAVE[0]) == expected and expected.words


@pytest.mark.parametrize("add_adapter", [False, True])
def test_w2v_bert_has_the_scores_of_transformers(add_adapter, tmp_path):
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.Wav2Vec2BertConfig(vocab_size=len(LETTERS), add_adapter=add_adapter, **sizes)
    model, extractor = transformers.Wav2Vec2BertForCTC(config).eval(), transformers.SeamlessM4TFeatureExtractor()
    for part in tiny_ctc_model(tmp_path / "other")[1].tokenizer, model, extractor:
        part.save_pretrained(tmp_path / "theirs")
    ht.Recognizer.load(tmp_path / "theirs").save(tmp_path / "ours")
    recognizer = ht.Recognizer.load(tmp_path / "ours")
    scores, lengths = recognizer.model(WAVE.expand(3, -1), torch.tensor([16000, 9100, 500]))
    logits = model(**extractor(WAVE[0, :9100].numpy(), sampling_rate=16000, return_tensors="pt")).logits
    assert_close(scores[1, : lengths[1]], logits[0].log_softmax(1))
    assert lengths[2] == 0 and recognizer.model.frame_shift == (0.04 if add_adapter else 0.02)
