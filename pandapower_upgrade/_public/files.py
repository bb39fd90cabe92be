HOMES = {
    "io.prices": ["create_options_from_file"],
    "io.profiles": ["create_scenarios_from_file"],
    "planning.saved": ["load_plan"],
    "planning.questions": ["curtailment_tradeoff", "next_best_plans", "price_without"],
    "report.plots": ["plot_durations", "plot_grid", "plot_history", "plot_tradeoff", "plot_voltages"],
    "report.page": ["write_report"],
    "report.measures": ["write_measures"],
}
