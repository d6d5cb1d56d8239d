"""Each claim of the paper's results, and of ours beyond it, worked out afresh.

Where the paper gives words and no number, the threshold that we hold it to stands beside its words.
A claim that is also measured holds only if the whole 95% interval says so, and not just the model.
"""

import dataclasses
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from turncast.experiments.paper.evidence import (
    FALSE_ALARM,
    Evidence,
    Holds,
    agreement,
    are_precise,
    compare,
    excess,
    mean_time,
)
from turncast.experiments.paper.reproduction import (
    CHANGING,
    CODED,
    CROWD,
    CURVE_LOSSES,
    FULL_DUPLEX,
    SELECTIVE,
    STEADY,
    TDD,
    Reproduction,
    known,
    measured_energy,
    model_energy,
    paper_seconds,
    with_paper_frames,
    with_real_frames,
)
from turncast.experiments.runs.verdict import Z_95
from turncast.model.heuristics import worst_link_table

EPSILON = 1e-6
_CLOSE, _CONSIDERABLE, _TIE = 0.05, 0.25, 1e-9
_LOW = tuple(loss for loss in CURVE_LOSSES if 0 < loss <= 0.1)
_HIGH = 0.8  # the loss at which the paper gives its one figure
_AT_LOW, _AT_HIGH, _AT_ANY = (_LOW[0], _LOW[-1]), (_HIGH, _HIGH), (_LOW[0], 1.0)  # ranges of loss


@dataclass(frozen=True, slots=True)
class Claim:
    claim: str
    paper: str | None  # the paper's value; None for a claim that is ours
    ours: str  # from the model, with the paper's frames unless it says otherwise
    measured: str | None  # from nodes
    holds: Holds  # "unsure" when the run was too short to tell
    holds_in_model: Holds | None = None  # None for a claim about the nodes alone

    @property
    def answer(self) -> str:
        if self.holds != "unsure":
            return self.holds
        remark = ", though it does in the model" if self.holds_in_model == "yes" else ""
        return f"cannot tell from so few blocks{remark}"


def check_claims(results: Reproduction) -> list[Claim]:
    return [
        *_heuristics(results),
        *_round_robin(results),
        *_lemma(results),
        *_measurements(results),
        *_policies(results),
    ]


def _heuristics(results: Reproduction) -> Iterator[Claim]:
    worst = max(CURVE_LOSSES, key=lambda loss: _excess("worst-link", "optimal", loss))
    yield _modelled(
        "The worst-link heuristic is close to optimal over a wide range of loss.",
        f"close (we ask for {_CLOSE:.0%})",
        f"at most {_excess('worst-link', 'optimal', worst):+.1%}, at Pe = {worst:g}",
        compare(results, "worst-link", "optimal", near=worst, losses=_AT_ANY, most=_CLOSE),
        _yes_if(_excess("worst-link", "optimal", worst) <= _CLOSE),
    )
    gaps = {loss: _excess("combined", "worst-link", loss) for loss in _LOW}
    better = [loss for loss in _LOW if gaps[loss] < -_TIE]
    yield _modelled(
        "The combined-erasure heuristic is the better of the two at low loss.",
        f"better (we look up to Pe = {_LOW[-1]:g})",
        ", ".join(f"{gap:+z.1%} at {loss:g}" for loss, gap in gaps.items()) + " against worst-link",
        compare(results, "combined", "worst-link", near=_LOW[-1], losses=_AT_LOW, most=0),
        "yes" if len(better) == len(_LOW) else "partly" if better else "no",
    )
    yield _slower(results, "combined", "The combined-erasure heuristic is much slower at high loss.")
    entries = [
        (low, best, high)
        for loss in CURVE_LOSSES
        for best, low, high in zip(*(_bursts(name, loss) for name in CODED), strict=True)
    ]
    inside = sum(low <= best <= high for low, best, high in entries)
    yield _modelled(
        "The optimal N_i lie between those of the two heuristics.",
        "always",
        f"{inside} of {len(entries)} entries, at {len(CURVE_LOSSES)} losses from 0 to {CURVE_LOSSES[-1]:g}",
        None,
        _yes_if(inside == len(entries)),
    )
    began = time.process_time()
    worst_link_table(dataclasses.replace(with_paper_frames("optimal", 0.5).broadcast, block_packets=130))
    took = time.process_time() - began
    yield _modelled(
        "The worst-link table is easy to compute for large blocks.",
        "easy at M = 130 (we ask for 10 s)",
        f"{took:.2f} s of processor time",
        None,
        _yes_if(took <= 10),
    )


