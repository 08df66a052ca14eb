"""Who survives, against the size of a hazard. Under mpirun, the ranks share the cases."""

from pathlib import Path

import numpy as np

import fempop

scenario = fempop.Scenario.load(
    Path(__file__).parent / "../fitness_dispersal/figure_12_large_hazard.toml"
)
sizes = np.linspace(0.6, 0.96, 13).round(2)
result = fempop.sweep(scenario, vary={"parameters.size": sizes}, study="steady")
result.plot("hazard_size.png")
