"""The medium's throughput against the formulas for ALOHA and CSMA, as a table and as docs/access.png.

python benchmarks/access.py [FRAMES]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from support import contention  # noqa: E402

LOADS = (0.1, 0.25, 0.5, 1, 1.5)
# Each has its panel, its formula, its run on the medium, and the points at which that is made.
CHECKS = {
    "Slotted ALOHA": (
        0,
        contention.slotted_aloha,
        partial(contention.aloha_throughput, slotted=True),
        (*LOADS, 2.2),
    ),
    "Pure ALOHA": (0, contention.pure_aloha, partial(contention.aloha_throughput, slotted=False), LOADS[:4]),
    "In range of each other": (
        1,
        contention.csma,
        partial(contention.csma_throughput, in_range=True),
        (0.005, 0.02, 0.05, 0.25, 0.4),
    ),
    "Hidden from each other": (
        1,
        contention.hidden,
        partial(contention.csma_throughput, in_range=False),
        (0.002, 0.005, 0.01),
    ),
}


def main(frames: int) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    ranges = np.linspace(0, 3, 200), np.geomspace(0.001, 1, 200)
    for name, (panel, formula, run, points) in CHECKS.items():
        measured = [run(point, frames) for point in points]
        for point, share in zip(points, measured, strict=True):
            print(f"{name:24}{point:6}  {share:.4f}  {share / formula(point) - 1:+.1%}", flush=True)
        (line,) = panels[panel].plot(ranges[panel], [100 * formula(x) for x in ranges[panel]], label=name)
        panels[panel].plot(points, 100 * np.array(measured), "o", color=line.get_color())
    panels[0].set(title="ALOHA", xlabel="Offered load G", ylabel="Throughput (% of the rate)", ylim=(0, 100))
    panels[1].set(title="CSMA, five saturated stations", xlabel="Persistence p (log scale)", xscale="log")
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", frameon=False)
    figure.savefig(ROOT / "docs/access.png", dpi=100)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 30_000)