def _round_robin(results: Reproduction) -> Iterator[Claim]:
    least = min(CURVE_LOSSES, key=lambda loss: _excess(TDD, "optimal", loss))
    yield _modelled(
        "Coding is never slower than round robin in TDD.",
        "at least as good",
        f"round robin takes at least {_excess(TDD, 'optimal', least):+z.1%}, at Pe = {least:g}",
        compare(results, TDD, "optimal", near=least, losses=_AT_ANY, least=0),
        _yes_if(_excess(TDD, "optimal", least) >= -_TIE),
    )
    yield _slower(results, TDD, "Round robin in TDD is much slower at high loss.")
    gaps = [_excess("optimal", FULL_DUPLEX, loss) for loss in _LOW]
    yield _modelled(
        "At low loss, coding in TDD is very close to round robin in full duplex.",
        "very close (we ask for 10%)",
        f"{min(gaps):+.1%} to {max(gaps):+.1%} against its lower bound, up to Pe = {_LOW[-1]:g}",
        compare(results, "optimal", FULL_DUPLEX, near=_LOW[-1], losses=_AT_LOW, least=-0.1, most=0.1),
        _yes_if(max(map(abs, gaps)) <= 0.1),
    )
    yield _modelled(
        "At high loss, coding in TDD beats round robin in full duplex.",
        "for Pe > 0.3 (we ask for 0.4 and above)",
        f"for Pe > {_overtaking(0):g} against its lower bound, and Pe > {_overtaking(1):g} against its upper",
        compare(results, "optimal", FULL_DUPLEX, near=0.5, losses=(0.4, 1), most=0),
        _yes_if(_overtaking(0) < 0.4),
    )
    coded = paper_seconds("optimal", _HIGH)
    longer = compare(results, FULL_DUPLEX, "optimal", near=_HIGH, losses=_AT_HIGH, least=0.1, most=0.3)
    low, high = (bound / coded - 1 for bound in known(with_paper_frames(FULL_DUPLEX, _HIGH).round_robin)[1])
    yield _modelled(
        f"At Pe = {_HIGH}, round robin in full duplex takes longer than coding.",
        "+20%",
        f"{low:+.1%} by its lower bound, {high:+.1%} by its upper",
        longer and longer._replace(text=f"{longer.text} (we ask for 10 to 30%)"),
        _yes_if(abs(low - 0.2) < 0.01),
    )
    lossless = with_paper_frames(TDD, 0.0)
    one_pass, true = lossless.broadcast.timing.round(lossless.scenario.block_packets), paper_seconds(TDD, 0.0)
    seen = results.points(TDD).get(0.0)
    yield _modelled(
        "As printed, round robin in TDD takes (T_w + M T_p) E[max X].",
        f"{abs(true - one_pass):.3f} s at Pe = 0",
        f"{true:.3f} s: X counts only repeats, so the factor is 1 + E[max X]",
        Evidence(mean_time(seen).seconds, "no") if seen else None,
        _yes_if(math.isclose(true - one_pass, true)),
    )


def _lemma(results: Reproduction) -> Iterator[Claim]:
    found = {loss: known(with_paper_frames("optimal", loss).stops(EPSILON)) for loss in CURVE_LOSSES if loss}
    bounded = [stops for stops in found.values() if stops.bound is not None]
    valid = sum(known(stops.bound) >= known(stops.stops) for stops in bounded)
    points, example = results.points("optimal"), found[_HIGH]
    over = [
        loss
        for loss, outcome in points.items()
        if known(outcome.most_rounds) > known(known(with_real_frames("optimal", loss).stops(EPSILON)).stops)
    ]
    blocks = sum(outcome.blocks for outcome in points.values())
    seen = f"a block took more stops in {len(over)} of {len(points)} runs ({blocks:,} blocks)"
    yield _modelled(
        f"Lemma 1: (ln G - ln ε) / -ln λ2 stops complete a block with probability 1 - ε (ε = {EPSILON:g}).",
        "for some constant G",
        f"enough at {valid} of {len(found)} losses; at Pe = {_HIGH}, λ2 = {example.lambda2:.4f}, "
        f"the bound is {example.bound} and {example.stops} are needed",
        Evidence(seen, "no" if over else "yes") if points else None,
        "yes" if valid == len(found) else "partly" if valid == len(bounded) > 0 else "no",
    )


