"""The soak. `make soak` runs all of it, and `make soak SOAK="--first SEED --virtual 1 --real 0"` one case."""

import argparse
import os

# Set before numpy loads: the soak's matrices are small, so more threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from soak import cases, real, runner, sequences, virtual

parser = argparse.ArgumentParser(prog="python -m soak", description=__doc__)
parser.add_argument("--virtual", type=int, default=10_000, help="seeds to run on the virtual clock")
parser.add_argument("--real", type=int, default=54, help="seeds to run between processes on loopback")
parser.add_argument("--sequences", type=int, help="seeds of sequences into one folder; a 20th of --virtual")
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--jobs", type=int, default=1, help="processes that share the virtual cases")
parser.add_argument("--protocol", choices=["file", "block"], help="pass over the other protocol's seeds")
options = parser.parse_args()
if options.jobs < 1:
    parser.error(f"--jobs must be at least 1, not {options.jobs}.")


def seeds(count):
    return range(options.first, options.first + count)


def wanted(protocol):
    return options.protocol in (None, "file" if protocol == "file" else "block")


runner.prepare()
virtual_seeds = [seed for seed in seeds(options.virtual) if wanted(cases.protocol_of(seed))]
real_seeds = seeds(options.real) if wanted("file") else ()
sequence_count = options.virtual // 20 if options.sequences is None else options.sequences
sequence_seeds = seeds(sequence_count) if wanted("file") else ()
held = [
    runner.soak("virtual", cases.draw, virtual.run_case, virtual_seeds, options.jobs),
    runner.soak("real", real.draw, real.run_case, real_seeds),
    runner.soak("sequences", sequences.draw, sequences.run_case, sequence_seeds, options.jobs),
]
raise SystemExit(not all(held))
