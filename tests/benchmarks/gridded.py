"""The gridded verbs at operational size, against a few lines of xarray."""

import json
from functools import partial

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


# For each case: what prepares xbred's call, the hand-written rival, and its name.
CASES = {
    "spbv": (spbv(), plain, "plain"),
    "ensemble": (ensemble, concatenated, "`xr.concat`"),
    "norm": (lambda v: v.bred.norm, lambda v: xr.dot(v, v, dim=v.dims[1:]), "`xr.dot`"),
    "dimension": (lambda v: v.bred.dimension, gram_dimension, "NumPy"),
    "spbv(correlation=500)": (spbv(correlation=500), plain, "plain"),
    "spbv(fast=ScaleSeparation(2000))": (spbv(fast=xbred.ScaleSeparation(2000)), plain, "plain"),
    "rescale(how=Regional(0.5, length=1000))": (
        lambda v: lambda: v.bred.rescale(1, how=xbred.Regional(0.5, length=1000)),
        plain,
        "plain",
    ),
    "etkf": (etkf, plain, "plain"),
    "local_dimension(500)": (lambda v: lambda: v.bred.local_dimension(500), plain, "plain"),
}
SPATIAL = list(CASES)[4:]
SMOOTHING = SPATIAL[:3]


def alone(case, **size):
    """The seconds of one call, and the peak gigabytes of a process that does nothing else."""
    # A small call loads the kernels first. Some are needed only once a field has several tiles.
    warm_up = {"grid": size.get("grid", "regular"), "rows": 281 if case in SMOOTHING else 81}
    code = f"""
import json, time
from tests.benchmarks import gridded
gridded.STATIONS = 300
gridded.CASES[{case!r}][0](gridded.vectors(**{warm_up!r}))()
gridded.STATIONS = {STATIONS}
call = gridded.CASES[{case!r}][0](gridded.vectors(**{size!r}))
began = time.perf_counter()
call()
seconds = time.perf_counter() - began
kilobytes = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(json.dumps([seconds, int(kilobytes) * 1024 / 1e9]))
"""
    return json.loads(python(code))


def cost(seconds, peak):
    return f"{duration(seconds)}, {peak:.1f} GB"


def compared(case, ours, rival, rivals_name, rounds):
    ours, theirs = race(ours, rival, rounds=rounds)
    return case, duration(ours), f"{rivals_name}, {duration(theirs)}", f"{ours / theirs:.3g}"


def gridded(cases=tuple(CASES)):
    v = vectors()

    def rows():
        for name in cases:
            prepare, rival, rivals_name = CASES[name]
            rounds = 3 if name in SMOOTHING else 1 if name in SPATIAL else 7
            yield compared(f"`{name}`", prepare(v), partial(rival, v), rivals_name, rounds)

    table(["Case", "xbred", "Other", "Ratio"], rows())


def local_dimension():
    gridded(["local_dimension(500)"])


def shared():
    """One smooth field for five variables, against white noise for each of them."""
    v = vectors()
    five = xr.Dataset({name: v.copy() for name in "abcde"})
    row = compared(
        "`spbv(correlation=500, shared=True)` on five variables",
        lambda: five.bred.spbv(correlation=500, shared=True, rng=0),
        lambda: [plain(variable) for variable in five.values()],
        "plain on each",
        rounds=3,
    )
    table(["Case", "xbred", "Other", "Ratio"], [row])


def grids():
    kinds = "regular", "curvilinear", "unstructured"
    rows = ((f"`{case}`", *(cost(*alone(case, grid=kind)) for kind in kinds)) for case in SPATIAL)
    table(["Case", *map(str.capitalize, kinds)], rows)


def tenfold(cases=tuple(CASES), more_members=True):
    def row(case):
        # The cost of these two is cubic in the members, so they start from a coarser grid.
        rows = 91 if case.startswith(("etkf", "local")) else 721
        sizes = [{"rows": rows}, {"rows": round((rows - 1) * 10**0.5) + 1}]
        sizes += [{"rows": rows, "members": 200}] * more_members
        first, *larger = (alone(case, **size) for size in sizes)
        growth = (f"{cost(*run)}: {run[0] / first[0]:.3g} times" for run in larger)
        return f"`{case}`", f"{180 / (rows - 1):g}°", cost(*first), *growth

    header = ["Case", "Grid", "20 members", "10 × points", *["10 × members"] * more_members]
    table(header, map(row, cases))


def smoothing():
    """The part of `tenfold` in which the smoothing verbs get ten times the points."""
    tenfold(SMOOTHING, more_members=False)
