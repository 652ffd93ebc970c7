"""What sampling would cost, by counting. A clock would make the route depend on the machine."""

from collections.abc import Sequence

import numpy as np

from numpyro_simba._tracing.records import known
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.paths.blocks import MOST_BLOCKS
from numpyro_simba.paths.chain import Chain
from numpyro_simba.paths.sweeper import Sweeper
from numpyro_simba.paths.target import Target

# The unit is the work for one state of one individual on one row. The first takes about a minute.
# A pilot may have the second still to do, since the composite route would take its time as well.
_WORTH_A_PILOT, AFFORDABLE = 3e8, 4.5e8
_PER_ITERATION, _PER_LINK = 1.6e4, 0.1
# A sweep's share of an ordinary iteration, and that of each gradient.
_SWEEP, _GRADIENT, _USUAL_STEPS = 0.4, 0.15, 2
# Hardly any posterior is sampled in fewer.
_FEWEST_ITERATIONS = 1800


def is_small(evaluations: Sequence[Evaluation]) -> bool:
    """Whether sampling could be affordable, going by the size of the data alone."""
    work = _PER_ITERATION
    for evaluation in evaluations:
        process = evaluation.likelihood.process
        present = None if process.present is None else known(process.present)
        num_cells = np.prod(process.grid) if present is None else np.count_nonzero(present)
        work += num_cells * len(process.declared_of)
    return work * _FEWEST_ITERATIONS <= _WORTH_A_PILOT


def is_worth_a_pilot(target: Target) -> bool:
    """The same, with the contacts and the form of the rates."""
    guesses = [1 if each.tabulation.is_listed else MOST_BLOCKS for each in target.sweepers]
    return _work(target, guesses, _USUAL_STEPS) * _FEWEST_ITERATIONS <= _WORTH_A_PILOT


def iteration_work(target: Target, chain: Chain, num_steps: float) -> float:
    """Of a chain that has tuned its blocks, and takes so many leapfrog steps."""
    blocks = [min(np.exp(each.log_num_blocks), MOST_BLOCKS) for each in chain.tunings]
    return _work(target, blocks, num_steps)


def _work(target: Target, num_blocks: Sequence[float], num_steps: float) -> float:
    def of(sweeper: Sweeper, blocks: float) -> float:
        tabulation = sweeper.tabulation
        _, first, end = np.asarray(tabulation.structure.spans)[:, :3].T
        size = (end - first).sum() * len(tabulation.form.declared_of)
        size += _PER_ITERATION + _PER_LINK * len(tabulation.structure.links)
        tests = 0 if tabulation.is_affine else blocks
        return size * (_SWEEP * (1 + tests) + _GRADIENT * (1 + num_steps))

    return sum(map(of, target.sweepers, num_blocks))
