"""Check every GPU kernel against the CPU, time it beside torch's ctc_loss, and print a table to send us."""

import platform
from collections import defaultdict
from importlib import metadata

from hmmtorch import __version__
from hmmtorch.errors import InputError

from .flags import tool_parser

EXAMPLES = """\
examples:
  hmmtorch gpu
  hmmtorch gpu --device cuda:1

Every variant of each kernel is compiled, which may take minutes. The exit status is 1 if any fails.
"""
# Batch, frames and labels.
SIZES = (16, 500, 60), (64, 500, 60), (256, 200, 20), (32, 1500, 240)


def main(argv: list[str]) -> int:
    parser = tool_parser("gpu", __doc__, EXAMPLES)
    parser.add_argument("--device", help="default: the first GPU")
    options = parser.parse_args(argv)
    import torch

    from hmmtorch.ops.backends import available_device, choose_backend
    from hmmtorch.ops.device_check import best_times, ctc_jobs, faults, posterior_gap

    if not (chosen := options.device or torch.accelerator.current_accelerator(check_available=True)):
        raise InputError("torch finds no GPU. Install a build of torch for yours, or try this with --device cpu.")
    device = available_device(chosen)
    backend, name = choose_backend(device), torch.cuda.get_device_name(device) if device.type == "cuda" else device
    kernels = f"Triton {metadata.version('triton')}" if backend == "triton" else "plain torch"
    print(f"hmmtorch {__version__}, torch {torch.__version__}, {platform.platform()}\n{name}, checked with {kernels}\n")
    found = defaultdict(list)
    for kernel, dtype, fault in faults(device):
        found[kernel, str(dtype).removeprefix("torch.")].append(fault)
    print("| Kernel | Precision | Variants that agree with the CPU | First fault |\n|---|---|---|---|")
    for (kernel, precision), variants in found.items():
        first = " ".join(next(filter(None, variants), "").split())[:200]
        print(f"| {kernel} | {precision} | {variants.count(None)} of {len(variants)} | {first} |")
    print("\n| Batch | Frames | States | hmmtorch | ctc_loss | Its time over ours | Posteriors differ by |")
    print("|---" * 7 + "|")
    for batch, frames, labels in SIZES:
        jobs = ctc_jobs(batch, frames, labels, device)
        try:
            ours, theirs = best_times(*jobs)
            rest = f"{1000 * theirs:.2f} ms | {theirs / ours:.2f} | {posterior_gap(*jobs):.0e}"
        except NotImplementedError:
            [ours], rest = best_times(jobs[0]), "not on this device | |"
        print(f"| {batch} | {frames} | {2 * labels + 1} | {1000 * ours:.2f} ms | {rest} |", flush=True)
    return int(any(map(any, found.values())))
