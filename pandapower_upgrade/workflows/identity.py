"""Tells whether a saved plan answers the very same question: the same net, options, scenarios and settings.

The digest must outlive this version. So it holds no version, note or name of our classes, and leaves out every field
that is at its default: a later feature that a question does not use leaves its digest alone.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse

from pandapower_upgrade.tables import schema
from pandapower_upgrade.tables.inputs import read_inputs
from pandapower_upgrade.tables.keys import KEY
from pandapower_upgrade.workflows.digest import digest
from pandapower_upgrade.workflows.settings import Settings

FORMAT = "2:"  # begins each digest. Those of format 1 have no such mark.
RESULTS = ("_", "res_", "converged", "OPF_converged")
# These hold random keys, which differ each time a script builds the net. They count as `read_inputs` resolves them.
KEYED = (*(name for name in schema.TABLES if name != "upgrade_format"), schema.PROFILE_PREFIX)
VERSIONS = ("version", "format_version", "upgrade_format")
DATES = (("upgrade_option", "earliest_year"), ("upgrade_option", "renew_by"), ("upgrade_constraint", "year"))
OURS, PANDAPOWERS = "pandapower_upgrade.", "pandapower."


def settings_digest(settings: Mapping[str, Any]) -> str:
    """Without the time limit, which `Archive` weighs by itself."""
    lasting = Settings(**{**settings, "gap": float(settings["gap"]), "time_limit_s": Settings.time_limit_s})
    return digest(_essence(lasting))


def question_digest(net: pandapowerNet, of_settings: str) -> str:
    inputs = read_inputs(net, catalogue_if_bare=True)  # so that other built-in prices make another question
    tables = {
        name: item
        for name, item in net.items()
        if not name.startswith(RESULTS + KEYED) and name not in VERSIONS and not getattr(item, "empty", False)
    }
    options = dataclasses.replace(inputs.options, kinds=inputs.options.kinds if any(inputs.options.kinds) else ())
    unworded = dataclasses.replace(
        inputs,
        options=options,
        defaults=[],
        constraints=inputs.constraints._replace(labels=[]),
        contingencies=[one._replace(name="") for one in inputs.contingencies],
    )
    return FORMAT + digest([of_settings, *map(_essence, (tables, unworded, dates(net)))])


def dates(net: pandapowerNet) -> dict[str, Any]:
    """The columns with years that are in use, and that `read_inputs` does not read."""
    found = {f"{name}.{column}": schema.numbers(schema.table(net, name)[column]) for name, column in DATES}
    return {name: years for name, years in found.items() if not np.isnan(years).all()}


def _essence(value: Any) -> Any:
    """In lists, dicts and arrays, whose digests depend on no library's version."""
    module = type(value).__module__
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | pd.Index):
        if (array := np.asarray(value)).dtype.kind in "fiub":
            return np.where(np.isnan(array := array.astype("<f8")), np.nan, array)  # NaN has many bit patterns
        return _essence(array.tolist())
    if isinstance(value, pd.DataFrame):
        return _essence([value.index, {name: cells.to_numpy() for name, cells in value.items() if name != KEY}])
    if isinstance(value, pd.Series):
        return _essence([value.index, value.to_numpy()])
    if sparse.issparse(value):
        return _essence([value.shape, *sparse.find(value)])
    if module.startswith(OURS) and (defaults := _defaults(value)) is not None:
        fields = {name: _essence(getattr(value, name)) for name in defaults}
        return {name: own for name, own in fields.items() if not _equals(own, _essence(defaults[name]))}
    if isinstance(value, Mapping):
        return {_essence(key) if isinstance(key, np.generic) else key: _essence(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_essence(item) for item in value]
    if module.startswith((OURS, PANDAPOWERS)) and hasattr(value, "to_json"):  # a controller or its curve
        return [type(value).__name__, _essence(vars(value))]
    return value


def _defaults(record: Any) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(record):
        return {field.name: field.default for field in dataclasses.fields(record)}
    if hasattr(record, "_fields"):
        return dict.fromkeys(record._fields, dataclasses.MISSING) | record._field_defaults
    return None


def _equals(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default
