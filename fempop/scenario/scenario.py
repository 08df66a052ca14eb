"""The public face of a scenario."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from fempop.scenario.specification import Specification


class Scenario:
    """A model, a domain, initial data and settings.

    Parameters
    ----------
    **tables
        The tables and keys of a scenario file, such as `model`, `domain`, `species`, `initial` and
        `time`. A parameter or an initial density may also be a Python function of the coordinates,
        or a `dolfinx.fem.Function`.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "interval", "length": 10},
    ...     species={"u": {"reaction": "u*(1 - u)", "diffusion": 1}},
    ...     initial={"u": 0.1},
    ...     time={"end": 5},
    ... )
    >>> scenario.get("species.u.reaction")
    'u*(1 - u)'
    """

    def __init__(self, **tables: Any) -> None:
        self._spec = Specification.from_tables(tables)

    @classmethod
    def load(cls, path: str | os.PathLike) -> Scenario:
        """Read a scenario file.

        Parameters
        ----------
        path
            A TOML file. Other files that it names are found from its folder.

        Returns
        -------
        Scenario
            Its name is that of the file.

        Examples
        --------
        >>> import fempop
        >>> fempop.Scenario.load(fempop.models()["fisher_kpp"])
        <Scenario fisher_kpp>
        """
        return as_scenario(Specification.from_file(path), cls)

    @property
    def name(self) -> str:
        """The name that reports and summaries give."""
        return self._spec.name

    @name.setter
    def name(self, name: str) -> None:
        self._spec = Specification(self._spec.data, self._spec.origins, name)

    def set(self, changes: Mapping[str, Any]) -> Scenario:
        """Make a copy with some values changed.

        Parameters
        ----------
        changes
            New values by their dotted names, such as `"domain.mesh_size"`.

        Returns
        -------
        Scenario
            The copy. This scenario stays as it is.

        Examples
        --------
        >>> import fempop
        >>> scenario = fempop.Scenario(model="switching", domain={"shape": "disk"})
        >>> scenario.set({"parameters.alpha": 2}).get("parameters.alpha")
        2
        """
        return as_scenario(self._spec.changed(changes), type(self))

    def get(self, dotted: str) -> Any:
        """Look up a value.

        Parameters
        ----------
        dotted
            Its tables and its key, joined by dots.

        Returns
        -------
        object
            The value as it was given, or None if there is none.

        Examples
        --------
        >>> import fempop
        >>> fempop.Scenario(time={"end": 5}).get("time.end")
        5
        """
        return self._spec.get(dotted)

    def to_toml(self) -> str:
        """Write the scenario out, with the model that it extends.

        Returns
        -------
        str
            The text of a scenario file. Python objects appear in it as descriptions.

        Examples
        --------
        >>> import fempop
        >>> print(fempop.Scenario(time={"end": 5}).to_toml().strip())
        format = 1
        <BLANKLINE>
        [time]
        end = 5
        """
        return self._spec.to_toml()

    def __repr__(self) -> str:
        return f"<Scenario {self.name}>"


def specification_of(source: Scenario | str | os.PathLike) -> Specification:
    return source._spec if isinstance(source, Scenario) else Specification.from_file(source)


def as_scenario(spec: Specification, kind: type[Scenario] = Scenario) -> Scenario:
    scenario = kind.__new__(kind)
    scenario._spec = spec
    return scenario
