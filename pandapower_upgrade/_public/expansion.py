HOMES = {
    "planning.expansion.annuity": ["annuity"],
    "planning.expansion.compare": ["compare_methods"],
    "planning.switching.run": ["open_points", "sweep_lines", "switch_lines"],
}
