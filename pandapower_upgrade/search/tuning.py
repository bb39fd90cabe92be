"""The thresholds that steer a search. They decide how fast it is, never whether its answer is true."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Work is counted in nodes, rounds and selections, so that the course of a search does not depend on the clock."""

    first_gap: float = 1e-2  # until there is a plan, the master need not be exact
    first_nodes: int = 500  # of a radial master's tree; beyond them it is split into parts
    guesses: int = 6  # along the tangents in a row, before the first exact solve
    many_nodes: int = 400  # a radial grid this large is split into parts at once
    many_parts: int = 7  # and any other once this many parts have cuts, counted in each stage
    some_parts: int = 5  # or this many, if its tree outgrows `first_nodes`
    few_options: int = 80  # with so few left to choose from, parts gain nothing
    thin_from: int = 400  # nodes from which a radial cut is thinned
    trunk_nodes: int = 150  # that every thinned cut resolves
    thin_to: int = 120  # corridors that keep their own numbers in it
    new_labels: int = 100  # that one sweep of the dynamic programme may add to a table
    most_arcs: int = 2_000_000  # into one such table
    quick_proof: float = 1e6  # selections × nodes: an enumeration this small beats building a relaxation
    enumeration_step: float = 1e5  # the same, for one turn where cuts miss; 0 rules enumeration out
    attempts: int = 3  # of the local search without success, before it rests
    central_from: int = 150  # options from which the linear master starts from the central relaxation
    central_cases: int = 8  # up to here, one conic programme for all cases beats cutting
