HOMES = {
    "tables.devices": ["create_converter", "create_der", "create_statcom", "create_svc"],
    "operation.wind": ["WindFarm", "WindSpeed", "fit_wind", "sample_wind"],
    "operation.stochastic.reduction": ["reduce_scenarios"],
    "operation.stochastic.run": ["stochastic_opf"],
    "operation.stochastic.result": ["StochasticResult"],
    "report.stochastic_plots": ["plot_stochastic"],
}
