"""Plots and the HTML report of a fitted model, and plots of a book's risk and of a product's hedges."""

from mmotvol.reporting.pages.fit import write_report
from mmotvol.reporting.plots.dynamics import plot_forward_smiles, plot_leverage
from mmotvol.reporting.plots.fit import (
    plot_convergence,
    plot_densities,
    plot_local_vol,
    plot_residuals,
    plot_smiles,
)
from mmotvol.reporting.plots.hedge import plot_hedge
from mmotvol.reporting.plots.risk import plot_scenarios, plot_vegas
from mmotvol.reporting.plots.term_structure import plot_term_structure

__all__ = [
    "plot_convergence",
    "plot_densities",
    "plot_forward_smiles",
    "plot_hedge",
    "plot_leverage",
    "plot_local_vol",
    "plot_residuals",
    "plot_scenarios",
    "plot_smiles",
    "plot_term_structure",
    "plot_vegas",
    "write_report",
]
