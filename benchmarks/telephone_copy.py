"""Make a noisy, telephone-band copy of a corpus: `python -m benchmarks.telephone_copy SOURCE COPY`."""

import argparse
import shutil
import zlib
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import butter, sosfilt

from hmmtorch.formats.audio import find_audio, read_audio

RATE = 8000
BAND = 300, 3400
SNR_DB = 15


def telephone(samples: np.ndarray, seed: int) -> np.ndarray:
    """Speech and white noise through the same band, mixed by their power over the whole recording."""
    noise = np.random.default_rng(seed).standard_normal(len(samples))
    speech, noise = sosfilt(butter(4, BAND, "bandpass", fs=RATE, output="sos"), np.stack([samples, noise]))
    return (speech + noise * speech.std() / noise.std() * 10 ** (-SNR_DB / 20)).clip(-1, 1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.telephone_copy", description=__doc__)
    parser.add_argument(
        "source", type=Path, help="a corpus that finds its recordings whatever their suffix, as AN4 does"
    )
    parser.add_argument("copy", type=Path, help="a new folder")
    arguments = parser.parse_args()
    if arguments.copy.exists() or not arguments.source.is_dir():
        parser.error("give a folder that exists, and one that does not")
    recordings = set(find_audio(arguments.source))
    for path in filter(Path.is_file, sorted(arguments.source.rglob("*"))):
        target = arguments.copy / path.relative_to(arguments.source)
        target.parent.mkdir(parents=True, exist_ok=True)
        if path in recordings:
            samples = telephone(read_audio(path, RATE).samples, zlib.crc32(path.stem.encode()))
            soundfile.write(target.with_suffix(".wav"), samples, RATE, "ULAW")
        else:
            shutil.copyfile(path, target)


if __name__ == "__main__":
    main()
