"""Holding the draws of a stand-in against all rows, and correcting them where that matters."""

import dataclasses
import math

import torch

from bayes_svgd.inference.chains.record import Record
from bayes_svgd.inference.chains.run import ChainRun
from bayes_svgd.inference.chains.schedule import CHAINS
from bayes_svgd.inference.convergence.verdict import Verdict
from bayes_svgd.inference.convergence.weights import Weights
from bayes_svgd.inference.tall.expansion import AT_ONCE
from bayes_svgd.inference.tall.table import Table

FIRST_WEIGHED = 256
"""Draws. A region that none of them is in holds under 2% of the stand-in's mass, with 99% certainty."""


def weigh(table: Table, chains: ChainRun, generator: torch.Generator) -> tuple[Record, Weights, list[str]]:
    """The record to keep, the weights, and why they will not do, if so.

    A weight costs a pass. So the draws are thinned to the number wanted, and weighed in a random order
    and in doubling numbers. If the weights prove flat, all draws stay as they are. Otherwise the thinned
    ones are resampled. If the weights fail, the record holds just the draws that they belong to.
    """
    record = chains.record
    length = min(len(record), math.ceil(chains.wanted / CHAINS))
    kept = [record.states[index * len(record) // length] for index in range(length)]
    x, gradients, values = (torch.stack(part, 1).flatten(0, 1) for part in zip(*kept, strict=True))
    order = torch.randperm(len(x), generator=generator, device=x.device)
    exact, done = torch.empty_like(values), 0
    while done < len(x):
        fresh = order[done : max(FIRST_WEIGHED, 2 * done)]
        for rows in fresh.tensor_split(math.ceil(len(fresh) / AT_ONCE)):
            exact[rows] = table.values(x[rows])
        seen = order[: (done := done + len(fresh))].sort().values
        weights = Weights.from_logs(values[seen] - exact[seen])
        if weights.are_flat(x[seen]):
            return record, weights, []
        if weights.are_hopeless:
            break
    faults = weights.faults(Verdict.of(record, chains.density).ess)
    rows = seen if faults else weights.resampled(generator)
    parts = (part[rows].unflatten(0, (CHAINS, -1)).unbind(1) for part in (x, gradients, exact))
    return dataclasses.replace(record, states=tuple(zip(*parts, strict=True))), weights, faults
