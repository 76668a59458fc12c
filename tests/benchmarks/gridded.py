"""The gridded verbs at operational size, against a few lines of xarray."""

import json

import numpy as np
import xarray as xr

import xbred

from .timing import duration, python, race, table

STATIONS = 100_000


def vectors(grid="regular", rows=721, members=20):
    """One float32 field on the globe, on a grid of this kind."""
    lat, lon = np.linspace(90, -90, rows), np.linspace(0, 360, 2 * rows - 2, endpoint=False)
    values = np.random.default_rng(0).standard_normal((members, rows, lon.size), dtype="f4")
    if grid == "regular":
        return xr.DataArray(values, {"member": range(members), "lat": lat, "lon": lon}, name="v")
    lat, lon = np.meshgrid(lat, lon, indexing="ij")
    if grid == "curvilinear":  # the same cells, with the poles moved
        phi, lam = np.deg2rad(lat), np.deg2rad(lon)
        x, y, z = np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)
        lat = np.rad2deg(np.arcsin(0.6 * x + 0.8 * z))
        lon, dims = np.rad2deg(np.arctan2(y, 0.8 * x - 0.6 * z)), ("y", "x")
    else:  # the same cells, in no order
        order, dims = np.random.default_rng(1).permutation(lat.size), ("cell",)
        lat, lon, values = lat.ravel()[order], lon.ravel()[order], values.reshape(members, -1)
    coords = {"member": range(members), "lat": (dims, lat), "lon": (dims, lon)}
    return xr.DataArray(values, coords, ("member", *dims), "v")


def plain(v):
    noise = np.random.default_rng(0).standard_normal(v.shape, dtype="f4")
    q, dims = v * (1 + 5 * noise), v.dims[1:]
    return q * np.sqrt(xr.dot(v, v, dim=dims) / xr.dot(q, q, dim=dims))


def gram_dimension(v):
    rows = v.values.reshape(len(v), -1)
    gram = rows @ rows.T
    lengths = np.sqrt(gram.diagonal())
    values = np.linalg.eigvalsh(gram / lengths / lengths[:, None])
    return np.sqrt(values).sum() ** 2 / values.sum()


def etkf(v):
    """Stations at random grid points, evenly over the globe."""
    first = v.isel(member=0, drop=True)
    area = np.cos(np.deg2rad(first.lat)).broadcast_like(first).values.ravel().clip(0)
    places = np.random.default_rng(2).choice(area.size, STATIONS, p=area / area.sum())
    at = np.unravel_index(places, first.shape)
    at = {dim: xr.Variable("station", index) for dim, index in zip(first.dims, at, strict=True)}
    obs, local = first.isel(at), xbred.GaspariCohn(250)
    operator = None if "lat" in v.dims else lambda states: states.isel(at)
    return lambda: v.bred.etkf(obs, 1.0, operator=operator, localization=local)


def ensemble(v):
    control = v.isel(member=0, drop=True)
    return lambda: v.bred.ensemble(control)


def concatenated(v):
    control = v.isel(member=0, drop=True)
    return xr.concat([control + v, control - v], "member")


def spbv(**options):
    return lambda v: lambda: v.bred.spbv(**{"fast": "v", "rng": 0} | options)


# For each case: what prepares xbred's call, the hand-written rival, its name, and the target.
CASES = {
    "spbv": (spbv(), plain, "plain", 0.7),
    "ensemble": (ensemble, concatenated, "`xr.concat`", 1),
    "norm": (lambda v: v.bred.norm, lambda v: xr.dot(v, v, dim=v.dims[1:]), "`xr.dot`", 1.5),
    "dimension": (lambda v: v.bred.dimension, gram_dimension, "NumPy", 1),
    "spbv(correlation=500)": (spbv(correlation=500), plain, "plain", 6),
    "spbv(fast=ScaleSeparation(2000))": (spbv(fast=xbred.ScaleSeparation(2000)), plain, "plain", 6),
    "rescale(how=Regional(0.5, length=1000))": (
        lambda v: lambda: v.bred.rescale(1, how=xbred.Regional(0.5, length=1000)),
        plain,
        "plain",
        6,
    ),
    "etkf": (etkf, plain, "plain", 50),
    "local_dimension(500)": (lambda v: lambda: v.bred.local_dimension(500), plain, "plain", None),
}
SPATIAL = list(CASES)[4:]


def alone(case, **size):
    """The time of one call, and the peak memory of a process that does nothing else."""
    code = f"""
import json, time
from tests.benchmarks import gridded
gridded.STATIONS = 300
gridded.CASES[{case!r}][0](gridded.vectors({size.get("grid", "regular")!r}, rows=81))()
gridded.STATIONS = {STATIONS}
call = gridded.CASES[{case!r}][0](gridded.vectors(**{size!r}))
began = time.perf_counter()
call()
seconds = time.perf_counter() - began
kilobytes = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(json.dumps([seconds, int(kilobytes) * 1024 / 1e9]))
"""
    seconds, peak = json.loads(python(code))
    return f"{duration(seconds)}, {peak:.1f} GB"


def gridded(cases=tuple(CASES)[:-1]):
    v = vectors()

    def row(name):
        prepare, rival, rivals_name, target = CASES[name]
        rounds = 7 if name not in SPATIAL else 1 if name == "etkf" else 3
        ours, theirs = race(prepare(v), lambda: rival(v), rounds=rounds)
        verdict = "met" if ours / theirs <= target else "**missed**"
        times = duration(ours), f"{rivals_name}, {duration(theirs)}"
        return f"`{name}`", *times, f"{ours / theirs:.2g}", str(target), verdict

    table(["Case", "xbred", "Other", "Ratio", "Target", ""], map(row, cases))


def grids():
    kinds = "regular", "curvilinear", "unstructured"
    rows = ((f"`{case}`", *(alone(case, grid=kind) for kind in kinds)) for case in SPATIAL)
    table(["Case", *map(str.capitalize, kinds)], rows)


def tenfold():
    def row(case):
        rows = (
            91 if case.startswith(("etkf", "local")) else 721
        )  # their cost is cubic in the members
        sizes = (
            {"rows": rows},
            {"rows": round((rows - 1) * 10**0.5) + 1},
            {"rows": rows, "members": 200},
        )
        return f"`{case}`", f"{180 / (rows - 1):g}°", *(alone(case, **size) for size in sizes)

    table(["Case", "Grid", "20 members", "10 × points", "10 × members"], map(row, CASES))
