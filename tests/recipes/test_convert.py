import itertools
import re
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from htk_tools import needs_htk, run_htk
from run_corpus import run_corpus

from hmmtorch import InputError, Recognizer
from hmmtorch.emissions.full import FullMixture
from hmmtorch.emissions.tied import TiedMixture
from hmmtorch.formats.audio import read_audio
from hmmtorch.formats.textgrid import read_textgrid
from hmmtorch.formats.transcript_list import read_transcript_set
from hmmtorch.graphs.topology import bakis, ergodic, parallel_paths
from hmmtorch.graphs.units import PAUSES
from hmmtorch.htk.formats.labels import read_mlf
from hmmtorch.htk.formats.parameters import read_htk_parameters, write_htk_parameters
from hmmtorch.recipes import cli
from hmmtorch.recipes.convert import main
from hmmtorch.search.decoder import SearchSettings
from hmmtorch.text.lexicon import Lexicon, Pronunciation

MONOPHONES = "decode/mono4.mmf --config features/MFCC_0_D_A_Z.cfg"
TRIPHONES = "tied/tied2.mmf --hmm-list tied/tiedlist --trees tied/trees --config features/MFCC_0_D_A_Z.cfg"
HVITE_LOOP = "--grammar decode/loop.slf --language-weight 1 --word-penalty -20"
AUDIO = "audio/cen3-fjlp-b.wav"
FEATURE_FILES = [f"decode/feat/{name}.htk" for name in ("an409-fcaw-b", "an419-fjlp-b", "an424-menk-b")]


@pytest.fixture
def htk(data_root, monkeypatch):
    monkeypatch.chdir(data_root / "htk")
    return data_root / "htk"


def imported(arguments, folder):
    assert main([*shlex.split(arguments), str(folder)]) == 0
    return Recognizer.load(folder)


def exported(model, folder, capsys):
    """The HVite command that the export prints."""
    assert main([str(model), str(folder)]) == 0
    return shlex.split(capsys.readouterr().out.splitlines()[-1])


def assert_hvite_agrees(command, recognizer, files, folder):
    (folder / "test.scp").write_text("".join(f"{file}\n" for file in files))
    log = run_htk(command[0], "-T", "1", *command[1:], cwd=folder)
    ours = recognizer.with_search(beam=1e9).recognize(files)
    theirs = [[(label.name, label.start) for label in labels] for [labels] in read_mlf(folder / "rec.mlf").values()]
    assert [[(word.text, word.start) for word in result.words] for result in ours] == theirs
    # HVite charges the word penalty for the two sentence marks and the last node too, and prints one decimal.
    totals = [float(acoustic) + float(language) for acoustic, language in re.findall(r"Ac=(\S+) LM=(\S+)\]", log)]
    penalty = recognizer.engine.settings.word_penalty
    assert [result.score + 3 * penalty for result in ours] == pytest.approx(totals, abs=0.2)
    return ours


@pytest.mark.parametrize(
    ("source", "expected"),
    [(f"{MONOPHONES} --dict decode/dict", "decode/rec.mlf"), (f"{TRIPHONES} --dict tied/dict", "tied/rec.mlf")],
)
def test_an_imported_model_prints_hvites_words_for_a_folder_of_parameter_files(htk, tmp_path, capsys, source, expected):
    imported(f"{source} {HVITE_LOOP}", tmp_path / "model")
    capsys.readouterr()
    assert cli.main(["recognize", str(tmp_path / "model"), "decode/feat"]) == 0
    theirs = [" ".join([name[2:-4], *(x.name for x in labels)]) for name, [labels] in read_mlf(expected).items()]
    assert capsys.readouterr().out.splitlines() == sorted(theirs)


