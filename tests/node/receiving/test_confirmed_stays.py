"""What is confirmed stays, under any sequence of steps that hypothesis can find."""

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test
from soak.sequences import SKEWS, STEPS, Model


def arguments(step):
    return st.tuples(*map(st.sampled_from, STEPS[step]))


class OneReceiver(RuleBasedStateMachine):
    model = None

    @initialize(keyed=st.booleans(), skew=st.sampled_from(SKEWS))
    def begin(self, keyed, skew):
        self.model = Model(keyed, skew)

    @rule(edit=arguments("edit"), send=arguments("send"))
    def edit_and_send(self, edit, send):
        self.model.edit(*edit)
        self.model.send(*send)

    @rule(step=st.one_of(st.tuples(st.just(name), arguments(name)) for name in STEPS))
    def take_any_step(self, step):
        name, given = step
        getattr(self.model, name)(*given)

    @invariant()
    def no_name_goes_back_or_holds_what_never_existed(self):
        self.model.check()

    def teardown(self):
        if self.model:
            try:
                self.model.settle()
            finally:
                self.model.close()


@pytest.mark.parametrize("examples", [8, pytest.param(80, marks=pytest.mark.slow)])
def test_a_name_only_holds_versions_that_existed_and_never_goes_back(examples):
    seeded = settings(
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=examples,
        stateful_step_count=20,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(OneReceiver, settings=seeded)
