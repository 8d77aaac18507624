"""MFCCs for all of AN4, against HCopy, torchaudio and kaldi-native-fbank; and the memory that an hour takes."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kaldi_native_fbank
import soundfile
import torch
import torchaudio
from torch import Tensor

from benchmarks.htk_setup import write_htk_script
from benchmarks.timing import Row
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.audio import find_audio, read_audio
from hmmtorch.htk.formats.config import write_htk_config
from hmmtorch.htk.formats.parameters import write_htk_parameters
from hmmtorch.ops.device_check import best_times
from hmmtorch.ops.padding import padded

RATE, BATCH = 16000, 32
HOUR_LIMIT_MB = 300


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if data is None:
        raise SystemExit("The mfcc benchmark needs --data, a folder that holds an4/.")
    if threads == 1 and sys.platform == "linux":
        yield Row("MFCCs of one hour, memory beyond the samples", "limit", memory_for_an_hour(), HOUR_LIMIT_MB, 1, "MB")
    waves = [torch.from_numpy(read_audio(path).samples) for path in find_audio(data / "an4")]
    ordered = sorted(waves, key=len)
    batches = [padded(ordered[at : at + BATCH]) for at in range(0, len(ordered), BATCH)]
    ours = FrontEnd(FrontEndConfig(RATE))
    frames = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 26, "center": False}
    theirs = torchaudio.transforms.MFCC(RATE, 13, log_mels=True, melkwargs=frames)

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(threads) as pool:
        jobs = {
            "batches": lambda: [ours(*batch)[0].shape for batch in batches],
            "singly": lambda: [ours(wave[None])[0].shape for wave in waves],
            "torchaudio, in batches": lambda: [theirs(batch).shape for batch, _ in batches],
            "torchaudio, singly": lambda: [theirs(wave).shape for wave in waves],
            "kaldi-native-fbank": lambda: list(pool.map(kaldi_mfcc, waves)),
        }
        if shutil.which("HCopy"):
            jobs |= file_jobs(ours, waves, Path(folder), pool, threads)
        times = dict(zip(jobs, best_times(*jobs.values(), repeats=2), strict=True))

    batched, singly, from_files = (times.pop(name, None) for name in ("batches", "singly", "files"))
    assert batched and singly
    work, fastest = f"MFCCs for AN4's {len(waves)} recordings", min(times, key=times.__getitem__)
    others = "; ".join(f"{name} {seconds:.2f} s" for name, seconds in times.items() if name != fastest)
    yield Row(f"{work}, in batches", fastest, batched, times[fastest], 2, note=others)
    yield Row(f"{work}, singly", fastest, singly, times[fastest], note="ours with deltas, theirs without")
    if from_files:
        yield Row(f"{work}, from WAV to HTK files", "HCopy", from_files, times["HCopy"], note="without our imports")


def memory_for_an_hour() -> float:
    """How far this process's resident memory rises, in MB."""

    def megabytes(field: str) -> float:
        return int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6

    front_end, wave = FrontEnd(FrontEndConfig(RATE)), torch.empty(1, 3600 * RATE).uniform_(-0.1, 0.1)
    front_end(wave[:, :RATE])
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = megabytes("VmRSS")
    front_end(wave)
    return megabytes("VmHWM") - before


def kaldi_mfcc(wave: Tensor) -> int:
    options = kaldi_native_fbank.MfccOptions()
    options.frame_opts.dither, options.mel_opts.num_bins = 0, 26
    online = kaldi_native_fbank.OnlineMfcc(options)
    online.accept_waveform(RATE, wave.tolist())
    online.input_finished()
    return len([online.get_frame(frame) for frame in range(online.num_frames_ready)])


def file_jobs(
    front_end: FrontEnd, waves: list[Tensor], folder: Path, pool: ThreadPoolExecutor, threads: int
) -> dict[str, Callable[[], list]]:
    """The same 39 values from the same files: by one HCopy for each thread, and by us."""
    pairs = [(folder / f"{index}.wav", folder / f"{index}.htk") for index in range(len(waves))]
    for (source, _), wave in zip(pairs, waves, strict=True):
        soundfile.write(source, wave.numpy(), RATE)
    write_htk_config(folder / "config", front_end.to_htk_config() | {"SAVEWITHCRC": False})
    for share in range(threads):
        write_htk_script(folder / f"{share}.scp", pairs[share::threads])

    def hcopy(share: int) -> None:
        subprocess.run(["HCopy", "-C", folder / "config", "-S", folder / f"{share}.scp"], check=True)

    def convert(share: int) -> None:
        for source, target in pairs[share::threads]:
            features, _ = front_end(torch.from_numpy(read_audio(source).samples)[None])
            write_htk_parameters(target.with_suffix(".mfc"), features[0], kind=front_end.htk_kind)

    return {
        "HCopy": lambda: list(pool.map(hcopy, range(threads))),
        "files": lambda: list(pool.map(convert, range(threads))),
    }
