"""Puts into words what the checks on eigenvalues leave in doubt."""

from fempop.solvers.eigen.spectrum import Eigenvalue, Rightmost

_CURE = "Measure the growth rate with `fempop run`, or shorten the domain along the flow."


def warnings(found: Rightmost, name: str | None = None, sign_matters: bool = True) -> list[str]:
    """A sentence for each kind of doubt. With a `name`, only the leading eigenvalue is meant."""
    texts, meant = [], found.eigenvalues[:1] if name else found.eigenvalues
    poor = [e for e in meant if not e.is_accurate or (sign_matters and is_unsigned(e))]
    if poor:
        subject = name or f"the eigenvalue {_text(poor[0].value)}"
        subject += f" (the first of {len(poor)} such)" if len(poor) > 1 else ""
        sign = ", so even its sign is in doubt" if poor[0].error > abs(poor[0].value.real) else ""
        texts.append(
            f"{subject[0].upper()}{subject[1:]} is ill conditioned, as a strong flow can make it: "
            f"it may be off by {poor[0].error:.2g} or more{sign}. {_CURE}"
        )
    if found.unresolved is not None and not poor:
        texts.append(
            f"The search for {name or 'eigenvalues'} did not converge near "
            f"{_text(found.unresolved)}, so it may have missed an eigenvalue there. {_CURE}"
        )
    return texts


def is_unsigned(found: Eigenvalue) -> bool:
    """Whether its conditioning leaves the sign of its real part in doubt."""
    return found.error > max(abs(found.value.real), found.blur)


def _text(value: complex) -> str:
    return f"{value.real:.4g} ± {abs(value.imag):.4g}i" if value.imag else f"{value.real:.4g}"
