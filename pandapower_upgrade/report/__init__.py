"""Plots, the HTML report and the spreadsheet of measures."""
