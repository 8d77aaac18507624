import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from recordings import everything, speakers

from hmmtorch.cache import cached
from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import find_audio, read_audio
from hmmtorch.text.spelling import pronounce

TINY = DataConfig(train_voices=2, validation_voices=1, test_voices=1, utterances_per_voice=2, min_snr=10, max_snr=10)


@pytest.fixture(scope="module")
def clean():
    return load_corpus(DataConfig(utterances_per_voice=2, min_snr=100, max_snr=100))


def test_no_voice_is_in_two_sets(clean):
    sets = [speakers(part) for part in (clean.train, clean.validation, clean.test)]
    assert ([len(part) for part in sets], len(set.union(*sets))) == ([40, 10, 12], 62)
    assert clean.synthetic and pronounce(clean.lexicon, **clean.spelling) == clean.lexicon
    for name in ("train", "test"):
        assert all(find_audio(clean.oov_root / name / kind) for kind in ("noise", "short", "long"))


def test_the_true_times_fit_the_waveform(clean):
    """Sound lies only inside words, and each edge beside a pause is within 10 ms of it."""
    for utterance in everything(clean).values():
        samples = np.abs(read_audio(utterance.audio).samples)
        loud, heard = (np.flatnonzero(samples > share * samples.max()) / 16000 for share in (0.01, 0.002))
        words, phones = utterance.word_segments, utterance.phone_segments
        assert np.any([(loud > word.start - 0.01) & (loud < word.end + 0.01) for word in words], axis=0).all()
        gaps = [(first.end, second.start) for first, second in pairwise(words) if first.end != second.start]
        edges = np.array([words[0].start, words[-1].end, *np.ravel(gaps)])
        assert np.abs(edges[:, None] - heard).min(axis=1).max() < 0.01
        assert [p.label for p in phones] == [u for word in utterance.words for u in clean.lexicon[word][0].units]
        assert min(phone.end - phone.start for phone in phones) > 0.015


def test_each_s_is_where_the_hiss_is(clean):
    crossings = {"s": [], "vowel": []}
    for utterance in everything(clean).values():
        signs = np.diff(read_audio(utterance.audio).samples > 0)
        for label, start, end in utterance.phone_segments:
            kind = "s" if label == "s" else clean.unit_classes[label]
            crossings.get(kind, []).append(signs[round(start * 16000) : round(end * 16000)].mean())
    assert np.quantile(crossings["s"], 0.05) > np.quantile(crossings["vowel"], 0.95)


def test_the_seed_fixes_the_audio_and_a_lost_file_is_made_again():
    first = load_corpus(TINY)
    utterance = first.test[-1]
    samples = read_audio(utterance.audio).samples
    utterance.audio.path.unlink()
    assert load_corpus(TINY).test == first.test
    assert np.array_equal(read_audio(utterance.audio).samples, samples)
    assert speakers(load_corpus(replace(TINY, seed=1)).train) != speakers(first.train)
    speech = samples[round(16000 * utterance.word_segments[0].start) : round(16000 * utterance.word_segments[-1].end)]
    assert 10 * np.log10(speech.var() / samples[:2400].var() - 1) == pytest.approx(10, abs=1.5)


def test_too_many_voices():
    with pytest.raises(InputError, match="there are 62"):
        load_corpus(DataConfig(train_voices=50))


def test_a_killed_maker_leaves_nothing_that_is_used_and_two_makers_make_once(tmp_path, monkeypatch):
    monkeypatch.setenv("HMMTORCH_CACHE", str(tmp_path))
    dies = "cached('x', lambda folder: ((folder / 'half').touch(), os._exit(9)), os.path.exists)"
    done = subprocess.run([sys.executable, "-c", f"import os; from hmmtorch.cache import cached; {dies}"])
    assert done.returncode == 9
    made = []

    def make(folder):
        made.append(folder)
        (folder / "whole").write_bytes(bytes(1 << 22))

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(lambda _: cached("x", make, lambda folder: folder.exists()), range(2))) == {tmp_path / "x"}
    assert (len(made), [path.name for path in tmp_path.glob("*/*")]) == (1, ["whole"])
