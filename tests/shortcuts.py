"""Shortcuts through pandas, where pandapower spends most of its time on a small net. They change no result."""

import pandas as pd
from pandapower import pandapowerNet

# What each `runpp` asks of its tables. Parsing these takes a third of a power flow.
FILTERS = {
    "in_service": lambda frame: frame.in_service.to_numpy(),
    "slack & in_service": lambda frame: frame.slack.to_numpy() & frame.in_service.to_numpy(),
    "in_service & (control_mode_ac == 'slack')": lambda frame: (
        frame.in_service.to_numpy() & (frame.control_mode_ac.to_numpy() == "slack")
    ),
}
_query, _create_dataframes, _empty_tables = pd.DataFrame.query, pandapowerNet.create_dataframes, {}


def query(frame, expr, *, level=0, **options):
    if expr in FILTERS and not options and (rows := FILTERS[expr](frame)).dtype == bool:
        return frame[rows]
    return _query(frame, expr, level=level + 1, **options)


def create_dataframes(structure):
    """Copying an empty table is twenty times as quick as making one."""
    for name, columns in structure.items():
        if isinstance(columns, dict):
            if (key := repr(columns)) not in _empty_tables:
                _empty_tables[key] = _create_dataframes({name: columns})[name]
            structure[name] = table = _empty_tables[key].copy()
            table.index, table.columns = table.index.copy(), table.columns.copy()
    return structure


def install():
    pd.DataFrame.query, pandapowerNet.create_dataframes = query, staticmethod(create_dataframes)
