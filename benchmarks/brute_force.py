"""Compare `plan` with brute force on random nets, with enumeration switched off. Exits 1 on any fault.

python benchmarks/brute_force.py --count 2000                  random mixes of all features
python benchmarks/brute_force.py meshed outages --first 17     these two in every net, and no others
python benchmarks/brute_force.py meshed --mix rules units      meshed nets, some with the other two
python benchmarks/brute_force.py --mix                         plain radial nets
"""

from __future__ import annotations

import argparse
import sys
import time
from collections import Counter
from collections.abc import Iterable

from brute import features
from brute.compare import FAULTS, Outcome, compare, difference_from_pandapower

SAMPLE_EVERY = 10  # nets, of which one also checks the judge's power flow
AGREEMENT_PU = 1e-6


def run(seeds: Iterable[int], always: list[str], sometimes: list[str], time_limit_s: float = 20) -> Counter[str]:
    """Count outcomes, proofs and features. Prints each net that is not settled, with the arguments that repeat it."""
    counts = Counter[str]()
    for number, seed in enumerate(seeds):
        names = features.mix(seed, always, sometimes)
        problem = features.draw(seed, names)
        outcome = compare(problem, time_limit_s)
        if number % SAMPLE_EVERY == 0 and (difference := difference_from_pandapower(problem)) > AGREEMENT_PU:
            outcome = Outcome("judge differs from pandapower", f"by {difference:.1e} p.u.", outcome.proofs)
        if outcome.kind in (*FAULTS, "open", "refused"):
            print(f"{outcome.kind}: {' '.join(names)} --mix --first {seed} --count 1: {outcome.detail}", flush=True)
        counts.update([outcome.kind, *(f"reached {p}" for p in outcome.proofs), *(f"with {n}" for n in names)])
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("features", nargs="*", help=f"in every net; any of {', '.join(features.NAMES)}")
    parser.add_argument("--mix", nargs="*", choices=features.NAMES, help="in some nets; all if no feature is named")
    parser.add_argument("--count", type=int, default=100, help="of nets")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--time-limit-s", type=float, default=20, help="for each net")
    given = parser.parse_args()
    if unknown := set(given.features) - set(features.NAMES):
        parser.error(f"unknown features: {', '.join(unknown)}")
    sometimes = features.NAMES if given.mix is None and not given.features else given.mix or []
    began_s = time.process_time()
    counts = run(range(given.first, given.first + given.count), given.features, sometimes, given.time_limit_s)
    print(f"{given.count} nets in {time.process_time() - began_s:.0f} s of CPU")
    for name in dict.fromkeys([*FAULTS, "open", *sorted(counts, key=lambda n: (n.startswith(("reached", "with")), n))]):
        print(f"{counts[name]:7d}  {name}")
    return int(any(counts[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
