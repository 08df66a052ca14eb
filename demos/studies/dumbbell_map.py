"""Where the dumbbell keeps both competitors, over the width of its neck and their diffusion."""

import fempop

scenario = fempop.Scenario(
    model="fitness_dispersal",
    domain={"shape": "dumbbell", "mesh_size": 0.06},
    parameters={"delta2": "delta1"},
    initial={"u1": "max(tanh(100*x), 0)", "u2": "max(tanh(-100*x), 0)"},
)
vary = {"domain.neck_width": [0.1, 0.25, 0.4, 0.55, 0.7], "parameters.delta1": [0.1, 0.2, 0.4, 0.8]}
fempop.sweep(scenario, vary=vary, study="steady").plot("dumbbell_map.png")
