"""Whether a chain handles a graph's ``log|I - rho W|`` by forests or by the dense inverse."""

from typing import NamedTuple

from pymc_sw._evaluation import Function
from pymc_sw._typing import Point
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.support import reach_of_rho
from pymc_sw.distributions.link_rules import MAX_INVERTED

#: The inverse costs n^3 a sweep, and m forests cost n m. They are as dear where n^2 is this multiple of m.
_BREAK_EVEN = 1200


class LogdetChoice(NamedTuple):
    #: How many forests; 0 for the inverse.
    forests: int
    reason: str


def choose_logdet(reading: Reading, start: Point) -> LogdetChoice:
    """For a model with a ``graph``. Refuses what neither can serve."""
    form, rules = reading.form, reading.op(reading.graph).rules
    periods = (1, *Function([reading.y], reading.values)(start)[0].shape)[-2]
    power = form.jacobian_power(periods) * form.simultaneous
    if not power:
        return LogdetChoice(0, "")
    obstacle = (
        "W is not standardised"
        if not form.operator.standardize
        else "rho can be negative"
        if reach_of_rho(reading, start).min(initial=0) < 0
        else ""
    )
    if rules.logdet == "forests" and obstacle:
        raise ValueError(f"logdet='forests' cannot serve this model, because {obstacle}. Leave logdet out.")
    cheaper = rules.n > MAX_INVERTED or rules.n**2 > _BREAK_EVEN * power
    if not obstacle and (rules.logdet == "forests" or (rules.logdet == "auto" and cheaper)):
        return LogdetChoice(power, f"The determinant comes from {power} random forests.")
    check_invertible(rules.n, obstacle or "logdet is 'inverse'")
    why = f", because {obstacle}" if obstacle and cheaper else ""
    return LogdetChoice(0, f"The determinant comes from the dense inverse{why}.")


def check_invertible(n: int, cause: str) -> None:
    if n > MAX_INVERTED:
        raise ValueError(
            f"Since {cause}, the sampler needs the inverse of I - rho W, which is limited to "
            f"{MAX_INVERTED:,} units; there are {n:,}. Larger networks need a standardised W, a prior that "
            "keeps rho above 0, and one temperature."
        )
