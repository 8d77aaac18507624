"""Write the features of recordings as HTK or NumPy files, and plot them."""

import argparse
import sys
from collections import defaultdict
from importlib import resources
from pathlib import Path

from .audio_flags import add_audio_flags
from .tool_parser import tool_parser

EXAMPLES = """\
examples:
  hmmtorch features recordings --out feats                  (39 MFCCs, in HTK's format)
  hmmtorch features recordings --out feats --features plp --set cepstra=8 --format npy
  hmmtorch features a.wav --out pictures --features mfcc_pitch --plot
  hmmtorch features -C hcopy.cfg -S pairs.scp               (as HCopy does)
"""


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("features", __doc__, EXAMPLES)
    files = (resources.files("hmmtorch.conf") / "features").iterdir()
    names = sorted(
        Path(file.name).stem for file in files if file.is_file() and b"kind: pretrained" not in file.read_bytes()
    )
    add, one_of = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("inputs", metavar="INPUT", nargs="*", type=Path, help="audio files, folders of them, or .scp script files")
    add("-S", "--script", metavar="FILE", type=Path, action="append", default=[], help="a script file of any name")
    add("-o", "--out", metavar="DIR", type=Path, help="for all files whose target no script names")
    one_of("--features", metavar="NAME", choices=names, default="mfcc", help=f"{', '.join(names)} (default: mfcc)")
    one_of("-C", "--config", metavar="FILE", type=Path, help="an HCopy config")
    one_of("--model", metavar="DIR", help="a run's model/ folder, whose front-end is used")
    add("--set", metavar="KEY=VALUE", action="append", default=[], help="change a setting, such as deltas=1")
    add("--format", choices=["htk", "npy"], help="default: htk, or npy for a target named .npy")
    add("--sample-rate", metavar="HZ", type=int, help="resample first (default: each file's own rate)")
    add("--speakers", choices=["folder"], help="each folder is one speaker, for normalization=speaker")
    add("--plot", action="store_true", help="also draw each file's features, as TARGET.png")
    add_audio_flags(parser)
    options = parser.parse_intermixed_args(argv)
    if not options.inputs and not options.script:
        parser.error("name audio files, a folder or a script file")
    if options.model and (options.set or options.sample_rate):
        parser.error("--model brings its own settings and sample rate")
    return options


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    from .feature_jobs import Job, find_jobs

    jobs = find_jobs(options)
    # Only now, so that a wrong path is reported without the wait for torch.
    from .feature_files import FeatureWriter

    writer = FeatureWriter(options)
    groups: dict[Path, list[Job]] = defaultdict(list)
    for job in jobs:
        groups[job.source.absolute().parent if options.speakers else job.target].append(job)
    failed = 0
    for group in groups.values():
        for error in writer.write(group):
            print(f"hmmtorch features: {error}", file=sys.stderr)
            failed += 1
    if len(writer.front_ends) > 1:
        rates = " and ".join(map(str, sorted(writer.front_ends)))
        print(f"warning: features at {rates} Hz do not suit one model. Choose one with --sample-rate.", file=sys.stderr)
    if failed < len(jobs):
        print(f"Wrote {len(jobs) - failed} of {len(jobs)} file(s): {writer.describe()}.")
    return int(failed > 0)
