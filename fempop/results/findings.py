"""What studies add to a summary. docs/results.md says what each entry means."""

from typing import NotRequired, TypedDict

from fempop.solvers.stepping.events import Occurrence

type Pair = list[float]
"""The real and the imaginary part of a number."""


class Bifurcation(TypedDict):
    kind: str
    value: float
    branch: int
    state: str
    frequency: NotRequired[float]
    multiplicity: NotRequired[int]
    criticality: NotRequired[str]
    cycle: NotRequired[int]
    period: NotRequired[float]


class CycleEntry(TypedDict):
    cycle: int
    hopf: float
    points: int
    stopped: str


class StateEntry(TypedDict):
    group: int
    verdict: str
    unstable_modes: int
    growth: float
    frequency: float
    species: dict[str, dict]
    state: str


class BranchEntry(TypedDict):
    branch: int
    points: int
    stopped: str


class FoldCurveEntry(TypedDict):
    points: list[list[float]]
    stopped: list[str]


class Onset(TypedDict):
    parameter: str
    value: float
    wavenumber: float
    frequency: float
    state: dict[str, float]


class Equilibrium(TypedDict):
    state: dict[str, float]
    type: str
    eigenvalues: list[Pair]
    instability: str | None
    fastest: dict[str, float]
    domain_modes: NotRequired[list[dict[str, float]]]


class Accuracy(TypedDict):
    asked: float
    reached: float | None
    cells: list[int]
    meshes: int


class Estimate(TypedDict):
    value: float
    error: float | None
    interval: list[float]
    bounds: list[float]
    mesh_error: NotRequired[float]


class Findings(TypedDict, total=False):
    error: str
    seconds: float
    ranks: int
    accuracy: Accuracy
    convergence: dict[str, object]
    # run and steady
    time: float
    steady: bool
    stopped_by: str
    residual: float
    solver: dict[str, float | str]
    # stability
    at: str
    eigenvalues: list[Pair]
    neutral: list[str | None]
    verdict: str
    invasion_rates: dict[str, float]
    eigenvalue_seconds: float
    # threshold
    parameter: str
    threshold: float
    below: str
    above: str
    invader: str | None
    followed: dict[str, float | list[str]]
    # continue
    events: list[Bifurcation] | list[Occurrence]
    """From `continue`, its bifurcations; from `run`, the scenario's events as they came."""
    branches: list[BranchEntry]
    cycles: list[CycleEntry]
    second_parameter: str
    fold_curves: list[FoldCurveEntry]
    cusps: list[dict[str, float]]
    # dispersion
    equilibria: list[Equilibrium]
    onset: Onset
    domain_onset: Onset
    phase_plane: str
    # cycle, and all that take seasons
    period: float
    multipliers: list[Pair]
    shift: list[float]
    # wave
    wave: str
    speed: float | None
    speed_error: float | None
    linear_speed: float | None
    linear_speeds: dict[str, float]
    regime: str | None
    # fit and survey
    estimates: dict[str, Estimate]
    intervals: str
    interval_drop: float
    correlations: dict[str, dict[str, float | None]]
    log_likelihood: float
    aic: float
    optima: list[dict]
    search: dict[str, int]
    observations: dict[str, dict]
    hold_out: dict[str, float]
    forecast: dict[str, object]
    expected_errors: dict[str, float | None]
    # states
    states: list[StateEntry]
    guesses: int
