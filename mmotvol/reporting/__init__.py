"""Plots and the HTML report of a fitted ``MartingaleSinkhornCalibrator``."""

from mmotvol.reporting.plots import (
    plot_convergence,
    plot_densities,
    plot_local_vol,
    plot_residuals,
    plot_smiles,
    plot_term_structure,
)
from mmotvol.reporting.report import write_report

__all__ = [
    "plot_convergence",
    "plot_densities",
    "plot_local_vol",
    "plot_residuals",
    "plot_smiles",
    "plot_term_structure",
    "write_report",
]
