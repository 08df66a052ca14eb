from mpi4py import MPI

import numpy as np
import pytest
from pytest import approx
from shortcuts import one

import fempop
from fempop.discretisation.discrete import DiscreteProblem
from fempop.fitting.observations import observation_tables, read_observations
from fempop.scenario.scenario import specification_of

LINE = {"shape": "interval", "length": 10, "regions": {"wood": {"interval": [0, 4]}}}


def read(folder, text, domain=LINE, encoding="utf-8", **keys):
    (folder / "a.csv").write_text(text, encoding=encoding)
    table = {
        "file": folder / "a.csv",
        "value": "count",
        "expected": "u",
        "noise": "poisson",
        **keys,
    }
    scenario = one(domain, end=400, observations={"a": table})
    problem = DiscreteProblem(specification_of(scenario), MPI.COMM_SELF)
    return read_observations(problem, *observation_tables(problem))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("t,x,count\n1,0.5,3\n2,1.25,0\n", "utf-8-sig"),
        ("t\tx\tcount\r\n1\t0.5\t3\r\n2\t1.25\t0\r\n", "utf-16"),
        ("Deer count, spring\n\nT;X (km);Count\n1;0,5;3\n;;\n2;1,25;0\n", "utf-8"),
        ('"t","x","count"\n"1",1,0.5,3\n"2",2,1.25,0\n', "utf-8"),
        ("# t x count\n1 0.5 3.0\n# again\n2   1.25 0", "utf-8"),
        ("time,x,count,note\ndays,km,,\n1,.5,3,forêt\ntime,x,count,note\n2,1.25,0,\n", "cp1252"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    found = read(tmp_path, text, encoding=encoding)
    assert np.column_stack([found.times, found.places.points, found.values]).tolist() == [
        [1, 0.5, 3],
        [2, 1.25, 0],
    ]
    assert not found.left_out


def test_rows_that_are_left_out_are_named(tmp_path):
    found = read(tmp_path, "t,x,count\n1,1,NA\n1,,2\n1,1,-1\n1,11,1\n-1,1,1\n500,1,1\n1,1,4\n")
    assert {reason: list(lines) for reason, lines in found.left_out.items()} == {
        "a missing value": [2, 3],
        "a negative count": [4],
        "a place outside the domain": [5],
        "a time before 0": [6],
        "a time after time.end": [7],
    }
    notices, warnings = found.remarks()
    assert list(found.values) == [4] and "2 rows left out" in notices[0] and len(warnings) == 4


@pytest.mark.parametrize(
    ("dates", "keys"),
    [
        (("2020-03-04", "2020-04-05T12:00"), {}),
        (("04/03/2020", "5.4.2020 12:00"), {"day_first": True}),
        (("4 March 2020", "Apr 5 2020 12:00"), {}),
    ],
)
def test_dates(tmp_path, dates, keys):
    text = "date,x,count\n" + "".join(f"{date},1,1\n" for date in dates)
    assert list(read(tmp_path, text, origin="2020-03-01", unit="days", **keys).times) == approx(
        [3, 35.5]
    )


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("date,x,count\n04/03/2020,1,1", {"origin": "2020-01-01", "unit": "days"}, "day_first"),
        ("date,x,count\n04/03/20,1,1", {"origin": "2020-01-01", "unit": "days"}, "line 2"),
        ("date,x,count\n2020-03-04,1,1", {}, "origin"),
        ('t,x,count\n1,1,"1,234"', {}, "decimals or thousands"),
        ("t,x,count\n1,1,5\n2,1,12 deer", {}, "line 3: '12 deer'"),
        ("t,x,count\n1,1,5\n2,1,-9999", {}, "nodata = -9999"),
        ("site,t,x,count\na,1,1,5\nTotal,1,1,5", {}, "line 3: sums up"),
        ("t,x,count\n1,0,5,3\n2,1,1", {}, "more cells"),
        ("t,x,count,count\n1,1,2,3", {}, "several columns"),
        ("t,region,count\n1,wod,3", {}, "wood"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, keys, words):
    with pytest.raises(fempop.InputError, match=words):
        read(tmp_path, text, **keys)


def test_selections_and_expressions(tmp_path):
    text = "year,state,metres,adults,young\n2001,CA,500,1,2\n2002,OR,600,3,4\n2003,ca.,700,5,6\n"
    keys = {"t": "year - 2000", "x": "metres/1000", "value": "adults + young"}
    for select in ({"state": "CA"}, "year != 2002"):
        found = read(tmp_path, text, select=select, **keys)
        assert (list(found.times), list(found.values)) == ([1, 3], [3, 11])
        assert found.places.points.ravel() == approx([0.5, 0.7])


def test_longitudes_and_latitudes(tmp_path):
    disk = {"shape": "disk", "radius": 5000, "mesh_size": 2000, "crs": "EPSG:3857"}
    found = read(tmp_path, "t,Longitude,Latitude,count\n1,0.01,0,2\n1,1,0,2", disk)
    assert found.places.points == approx(np.array([[6378137 * np.radians(0.01), 0]]), abs=1e-3)


@pytest.mark.parametrize("kind", ["grid", "scattered"])
def test_a_table_as_a_parameter_and_as_initial_data(tmp_path, kind):
    points = np.array(np.meshgrid([0, 0.5, 1], [0, 0.7, 1])).reshape(2, -1).T
    points = points if kind == "grid" else np.vstack([points, [0.13, 0.31]])
    rows = [f"{x},{y},{year},{2 + x + year * y}" for x, y in points for year in (1, 2)]
    (tmp_path / "k.csv").write_text("\n".join(["x,y,year,K", *rows]))
    given = [
        {"table": tmp_path / "k.csv", "value": "K", "select": {"year": year}} for year in (1, 2)
    ]
    result = fempop.run(
        one(
            {"shape": "square", "mesh_size": 0.2},
            given[0],
            reaction="K",
            parameters={"K": given[1]},
        )
    )
    x, y = result.points.T
    assert result["u"] == approx(4 + 2 * x + 3 * y)


def test_a_table_that_misses_the_domain(tmp_path):
    (tmp_path / "k.csv").write_text("x,K\n0,1\n0.5,2\n1,3\n")
    with pytest.warns(fempop.FempopWarning, match="far beyond the table's points"):
        result = fempop.run(one(LINE, {"table": tmp_path / "k.csv", "value": "K"}))
    assert result["u"][-1] == approx(3)
