import gc
import os
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from hmmtorch.data.corpus import Utterance
from hmmtorch.features.cache import cached_examples
from hmmtorch.formats.audio import AudioSource
from hmmtorch.models.acoustic import build_front_end


def record(path, seed):
    samples = np.random.default_rng(seed).uniform(-0.5, 0.5, 4000).astype(np.float32)
    soundfile.write(path, samples, 8000, subtype="FLOAT")
    os.utime(path, (0, 0))
    return torch.from_numpy(samples)


def cached(front_end, *paths):
    return cached_examples(front_end, [Utterance(p.stem, AudioSource(p), ("a",), "one", p.name) for p in paths])


@pytest.mark.parametrize("change", ["audio", "settings", "cut short", "one bit", "zeros", "another analysis"])
def test_the_cache_never_serves_stale_features(tmp_path, change):
    path, front_end = tmp_path / "a.wav", build_front_end({}, 8000)
    wave = record(path, 0)
    [first] = cached(front_end, path)
    if change == "audio":
        wave = record(path, 1)
    elif change == "settings":
        front_end = build_front_end({"channels": 20}, 8000)
    elif change == "another analysis":
        front_end.analysis.transform *= 2
        front_end._cpu_plan = None
    else:
        entry = Path(first.path).read_bytes()
        flipped = entry[:99] + bytes([entry[99] ^ 64]) + entry[100:]
        Path(first.path).write_bytes({"cut short": entry[:100], "one bit": flipped, "zeros": bytes(8)}[change])
    torch.testing.assert_close(cached(front_end, path)[0].features(), front_end(wave[None])[0][0], atol=1e-4, rtol=0)


def test_features_are_computed_once(tmp_path):
    record(tmp_path / "a.wav", 2)
    stored = Path(cached(build_front_end({}, 8000), tmp_path / "a.wav")[0].path)
    os.utime(stored, (5, 5))
    assert Path(cached(build_front_end({}, 8000), tmp_path / "a.wav")[0].path).stat().st_mtime == 5


def test_features_normalised_by_speaker_follow_what_else_the_speaker_said(tmp_path):
    paths, front_end = [tmp_path / "a.wav", tmp_path / "b.wav"], build_front_end({"normalization": "speaker"}, 8000)
    for seed, path in enumerate(paths):
        record(path, seed)
    alone, together = cached(front_end, paths[0]), cached(front_end, *paths)
    assert alone[0].features()[:, :12].mean(0).abs().max() < 1e-3
    assert together[0].features()[:, :12].mean(0).abs().max() > 1e-2
    assert torch.cat([example.features() for example in together])[:, :12].mean(0).abs().max() < 1e-3


def test_the_entries_read_longest_ago_go_first_and_never_those_of_a_run_that_is_going(tmp_path, monkeypatch):
    monkeypatch.setenv("HMMTORCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("HMMTORCH_CACHE_GB", "16e-6")  # two entries of 7,496 bytes

    def entry(seed, front_end=None):
        gc.collect()
        time.sleep(0.05)
        if not (tmp_path / f"{seed}.wav").exists():
            record(tmp_path / f"{seed}.wav", seed)
        return Path(cached(front_end or build_front_end({}, 8000), tmp_path / f"{seed}.wav")[0].path)

    entries = [entry(seed) for seed in (0, 1, 0, 2)]
    assert [path.exists() for path in entries] == [True, False, True, True]
    running = build_front_end({}, 8000)
    held = [entry(seed, running) for seed in (3, 4, 5)]
    entry(6)
    assert [path.exists() for path in entries + held] == [False] * 4 + [True] * 3
