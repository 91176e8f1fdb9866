"""Who has posed an equation, so that a message uses their names and offers what they take."""

from typing import NamedTuple

from .._inputs.request import NAMES


class Wording(NamedTuple):
    """Parts of messages, by default a regulator's. Names in braces are the caller's matrices."""

    uncontrollable: str = "cannot be reached"
    uncontrollable_from: str = "from any input"
    make_controllable: str = "Add an actuator that acts there, or take the mode out of the model"
    barely_controllable: str = "is all but uncontrollable"
    unobservable: str = "cannot be seen by the cost, so the optimal loop"
    make_observable: str = "Weight those states in {Q}."
    free_motion: str = (
        "Some motion costs nothing and never dies out: weight it in {Q}, or raise {R}."
    )
    singular_r: str = "give every input a cost"
    idle_input: str = (
        "some combination of the inputs has neither an effect nor a cost, so the gain is "
        "not determined. Remove that input, or give it a cost in {R}"
    )
    free_input: str = (
        "some input costs nothing, directly or through the states, so the gain is not "
        "determined. Give it a cost in {R}"
    )
    negative_cost: str = "The cost can be negative"


ESTIMATOR = Wording(
    uncontrollable="cannot be seen",
    uncontrollable_from="in any measurement",
    make_controllable="Add a sensor that shows it, or take the mode out of the model",
    barely_controllable="all but escapes the measurements",
    unobservable="cannot be reached by the process noise, so the optimal filter",
    make_observable="Let noise act on those states, through {Q}.",
    free_motion="Some motion gets no noise and never dies out: add noise in {Q}, or raise {R}.",
    singular_r="some measurement has no noise, so give each a variance",
    idle_input="some combination of the measurements has neither signal nor noise, so the gain is "
    "not determined. Remove that measurement, or give it noise in {R}",
    free_input="some measurement without noise can be predicted exactly, so the gain is not "
    "determined. Give it noise in {R}",
    negative_cost="The noises can have no such covariances",
)
GAME = Wording(
    uncontrollable_from="from any control in B2",
    make_observable="Add a row to C that shows those states.",
    free_motion="Some motion costs nothing and never dies out: add a row to C that shows it.",
)


class Caller(NamedTuple):
    """`names` are those of NAMES. `marginal` is how to ask for a marginal solution, if one can."""

    names: tuple[str, ...] = NAMES
    wording: Wording = Wording()
    marginal: str = "marginal=True"

    def says(self, text: str) -> str:
        return text.format(**dict(zip(NAMES, self.names, strict=True)))


PLAIN = Caller()