def test_an_imported_model_recognises_and_aligns_audio_as_it_does_its_features(htk, tmp_path):
    recognizer = imported(f"{TRIPHONES} --dictionary tied/dict --lm decode/bigram.arpa", tmp_path / "model")
    said = read_transcript_set("../an4/etc/an4_test.transcription")["cen3-fjlp-b"]
    whole = "features/cen3-fjlp-b.MFCC_0_D_A_Z_C_K.htk"
    write_htk_parameters(tmp_path / "statics", read_htk_parameters(whole).features[:, :13] + 5, kind="MFCC_0")
    files = [AUDIO, whole, tmp_path / "statics"]
    assert [result.text.split() for result in recognizer.recognize(files)] == [said] * 3
    first, *others = ([(p.text, p.start, p.end) for p in recognizer.align(file, said).phones] for file in files)
    assert others == [first, first]
    with pytest.raises(InputError, match=r"39 values of MFCC_E_D_A every 10 ms.*MFCC_0_D_A_Z"):
        recognizer.recognize("features/cen3-fjlp-b.MFCC_E_D_A.htk")
    (tmp_path / "cut").write_bytes((tmp_path / "statics").read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        recognizer.recognize(tmp_path / "cut")


def test_a_folder_of_parameter_files_aligns_to_hvites_word_starts(htk, tmp_path):
    imported(f"{MONOPHONES} --dict decode/dict", tmp_path / "model")
    folder = shutil.copytree("decode/feat", tmp_path / "feat", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    for name, words in read_transcript_set("decode/words.mlf").items():
        (folder / f"{name}.lab").write_text("\n".join(words))
    assert cli.main(["align", str(tmp_path / "model"), str(folder), "--out", str(tmp_path / "grids")]) == 0
    for name, [states] in read_mlf("decode/align.mlf").items():
        words = read_textgrid(tmp_path / "grids" / f"{name[2:-4]}.TextGrid")[0].intervals
        starts = [state.start for state in states if len(state.auxiliary) == 2][1:-1]
        assert [word.start for word in words] == pytest.approx(starts)


def test_pauses_of_other_names_become_ours(htk, tmp_path):
    for name in "mono4.mmf", "dict":
        text = (htk / "decode" / name).read_text()
        (tmp_path / name).write_text(re.sub(r"\bsp\b", "SP", re.sub(r"\bsil\b", "pau", text)))
    arguments = f"{tmp_path}/mono4.mmf --config features/MFCC_0_D_A_Z.cfg --dict {tmp_path}/dict --silence pau"
    renamed = imported(arguments, tmp_path / "renamed")
    plain = imported(f"{MONOPHONES} --dict decode/dict", tmp_path / "plain")
    assert renamed.recognize(FEATURE_FILES) == plain.recognize(FEATURE_FILES)


def test_a_pronunciation_without_an_hmm_is_left_out_with_a_warning(htk, tmp_path, capsys):
    (tmp_path / "dict").write_text((htk / "decode/dict").read_text() + "ZEBRA z iy b r AH0\nGO g OW1\n")
    lexicon = imported(f"{MONOPHONES} --dict {tmp_path}/dict", tmp_path / "model").engine.lexicon
    assert "2 pronunciation(s) lack an HMM" in capsys.readouterr().err
    assert dict(lexicon) == dict(imported(f"{MONOPHONES} --dict decode/dict", tmp_path / "plain").engine.lexicon)


def test_a_sample_rate_that_is_only_assumed_is_told(htk, tmp_path, capsys):
    imported(MONOPHONES, tmp_path / "assumed")
    assert "taken to be for audio at 16000 Hz" in capsys.readouterr().err
    imported(f"{MONOPHONES} --sample-rate 16000", tmp_path / "given")
    assert "SOURCERATE" not in capsys.readouterr().err


def test_an_export_tells_if_its_network_is_not_exactly_the_language_model(htk, tmp_path, capsys, monkeypatch):
    # Backing off gives "GO GO" more than its listed probability.
    unigrams = "-99 <s> 0\n-0.5 </s>\n-0.5 GO 0\n-0.5 NO 0"
    (tmp_path / "lm").write_text(
        f"\\data\\\nngram 1=4\nngram 2=1\n\\1-grams:\n{unigrams}\n\\2-grams:\n-3 GO GO\n\\end\\\n"
    )
    for limit in 1000, 0:
        monkeypatch.setattr("hmmtorch.graphs.backoff.MAX_EXACT_ARCS", limit)
        imported(f"{MONOPHONES} --dict decode/dict --lm {tmp_path}/lm", tmp_path / f"model{limit}")
        assert main([str(tmp_path / f"model{limit}"), str(tmp_path / f"htk{limit}")]) == 0
        assert ("too large for an exact network" in capsys.readouterr().err) == (limit == 0)


def test_a_binary_model_is_imported_like_its_text(htk, tmp_path):
    text, binary = (
        imported(f"tied/tiny_{form}.mmf --config features/MFCC_0_D_A_Z.cfg", tmp_path / form).recognize(AUDIO)
        for form in ("text", "binary")
    )
    assert binary.text == text.text
    assert binary.score == pytest.approx(text.score, rel=1e-6)


@needs_htk
def test_a_model_that_we_trained_decodes_audio_alike_in_hvite(tiny_run, tmp_path, capsys):
    corpus = run_corpus(tiny_run)
    files = [tmp_path / f"{utterance.id}.wav" for utterance in corpus.test]
    for file, utterance in zip(files, corpus.test, strict=True):
        soundfile.write(file, *read_audio(utterance.audio), subtype="PCM_16")
    assert_hvite_agrees(exported(tiny_run, tmp_path / "htk", capsys), Recognizer.load(tiny_run), files, tmp_path)


def with_our_pauses(lexicon):
    """As in a model of ours: pronunciations have probabilities and no pauses, which the decoder adds."""
    entries = {
        word: [Pronunciation(tuple(u for u in way.units if u not in PAUSES), 0.2**n) for n, way in enumerate(ways)]
        for word, ways in lexicon.items()
    }
    return Lexicon({word: ways for word, ways in entries.items() if ways[0].units})


def with_full_covariances(model):
    old = model.emissions
    deviations = old.variances.sqrt()
    correlations = 0.9 * torch.eye(old.dimension) + 0.1
    covariances = deviations[..., None] * correlations * deviations[..., None, :]
    return model.replaced(emissions=FullMixture(old.weights, old.means, covariances))


def with_tied_mixtures(model):
    old = model.emissions
    pool = type(old)(torch.ones(old.pdf_count, 1), old.means[:, :1], 2 * old.variances[:, :1])
    return model.replaced(emissions=TiedMixture(torch.eye(old.pdf_count) + 1e-3, pool))


def with_other_topologies(model):
    shapes = itertools.cycle([ergodic(3), bakis(3), parallel_paths(3)])
    topologies = [next(shapes) if old.state_count == 3 else old for old in model.units.topologies]
    return model.replaced(units=replace(model.units, topologies=topologies))


def with_cross_word_contexts(model):
    pauses = {pause: model.units.hmms[pause] for pause in PAUSES}
    return model.replaced(units=replace(model.units, hmms=pauses, context="cross_word"))


@needs_htk
@pytest.mark.parametrize(
    ("source", "change"),
    [
        (MONOPHONES, with_other_topologies),
        (MONOPHONES, with_full_covariances),
        (MONOPHONES, with_tied_mixtures),
        (f"{TRIPHONES} --lm decode/bigram.arpa", lambda model: model),
        (TRIPHONES, with_cross_word_contexts),
    ],
    ids=["topologies", "full", "tied_mixtures", "triphones", "cross_word"],
)
def test_an_exported_model_decodes_alike_in_hvite_and_after_coming_back(htk, tmp_path, capsys, source, change):
    # A third of the words keeps HVite's unpruned search short.
    lines = (htk / "decode/dict").read_text().splitlines(keepends=True)
    (tmp_path / "dict").write_text("".join(line for line in lines if line[0] in "GJONS"))
    engine = imported(f"{source} --dictionary {tmp_path}/dict", tmp_path / "first").engine
    engine = replace(engine, model=change(engine.model), lexicon=with_our_pauses(engine.lexicon))
    engine.settings = SearchSettings(8, -15)
    engine.save(tmp_path / "model")
    out = tmp_path / "htk"
    command = exported(tmp_path / "model", out, capsys)
    # The first config is for audio, and these are parameter files.
    assert command[1:3] == ["-C", str(out / "config")]
    files = [htk / name for name in FEATURE_FILES]
    ours = assert_hvite_agrees(command[:1] + command[3:], Recognizer(engine), files, tmp_path)

    lists = f"--hmm-list {out}/hmmlist --config {out}/config --dict {out}/dict --grammar {out}/wdnet"
    back = imported(f"{out}/hmmdefs {lists} --language-weight 8 --word-penalty -15", tmp_path / "back")
    back = back.with_search(beam=1e9).recognize(files)
    assert [result.text for result in back] == [result.text for result in ours]
    np.testing.assert_allclose([r.score for r in back], [r.score - 30 for r in ours], atol=0.05)


@needs_htk
def test_exported_trees_load_in_hhed_and_come_back(htk, tmp_path):
    units = imported(f"{TRIPHONES} --dictionary tied/dict", tmp_path / "model").engine.model.units
    out = tmp_path / "htk"
    main([str(tmp_path / "model"), str(out)])
    (out / "load").write_text("LT trees\n")
    run_htk("HHEd", "-H", "hmmdefs", "-w", "unchanged", "load", "hmmlist", cwd=out)
    back = imported(f"{out}/hmmdefs --trees {out}/trees --config {out}/config", tmp_path / "back").engine.model.units
    for unit, left, right in itertools.product(units.trees, ["", "m", "uw", "t"], ["", "z", "aa"]):
        assert back.hmm(unit, left, right).pdfs == units.hmm(unit, left, right).pdfs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("decode/mono4.mmf", "--config"),
        (f"{MONOPHONES} --dictionary tied/dict", "not a unit of the model"),
        (f"{MONOPHONES} --hmm-list tied/tiedlist", "which no file defines"),
        (f"{MONOPHONES} --trees tied/trees", "matching trees"),
        (f"{MONOPHONES} --grammar decode/loop.gram", "not in the lexicon"),
        (f"{MONOPHONES} --silence pau", 'No HMM is called "pau"'),
    ],
)
def test_files_that_do_not_belong_together_are_refused_and_nothing_is_written(htk, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        imported(arguments, tmp_path / "model")
    assert not (tmp_path / "model").exists()


def test_a_folder_with_files_is_never_written_to(tiny_run, tmp_path):
    shutil.copy(tiny_run / "hyp.txt", tmp_path / "dict")
    with pytest.raises(InputError, match="already exists"):
        main([str(tiny_run), str(tmp_path)])
    assert (tmp_path / "dict").read_bytes() == (tiny_run / "hyp.txt").read_bytes()
