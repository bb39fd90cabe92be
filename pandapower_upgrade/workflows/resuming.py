"""The folder of `plan_many`: which of its plans still answer the question that is asked."""

from __future__ import annotations

import hashlib
import os
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandapower as pp

from pandapower_upgrade.errors import InputError
from pandapower_upgrade.results import saved
from pandapower_upgrade.results.loading import LazyPlan
from pandapower_upgrade.results.plan import Plan
from pandapower_upgrade.workflows import identity
from pandapower_upgrade.workflows.first_identity import first_digests

INPUTS, FILES = "inputs_sha256", "files_sha256"  # the stamps, among a plan's settings


@dataclass(frozen=True)
class FromFiles:
    """A grid that is made from these files alone, so that their bytes tell whether it has changed."""

    load: Callable[[], pp.pandapowerNet]
    paths: Sequence[str]
    reading: str  # all else that `load` depends on

    def __call__(self) -> pp.pandapowerNet:
        return self.load()


class Archive:
    """Each plan is stamped with a digest of the settings and the net, and with one of the settings and the files."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder, self.settings, self.time_limit_s = folder, settings, settings["time_limit_s"]
        self._digest, self._run = identity.settings_digest(settings), uuid.uuid4().hex
        # Another version may read the same files otherwise. Then the net is read once more, and decides.
        self._readers = [metadata.version("pandapower-upgrade"), pp.__version__]

    def path(self, name: Any) -> Path:
        safe = "".join(letter if letter.isalnum() else quote(letter, " ", errors="replace") for letter in str(name))
        return self.folder / f"{safe}-plan.json"

    def by_files(self, name: Any, grid: Any) -> Plan | None:
        """The saved plan, if that can be told without reading the net."""
        if not isinstance(grid, FromFiles) or not (content := self._content(name)):
            return None
        stamp = content["settings"].get(FILES)
        return LazyPlan.of(content) if stamp and stamp == self.files_stamp(grid) else None

    def by_stamps(self, name: Any, net: pp.pandapowerNet, stamps: dict[str, str]) -> Plan | None:
        """The saved plan, if it is for the same net. One of format 1 keeps its digest, which its release can check."""
        if not (content := self._content(name)) or not isinstance(known := content["settings"].get(INPUTS), str):
            return None
        if not known.startswith(identity.FORMAT) and known in first_digests(net, self.settings):
            stamps = stamps | {INPUTS: known}
        if known != stamps[INPUTS]:
            return None
        plan = LazyPlan.of(content)
        if not stamps.items() <= plan.settings.items():  # so that the next run need not read the net
            plan = replace(plan, settings=plan.settings | stamps)
            plan.save(self.path(name))
        return plan

    def stamps(self, net: pp.pandapowerNet, grid: Any, files_stamp: str | None) -> dict[str, str]:
        """`files_stamp` is from before the net was read. It counts only if the files have stayed as they were."""
        stamps = {INPUTS: identity.question_digest(net, self._digest)}
        if files_stamp and files_stamp == self.files_stamp(grid) and not _holds_own_code(net):
            stamps[FILES] = files_stamp
        return stamps

    def files_stamp(self, grid: Any) -> str | None:
        if not isinstance(grid, FromFiles):
            return None
        try:
            states = [(path, os.stat(path)) for path in grid.paths]
            files = [_sha256(path, state.st_size, state.st_mtime_ns, self._run) for path, state in states]
        except (OSError, ValueError):
            return None
        return hashlib.sha256(ascii([self._digest, self._readers, grid.reading, files]).encode()).hexdigest()

    def _content(self, name: Any) -> dict[str, Any] | None:
        try:
            content = saved.read(self.path(name))
        except InputError:  # missing or damaged
            return None
        # More time cannot improve on a proof.
        proved = content["status"] in ("optimal", "infeasible") and not content["partial"]
        return content if proved or content["settings"].get("time_limit_s") == self.time_limit_s else None


@lru_cache(64)
def _sha256(path: str, *unchanged: Any) -> str:
    """Remembered, since all grids may share a file."""
    total = hashlib.sha256()
    with open(path, "rb", buffering=0) as file:
        while block := file.read(1 << 18):
            total.update(block)
    return total.hexdigest()


def _holds_own_code(net: pp.pandapowerNet) -> bool:
    """A file only names the class of a user's controller, whose source may change."""
    objects = (one for table in net.values() if "object" in getattr(table, "columns", ()) for one in table["object"])
    return any(not type(one).__module__.startswith("pandapower.") for one in objects)
