"""Two competitors on a dumbbell, and a picture of where they end up."""

import fempop

scenario = fempop.Scenario(
    model="fitness_dispersal",
    domain={"shape": "dumbbell", "mesh_size": 0.03},
    initial={"u1": "max(tanh(100*x), 0)", "u2": "max(tanh(-100*x), 0)"},
    time={"end": 20},
)
fempop.run(scenario).plot("dumbbell.png")
