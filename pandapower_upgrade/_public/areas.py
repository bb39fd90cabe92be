HOMES = {
    "operation.areas.partitioning": ["partition"],
    "operation.areas.run": ["opf_by_areas"],
    "operation.areas.result": ["AreasResult"],
    "operation.areas.supergrid": ["coordinate"],
    "operation.hierarchy.run": ["DispatchResult", "dispatch", "prepare_bid"],
    "operation.hierarchy.bids": ["Bid", "load_bid"],
    "report.area_plots": ["plot_areas", "plot_bid", "plot_prices"],
}
