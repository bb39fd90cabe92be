"""For which plans the operator has the same choice of switchings after an outage."""

from __future__ import annotations

import numpy as np

from pandapower_upgrade.arrays import Bools, Ints
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.proofs.radial.feeders import LEAF, Feeders
from pandapower_upgrade.proofs.radial.pieces import Combiner
from pandapower_upgrade.search.choices import Choices


def other_choice(study: Study, case: int, selected: Bools, combiner: Combiner, choices: Choices) -> Ints:
    """The columns that may change it: they rewire a branch at a dark node, or give the failing one another circuit."""
    variant, outage = study.variants[study.variant_of[case]], study.contingency_of(case)
    assert outage is not None and variant.switches is not None
    states, branches, options = variant.branch_states, variant.as_it_is.branches, study.options
    switchings, ends = study.resupply.switchings(case, selected), np.array([branches.from_node, branches.to_node])
    dark, dead = np.zeros((2, variant.union.size), dtype=bool)
    dark[switchings[0].dark], dead[np.concatenate([own.dead for own in switchings])] = True, True
    usable = np.bincount(states.piece, variant.switches.usable) > 0
    while (reached := np.intersect1d(ends[:, usable & dark[ends].any(axis=0)], np.flatnonzero(dead & ~dark))).size:
        dark[reached] = True  # a switching may lead through a node that is dead already
    fails = (branches.et == outage.et) & (branches.row == outage.row)
    pieces = np.flatnonzero(fails | dark[ends].any(axis=0)).tolist()

    rewires = study.resupply.rewiring[options.option_of_edit]
    at_branches = {site for sites in states.sites for site in sites}
    elsewhere = [(site,) for site, edits in options.sites.items() if site not in at_branches and rewires[edits].any()]
    offered = combiner.states([*(states.sites[piece] for piece in pieces), *elsewhere], states.stage)
    columns = choices.columns(offered)
    kinds: list[tuple] = [tuple(edit for edit in edits if rewires[edit]) for edits in offered.edits]
    for number, piece in enumerate(pieces):
        for state, own in enumerate(combiner.within(states.sites[piece], states, piece), offered.start[number]):
            kinds[state] += (bool(fails[piece] and variant.union.branches.circuits[own] > 1),)
    chosen = np.flatnonzero(choices.vector(selected)[columns])
    return columns[[kind != kinds[chosen[piece]] for kind, piece in zip(kinds, offered.piece.tolist(), strict=True)]]


def switched_off(feeders: Feeders, selected: Bools, choices: Choices) -> Ints:
    """The columns that leave a node dead which the selection feeds. The operator then has other switchings."""
    columns, draws, piece = choices.columns(feeders.offered)[feeders.origin], feeders.tree.draws, feeders.piece
    is_fed = (np.bincount(piece, draws * choices.vector(selected)[columns]) > 0) & (feeders.node != LEAF)
    return columns[~draws & is_fed[piece] & choices.allowed[columns]]
