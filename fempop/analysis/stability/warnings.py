"""Puts into words what the checks on eigenvalues leave in doubt."""

from fempop.solvers.eigen.spectrum import Eigenvalue, Rightmost

_CURE = "Measure the growth rate with `fempop run`."
_IN_A_FLOW = " If a strong flow is the cause, a shorter domain helps."


def warnings(found: Rightmost, name: str | None = None, sign_matters: bool = True) -> list[str]:
    """A sentence, if there is any doubt. With a `name`, only the leading eigenvalue is meant."""
    meant = found.eigenvalues[:1] if name else found.eigenvalues
    if poor := [e for e in meant if not e.is_accurate or (sign_matters and is_unsigned(e))]:
        subject = name or f"the eigenvalue {_text(poor[0].value)}"
        subject += f" (the first of {len(poor)} such)" if len(poor) > 1 else ""
        fault, cure = "is ill conditioned", _CURE + _IN_A_FLOW
        if poor[0].is_exponent:
            fault, cure = "did not settle as the time steps were halved", _CURE
        sign = ", so even its sign is in doubt" if poor[0].error > abs(poor[0].value.real) else ""
        size = f"it may be off by {poor[0].error:.2g} or more{sign}"
        return [f"{subject[0].upper()}{subject[1:]} {fault}: {size}. {cure}"]
    if found.unresolved is None:
        return []
    return [
        f"The search for {name or 'eigenvalues'} did not converge near {_text(found.unresolved)}, "
        f"so it may have missed an eigenvalue there. {_CURE}{_IN_A_FLOW}"
    ]


def is_unsigned(found: Eigenvalue) -> bool:
    """Whether its conditioning leaves the sign of its real part in doubt."""
    return found.error > max(abs(found.value.real), found.blur)


def _text(value: complex) -> str:
    return f"{value.real:.4g} ± {abs(value.imag):.4g}i" if value.imag else f"{value.real:.4g}"
