HOMES = {
    "errors": ["InputError", "SolverError", "UnsupportedError", "UpgradeError"],
    "tables.options": ["create_linked_option", "create_option", "create_options", "list_options"],
    "tables.catalogue": ["create_options_from_catalogue", "default_catalogue"],
    "tables.constraints": [
        "create_budget",
        "create_constraint",
        "create_excludes",
        "create_requires",
        "create_together",
    ],
    "tables.scenarios": ["create_scenario", "create_scenarios"],
    "policies.hookspecs": ["hookimpl"],
    "planning.checking": ["Check", "check"],
    "planning.planner": ["plan"],
    "planning.result": ["Plan"],
}
