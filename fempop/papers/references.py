"""How each reference value was found. The tests derive all but the recorded ones afresh."""

CLOSED_FORM = "closed form"
FINITE_VOLUMES = "finite volumes"
SPECTRAL = "spectral"
RECORDED = "recorded"

METHODS = {
    CLOSED_FORM: "A formula, or the root of an algebraic equation.",
    FINITE_VOLUMES: "Cell-centred finite volumes with central fluxes, extrapolated from two grids. "
    "This confirms the value to 1e-4 for a mean, and to 5e-3 for a speed.",
    SPECTRAL: "Chebyshev or Fourier collocation with Newton's method.",
    RECORDED: "Taken from an independent finite-volume or spectral solution that is not part of "
    "fempop. Which method and grid it used is not known, and no test derives it.",
}
