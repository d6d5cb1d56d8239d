"""A reproduction's files: the figures, the numbers behind them, and one page that holds it all."""

import dataclasses
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from turncast.experiments.paper.claims import EPSILON, Claim
from turncast.experiments.paper.figures import BEYOND_THE_PAPER, FIGURES
from turncast.experiments.paper.reproduction import (
    ACK_BITS,
    CODED,
    CURVE_LOSSES,
    FULL_DUPLEX,
    HEADER_BITS,
    TDD,
    Reproduction,
    known,
    model_energy,
    with_paper_frames,
    with_real_frames,
)
from turncast.experiments.report import figures
from turncast.experiments.report.documents import Page, csv_bytes, replace_file

PAGE_NAME = "index.html"


def outputs(formats: Sequence[str]) -> list[str]:
    drawn = [f"{name}.{kind}" for name in FIGURES for kind in formats]
    return [PAGE_NAME, "results.json", "claims.csv", "points.csv", "curves.csv", *drawn]


def frames_remark() -> str:
    paper, real = with_paper_frames("optimal", 0.0), with_real_frames("optimal", 0.0)
    return (
        f"Our values use the paper's frames: {paper.frame_bits:,} bits with an {HEADER_BITS}-bit header, "
        f"and {ACK_BITS}-bit ACKs. Measured values are of nodes, whose frames have {real.frame_bits:,} bits "
        f"({with_real_frames(TDD, 0.0).frame_bits:,} uncoded) and whose ACKs have {real.ack_bits}. "
        "± is a 95% interval, and is left out where none can be known."
    )


def results_object(results: Reproduction, claims: Sequence[Claim]) -> dict[str, list[dict[str, object]]]:
    return {
        "claims": [dataclasses.asdict(claim) for claim in claims],
        "points": [
            {"study": setup.study or "paper", "series": setup.series, "loss": setup.loss}
            | {"clock": "real" if setup.trial.real else "virtual", "seed": setup.trial.seed}
            | outcome.columns
            for setup, outcome in sorted(results.runs, key=lambda run: (run[0].study or "", run[0].loss))
        ],
        "curves": [
            _curve_row(frames, series, loss)
            for frames in ("paper", "real")
            for series in (*CODED, TDD, FULL_DUPLEX)
            for loss in CURVE_LOSSES
        ],
    }


def write_results(
    folder: Path, results: Reproduction, claims: Sequence[Claim], formats: Sequence[str]
) -> None:
    tables = results_object(results, claims)
    replace_file(folder / "results.json", json.dumps(tables, indent=1).encode() + b"\n")
    for name, rows in tables.items():
        replace_file(folder / f"{name}.csv", csv_bytes(rows))

    page = Page("Broadcasting in time-division duplexing, reproduced")
    real = any(setup.trial.real for setup, _ in results.runs)
    page.paragraph(
        "The results of Lucani, Médard and Stojanovic (2009): two receivers, blocks of five packets of "
        "10,000 bits, 1.5 Mbit/s and 125 ms each way. The points were measured on "
        + ("the real clock, with a process for each station, over UDP." if real else "the virtual clock.")
    )
    page.heading("Figures")
    if figures.available():
        page.note(
            "Lines are the model with the real frames. Points are measured, and bars are 95% intervals."
        )
        for name, (draw, caption) in FIGURES.items():
            if name not in BEYOND_THE_PAPER or any(setup.study for setup, _ in results.runs):
                drawing = partial(draw, results)
                for kind in formats:
                    replace_file(folder / f"{name}.{kind}", figures.render(drawing, kind))
                page.figure(figures.render(drawing), name, caption)
    else:
        page.note(figures.MISSING)
    page.heading("Claims")
    page.note(frames_remark())
    page.table(
        ["Claim", "Paper's value", "Our value", "Measured", "Holds"],
        ([c.claim, c.paper or "–", c.ours, c.measured or "–", c.answer] for c in claims),
    )
    page.heading("Points")
    columns = (
        "study",
        "series",
        "loss",
        "blocks",
        "mean_seconds",
        "error_seconds",
        "model_seconds",
        "verdict",
    )
    page.table(
        ["Study", "Series", "Loss", "Blocks", "Measured (s)", "± (s)", "Model (s)", "Verdict"],
        ([_shown(name, row[name]) for name in columns] for row in tables["points"]),
    )
    replace_file(folder / PAGE_NAME, page.encoded())


def _shown(column: str, value: object) -> str:
    return "–" if value is None else f"{value:.4f}" if column.endswith("seconds") else str(value)


def _curve_row(frames: str, series: str, loss: float) -> dict[str, object]:
    prediction = (with_paper_frames if frames == "paper" else with_real_frames)(series, loss)
    table, stops = prediction.table, prediction.stops(EPSILON)
    tdd, bounds = known(prediction.round_robin)
    formulas = {TDD: (tdd, None), FULL_DUPLEX: bounds}
    paper, paper_high = formulas.get(series, (prediction.paper_seconds, None))
    return {
        "frames": frames,
        "series": series,
        "loss": loss,
        "model_seconds": prediction.model_seconds,
        "paper_seconds": paper,
        "paper_high_seconds": paper_high,
        "n_1": table and table.bursts[0],
        "n_5": table and table.bursts[-1],
        "lambda2": stops and stops.lambda2,
        "stops": stops and stops.stops,
        "stops_bound": stops and stops.bound,
        "joules": model_energy(prediction),
    }
