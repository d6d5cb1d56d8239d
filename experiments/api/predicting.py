"""`predict`: what the model says of a scenario."""

from numbers import Real
from typing import Any

from turncast.experiments.api import arguments
from turncast.experiments.api.arguments import PathName
from turncast.experiments.api.result import Record, Result
from turncast.experiments.prediction import expectation
from turncast.experiments.prediction.summary import prediction_lines, prediction_object
from turncast.experiments.report.documents import Page
from turncast.experiments.scenario import burst_tables
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.description import describe
from turncast.experiments.testbed.rehearsal import transfer_object
from turncast.node.quantities import parse_bits, parse_size

_DEFAULT_SIZE = 2 << 20
_MAX_BITS = 1 << 24
_MAX_SIZE = 1 << 50
_MAX_WATTS = 10**9


class ModelResult(Result):
    """The model's figures for one scenario."""

    def __init__(self, scenario: Scenario, fields: Record) -> None:
        super().__init__(fields)
        self._scenario = scenario

    @property
    def rows(self) -> list[Record]:
        """One record for each entry of the burst table."""
        return [{"need": need, "burst": burst} for need, burst in enumerate(self.bursts or (), 1)]

    def save_table(self, path: PathName) -> None:
        """Write the bursts to a new file, for policy = "table:FILE"."""
        if self.bursts is None:
            raise ValueError(f'scheme = "{self._scenario.scheme}" has no burst table to save. Use "coded".')
        made_for = {"policy": self.policy, "approximate": self.bursts_approximate}
        burst_tables.save_table(path, self.bursts, made_for | {"scenario": describe(self._scenario)})

    def __repr__(self) -> str:
        return "\n".join(describe(self._scenario) + prediction_lines(self._fields))

    def _page(self) -> Page:
        page = Page(self._scenario.title or "A turncast prediction")
        page.lines(repr(self).splitlines())
        return page


def predict(
    scenario: PathName = "paper",
    *,
    header: int | str | None = None,
    ack: int | str | None = None,
    epsilon: float = 1e-6,
    power: float = 1.0,
    ack_power: float | None = None,
    size: int | str | None = None,
    **keys: Any,
) -> ModelResult:
    """Predict timing, bursts and completion time without running anything, as `turncast model` does.

    `header` and `ack` are bits, and `size` is bytes, unless they are text with a unit.
    """
    if arguments.is_own(keys.get("policy")):
        raise ValueError("The model predicts a table, and not code. Give policy a list of bursts, or run it.")
    loaded = arguments.scenario_from(scenario, keys)
    with arguments.as_keywords():
        return predict_scenario(
            loaded,
            header=arguments.quantity("header", header, parse_bits),
            ack=arguments.quantity("ack", ack, parse_bits),
            epsilon=epsilon,
            power=power,
            ack_power=ack_power,
            size=arguments.quantity("size", size, parse_size),
        )


def predict_scenario(
    scenario: Scenario,
    *,
    header: int | None,
    ack: int | None,
    epsilon: float,
    power: float,
    ack_power: float | None,
    size: int | None,
) -> ModelResult:
    if scenario.own_protocol:
        raise ValueError(
            f"There is no model of own:{scenario.own_protocol}. Run it, or give --protocol turncast."
        )
    ack_power = power if ack_power is None else ack_power
    for flag, value, most, unit in (
        ("--header", header, _MAX_BITS, "bit"),
        ("--ack", ack, _MAX_BITS, "bit"),
        ("--power", power, _MAX_WATTS, "W"),
        ("--ack-power", ack_power, _MAX_WATTS, "W"),
        ("--size", size, _MAX_SIZE, "B"),
    ):
        if value is not None and not (isinstance(value, Real) and 0 <= value <= most):
            raise ValueError(f"{flag} {value!r:.60} is out of range. Give 0 to {most:,} {unit}.")
    if not (isinstance(epsilon, Real) and 0 < epsilon < 1):
        raise ValueError(f"--epsilon {epsilon!r:.60} must be above 0 and below 1, such as 1e-6.")
    if size is not None and scenario.block_protocol:
        raise ValueError("--size predicts a transfer of many blocks a turn. Add --blocks-per-turn auto.")
    prediction = expectation.predict(scenario, header, ack)
    fields = prediction_object(prediction, epsilon=epsilon, power=power, ack_power=ack_power)
    if not scenario.block_protocol:
        fields["transfer"] = transfer_object(scenario, _DEFAULT_SIZE if size is None else size)
    return ModelResult(scenario, fields)