def _measurements(results: Reproduction) -> Iterator[Claim]:
    for claim, group in (
        ("Coded nodes take the time that the chain gives.", CODED),
        ("Nodes running round robin in TDD take the time that the corrected formula gives.", (TDD,)),
        ("Nodes running selective repeat take the time that its model gives.", (SELECTIVE,)),
    ):
        if points := [outcome for series in group for outcome in results.points(series).values()]:
            gap = max((known(each.mean_seconds) / known(each.model_seconds) - 1 for each in points), key=abs)
            misses = sum(each.verdict == "disagrees" for each in points)
            yield Claim(
                claim,
                None,
                f"with the real frames, chance puts 1 point in {1 / FALSE_ALARM:.0f} out of range",
                f"{len(points) - misses} of {len(points)} points in range; the widest gap is {gap:+.1%}",
                agreement(misses, points),
            )
    if cycles := {loss: each for loss, each in results.points(FULL_DUPLEX).items() if each.error_seconds}:
        inside = 0
        for loss, outcome in cycles.items():
            low, high = known(with_real_frames(FULL_DUPLEX, loss).round_robin)[1]
            margin = 3 / Z_95 * known(outcome.error_seconds) + 1e-6
            inside += low - margin <= known(outcome.mean_seconds) <= high + margin
        yield Claim(
            "Nodes running round robin in full duplex stay between the formula's bounds.",
            "γ from 1/2 to 1",
            "the same bounds, with the real frames",
            f"{inside} of {len(cycles)} points, give or take three standard errors",
            agreement(len(cycles) - inside, cycles.values()),
        )
    gap = known(with_paper_frames(SELECTIVE, _HIGH).model_seconds) / paper_seconds("optimal", _HIGH) - 1
    yield _modelled(
        "At high loss, coding also beats selective repeat, which the paper leaves out.",
        None,
        f"selective repeat takes {gap:+.1%} at Pe = {_HIGH}",
        compare(results, SELECTIVE, "optimal", near=_HIGH, losses=(0.5, 1), least=0),
        _yes_if(gap > 0),
    )
    energy = {
        series: model_energy(with_paper_frames(series, _HIGH)) for series in ("optimal", TDD, SELECTIVE)
    }
    ran = {name: each for name in energy if (each := results.points(name).get(_HIGH))}
    spent = {name: measured_energy(name, _HIGH, each) for name, each in ran.items()}
    seen = None
    if "optimal" in spent and TDD in spent:
        precise = are_precise([ran["optimal"], ran[TDD]])
        shown = _yes_if(spent["optimal"] < spent[TDD]) if precise else "unsure"
        seen = Evidence("; ".join(f"{series} {joules:.3f}" for series, joules in spent.items()), shown)
    yield _modelled(
        f"At Pe = {_HIGH}, coding spends less energy than round robin in TDD (joules a block, at 1 W).",
        None,
        "; ".join(f"{series} {joules:.3f}" for series, joules in energy.items()),
        seen,
        _yes_if(energy["optimal"] < energy[TDD]),
    )


def _policies(results: Reproduction) -> Iterator[Claim]:
    if crowd := results.study(CROWD):
        best = crowd["optimal"]
        yield Claim(
            f"With {CROWD}, the optimal table completes a block in at most 0.43 s.",
            None,
            "; ".join(f"{name} {known(each.model_seconds):.3f} s" for name, each in crowd.items())
            + ", with the real frames",
            "; ".join(f"{name} {mean_time(each).seconds}" for name, each in crowd.items()),
            mean_time(best).within(most=0.43),
        )
    if steady := results.study(STEADY):
        gap = excess(steady["adaptive"], steady["optimal"])
        yield Claim(
            f"Told nothing of a {STEADY}, adaptive comes within 3% of optimal.",
            None,
            f"optimal {known(steady['optimal'].model_seconds):.3f} s, with the real frames",
            f"{gap.share} over {steady['adaptive'].blocks:,} blocks",
            gap.within(most=0.03),
        )
    if changing := results.study(CHANGING):
        tables = [outcome for name, outcome in changing.items() if name != "adaptive"]
        gap = excess(changing["adaptive"], min(tables, key=lambda each: known(each.mean_seconds)))
        yield Claim(
            f"With {CHANGING} midway, adaptive beats a table for either loss or for their mean.",
            None,
            "no model applies",
            "; ".join(f"{name} {mean_time(each).seconds}" for name, each in changing.items()),
            gap.within(most=0),
        )


def _slower(results: Reproduction, series: str, claim: str) -> Claim:
    gap = _excess(series, "optimal", _HIGH)
    return _modelled(
        claim,
        f"considerably (we ask for {_CONSIDERABLE:.0%})",
        f"{gap:+.1%} against optimal at Pe = {_HIGH}",
        compare(results, series, "optimal", near=_HIGH, losses=_AT_HIGH, least=_CONSIDERABLE),
        _yes_if(gap >= _CONSIDERABLE),
    )


def _overtaking(bound: int) -> float:
    """The last loss, to a hundredth, at which coding is behind this bound on full-duplex round robin."""

    def behind(loss: float) -> bool:
        rival = known(with_paper_frames(FULL_DUPLEX, loss).round_robin)[1][bound]
        return rival <= paper_seconds("optimal", loss)

    loss = max(filter(behind, CURVE_LOSSES), default=0.0)
    while loss < CURVE_LOSSES[-1] and behind(round(loss + 0.01, 2)):
        loss = round(loss + 0.01, 2)
    return loss


def _bursts(series: str, loss: float) -> tuple[int, ...]:
    return known(with_paper_frames(series, loss).table).bursts


def _excess(series: str, base: str, loss: float) -> float:
    return paper_seconds(series, loss) / paper_seconds(base, loss) - 1


def _modelled(claim: str, paper: str | None, ours: str, seen: Evidence | None, in_model: Holds) -> Claim:
    """A claim that the model decides, and that the nodes must then bear out, if they were measured."""
    holds = seen.holds if seen and in_model == "yes" else in_model
    return Claim(claim, paper, ours, seen.text if seen else None, holds, in_model)


def _yes_if(condition: bool) -> Holds:
    return "yes" if condition else "no"
