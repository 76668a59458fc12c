"""Small files of each model family, laid out as its source code writes them.

Each function takes a seed and an hour, and gives a `Sample`. The expected land and weights are
worked out here with plain NumPy.
"""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

NZ, NY, NX = 4, 6, 8
CELLS, EDGES = 30, 50
# The grids are drawn once, so that the samples of all seeds lie on the same ones.
FIXED = np.random.default_rng(99)
LAT, LON = np.meshgrid(np.linspace(20, 45, NY), np.linspace(170, 198, NX), indexing="ij")
LAT = LAT + 0.1 * (LON - 170)
AREA = FIXED.uniform(1e8, 4e8, (NY, NX))
BOTTOM = np.clip(FIXED.integers(-1, NZ + 3, (NY, NX)), 0, NZ) * (np.arange(NX) > 0)
BOTTOM[0] = 0
WET = np.arange(1, NZ + 1)[:, None, None] <= BOTTOM
CELL_LAT, CELL_LON = np.arcsin(FIXED.uniform(-1, 1, CELLS)), FIXED.uniform(0, 2 * np.pi, CELLS)
CELL_AREA, CELL_BOTTOM = FIXED.uniform(1, 3, CELLS), FIXED.integers(1, NZ + 1, CELLS)
SIDES = np.array([FIXED.choice(CELLS, 2, replace=False) for _ in range(EDGES)])
CELL_WET = np.arange(1, NZ + 1)[:, None] <= CELL_BOTTOM
EDGE_LAT, EDGE_LON = CELL_LAT[SIDES].mean(1), CELL_LON[SIDES].mean(1)
EDGE_LENGTHS = FIXED.uniform(1, 2, (2, EDGES))


@dataclass
class Sample:
    """A model's file with its companions, and what xbred should find in it."""

    convention: str
    data: xr.Dataset
    state: set[str]
    # The expected cell volumes of selected variables, which are 0 over land.
    volume: dict[str, np.ndarray]
    latitude: dict[str, np.ndarray] = field(default_factory=dict)
    grid: xr.Dataset | None = None
    coupler: str | None = None


def drawing(seed):
    """A function that draws arrays of any shape. No value is 0, so none passes for land."""
    generator = np.random.default_rng(seed)
    return lambda *shape: generator.uniform(1, 2, shape)


def between(values, axis):
    """The means of neighbours: the values at the inner faces."""
    values = np.moveaxis(values, axis, 0)
    return np.moveaxis((values[1:] + values[:-1]) / 2, 0, axis)


def around(values, axis):
    """The values at all faces. The two outer ones repeat the cell beside them."""
    padding = [(1, 1) if n == axis % values.ndim else (0, 0) for n in range(values.ndim)]
    return between(np.pad(values, padding, "edge"), axis)


def stamp(hour, year=2005):
    return "Time", [f"{year:04}-08-28_{hour:02}:00:00".encode()]


def wrf(seed, hour, levels=("",)):
    draw, flat = drawing(seed), ("Time", "south_north", "west_east")
    mass = ("Time", "bottom_top", *flat[1:])
    eta, factor = np.array([1, 0.9, 0.7, 0.4, 0]), 1e4 / AREA**0.5
    shapes = {
        "U": ((*mass[:3], "west_east_stag"), (NZ, NY, NX + 1)),
        "V": ((*mass[:2], "south_north_stag", "west_east"), (NZ, NY + 1, NX)),
        "W": (("Time", "bottom_top_stag", *flat[1:]), (NZ + 1, NY, NX)),
        "THM": (mass, (NZ, NY, NX)),
        "MU": (flat, (NY, NX)),
    }
    fields = {
        n + level: (dims, draw(1, *shape))
        for n, (dims, shape) in shapes.items()
        for level in levels
    }
    fields |= {name: (mass, draw(1, NZ, NY, NX)) for name in ("T", "QVAPOR")}
    hybrid, base = np.array([1.0, 1.1, 0.9, 0.3]), 9e4 + 1e3 * LAT[None] / 45
    rest = {
        "P": (mass, draw(1, NZ, NY, NX)),
        "PB": (mass, between(eta, 0)[:, None, None] * base[:, None]),
        "MUB": (flat, base),
        "HGT": (flat, 100 * LAT[None]),
        "MAPFAC_M": (flat, factor[None]),
        "DNW": (mass[:2], np.diff(eta)[None]),
        "C1H": (mass[:2], hybrid[None]),
        "C2H": (mass[:2], 9e4 * (1 - hybrid[None])),
        "XLAT": (flat, LAT[None], {"units": "degree_north"}),
        "XLONG": (flat, (LON[None] + 180) % 360 - 180, {"units": "degree_east"}),
        "Times": stamp(hour),
    }
    data = xr.Dataset(fields | rest, attrs={"DX": 1e4, "DY": 1e4, "MAP_PROJ": 1})
    column = base[0] + data[f"MU{levels[-1]}"].values[0]
    layers = -np.diff(eta)[:, None, None] * (hybrid[:, None, None] * (column - 9e4) + 9e4)
    u = f"U{levels[-1]}"
    volume = {"T": layers * AREA, u: around(layers, -1) * around(AREA, -1)}
    return Sample(
        "wrf", data, set(fields), volume, {u: LAT[:, :1] + 0.4 * (np.arange(NX + 1) - 0.5)}
    )


def wrf_restart(seed, hour):
    return wrf(seed, hour, ("_1", "_2"))


def roms_grid():
    rho = "eta_rho", "xi_rho"
    fields = {"lat_rho": LAT, "lon_rho": LON, "pm": AREA**-0.5, "pn": AREA**-0.5}
    fields |= {"h": 100 + 10 * LAT, "mask_rho": 1.0 * WET[0], "f": LAT / 1e5}
    return xr.Dataset({name: (rho, values) for name, values in fields.items()})


def croco(seed, hour):
    """A restart without its grid, with land as zeros and the vertical coordinate in attributes."""
    draw, stretching = drawing(seed), np.array([-1, -0.5, -0.2, -0.05, 0])
    wet_u = WET[0][:, 1:] & WET[0][:, :-1]
    fields = {
        "zeta": (("time", "eta_rho", "xi_rho"), draw(1, NY, NX) * WET[0]),
        "temp": (("time", "s_rho", "eta_rho", "xi_rho"), draw(1, NZ, NY, NX) * WET[0]),
        "u": (("time", "s_rho", "eta_rho", "xi_u"), draw(1, NZ, NY, NX - 1) * wet_u),
    }
    rest = {"scrum_time": ("time", [3600.0 * hour], {"units": "second"}), "AKv": fields["temp"]}
    data = xr.Dataset(fields | rest, attrs={"VertCoordType": "NEW", "hc": 20.0, "Cs_w": stretching})
    depth, zeta = 100 + 10 * LAT, data.zeta.values[0]
    share = (20 * np.linspace(-1, 0, NZ + 1)[:, None, None] + stretching[:, None, None] * depth) / (
        20 + depth
    )
    layers = np.diff(zeta + (zeta + depth) * share, axis=0)
    volume = {"temp": layers * AREA * WET[0], "u": between(layers, -1) * between(AREA, -1) * wet_u}
    return Sample("roms", data, set(fields), volume, {"u": between(LAT, -1)}, roms_grid())


def roms_perfect_restart(seed, hour):
    draw, stretching = drawing(seed), np.array([-1, -0.5, -0.2, -0.05, 0])
    rho = "eta_rho", "xi_rho"
    fields = {
        "zeta": (("ocean_time", "three", *rho), draw(1, 3, NY, NX)),
        "salt": (("ocean_time", "two", "s_rho", *rho), draw(1, 2, NZ, NY, NX)),
    }
    rest = {"Vtransform": 1, "hc": 20.0, "Cs_w": ("s_w", stretching), "nstp": ("ocean_time", [1])}
    time = {"ocean_time": [np.datetime64("2005-08-28T00", "ns") + np.timedelta64(hour, "h")]}
    data = xr.Dataset(fields | rest, time).merge(roms_grid())
    depth, zeta = 100 + 10 * LAT, data.zeta.values[0, 0]
    rest = (20 * (np.linspace(-1, 0, NZ + 1) - stretching))[:, None, None] + stretching[
        :, None, None
    ] * depth
    volume = {
        "salt": np.diff(rest + zeta * (1 + rest / depth), axis=0) * AREA * WET[0],
        "zeta": AREA * WET[0],
    }
    return Sample("roms", data, set(fields), volume)


def mpas_mesh():
    cells = {"latCell": CELL_LAT, "lonCell": CELL_LON, "areaCell": CELL_AREA}
    edges = {"latEdge": EDGE_LAT, "lonEdge": EDGE_LON}
    edges |= dict(zip(("dcEdge", "dvEdge"), EDGE_LENGTHS, strict=True))
    return xr.Dataset(
        {name: ("nCells", values) for name, values in cells.items()}
        | {name: ("nEdges", values) for name, values in edges.items()}
        | {"cellsOnEdge": (("nEdges", "TWO"), SIDES + 1)},
        attrs={"on_a_sphere": "YES             "},
    )


def mpas_ocean(seed, hour):
    draw, wet = drawing(seed), CELL_WET.T
    cells, edges = ("Time", "nCells", "nVertLevels"), ("Time", "nEdges", "nVertLevels")
    fields = {
        "temperature": (cells, np.where(wet, draw(1, CELLS, NZ), -1e34)),
        "layerThickness": (cells, np.where(wet, draw(1, CELLS, NZ), -1e34)),
        "normalVelocity": (edges, draw(1, EDGES, NZ) * wet[SIDES].all(1)),
    }
    data = xr.Dataset(fields | {"xtime": stamp(hour, 1)}, attrs={"config_calendar_type": "noleap"})
    layers = data.layerThickness.values[0] * wet
    volume = {
        "temperature": layers * CELL_AREA[:, None],
        "normalVelocity": layers[SIDES].mean(1) * wet[SIDES].all(1) * EDGE_LENGTHS.prod(0)[:, None],
    }
    mesh = mpas_mesh().assign(maxLevelCell=("nCells", CELL_BOTTOM))
    latitude = {"normalVelocity": np.rad2deg(EDGE_LAT)[:, None]}
    return Sample("mpas", data, set(fields), volume, latitude, mesh)


def mpas_atmosphere(seed, hour):
    draw, cells = drawing(seed), ("Time", "nCells", "nVertLevels")
    fields = {name: (cells, draw(1, CELLS, NZ)) for name in ("theta", "rho", "qv")}
    fields["u"] = ("Time", "nEdges", "nVertLevels"), draw(1, EDGES, NZ)
    fields["w"] = ("Time", "nCells", "nVertLevelsP1"), draw(1, CELLS, NZ + 1)
    heights = np.arange(NZ + 1) ** 2 * 100 + CELL_AREA[:, None]
    rest = {
        "zgrid": (("nCells", "nVertLevelsP1"), heights),
        "relhum": fields["qv"],
        "xtime": stamp(hour),
    }
    data = xr.Dataset(fields | rest).merge(mpas_mesh())
    mass = data.rho.values[0] * np.diff(heights) * CELL_AREA[:, None]
    volume = {"theta": mass, "w": between(np.pad(mass, [(0, 0), (1, 1)]), 1)}
    return Sample("mpas", data, set(fields), volume, {"theta": np.rad2deg(CELL_LAT)[:, None]})


def fv3(seed, hour):
    draw, centre = drawing(seed), ("Time", "zaxis_1", "yaxis_2", "xaxis_1")
    fields = {name: (centre, draw(1, NZ, NY, NX), {"checksum": "1F"}) for name in ("T", "delp")}
    fields["u"] = ("Time", "zaxis_1", "yaxis_1", "xaxis_1"), draw(1, NZ, NY + 1, NX)
    fields["v"] = ("Time", "zaxis_1", "yaxis_2", "xaxis_2"), draw(1, NZ, NY, NX + 1)
    rest = {"phis": (("Time", *centre[2:]), LAT[None], {"checksum": "2F"})}
    data = xr.Dataset(fields | rest, {"Time": ("Time", [1.0], {"units": "time level"})})
    y, x = np.meshgrid(
        np.linspace(10, 40, 2 * NY + 1), np.linspace(0, 40, 2 * NX + 1), indexing="ij"
    )
    quarters = np.kron(AREA, [[0.1, 0.2], [0.3, 0.4]])
    grid = xr.Dataset(
        {"x": (("nyp", "nxp"), x), "y": (("nyp", "nxp"), y), "area": (("ny", "nx"), quarters)}
    )
    delp = data.delp.values[0]
    volume = {"T": delp * AREA, "v": around(delp, -1) * around(AREA, -1)}
    coupler = f"  4 (Calendar)\n 2005 8 1 0 0 0 Model start time\n 2005 8 28 {hour} 0 0 Current\n"
    return Sample("fv3", data, set(fields), volume, {"u": y[::2, 1::2]}, grid, coupler)


def mom6(seed, hour, symmetric=False):
    draw = drawing(seed)
    wet_u = around(1.0 * WET[0], -1) == 1 if symmetric else WET[0] & np.roll(WET[0], -1, -1)
    fields = {
        name: (("Time", "Layer", "lath", "lonh"), draw(1, NZ, NY, NX) * WET[0])
        for name in ("Temp", "h")
    }
    fields["u"] = ("Time", "Layer", "lath", "lonq"), draw(1, NZ, *wet_u.shape) * wet_u
    coords = {
        "Time": ("Time", [100 + hour / 24], {"units": "days"}),
        "Layer": ("Layer", 1025.0 + np.arange(NZ), {"units": "kg m-3"}),
        "lath": ("lath", LAT[:, 0], {"units": "degrees_north"}),
        "lonh": ("lonh", LON[0], {"units": "degrees_east"}),
    }
    data = xr.Dataset(fields | {"diffu": fields["u"]}, coords)
    static = {"geolat": LAT, "geolon": LON, "wet": 1.0 * WET[0], "areacello": AREA}
    grid = xr.Dataset({name: (("yh", "xh"), values) for name, values in static.items()})
    layers, ends = data.h.values[0], slice(None) if symmetric else slice(1, None)
    volume = {
        "Temp": layers * AREA,
        "u": (around(layers, -1) * around(AREA, -1))[..., ends] * wet_u,
    }
    latitude = (LAT[:, :1] + 0.4 * (np.arange(NX + 1) - 0.5))[:, ends]
    return Sample("mom6", data, set(fields), volume, {"u": latitude}, grid)


def mom6_symmetric(seed, hour):
    return mom6(seed, hour, symmetric=True)


def icon_ocean(seed, hour):
    draw, wet_edges = drawing(seed), CELL_WET[:, SIDES].all(-1)
    cells, edges = ("time", "layers_4", "cells"), ("time", "layers_4", "edges")
    fields = {f"to.TL{n}": (cells, draw(1, NZ, CELLS) * CELL_WET) for n in (1, 2)}
    fields["normal_velocity.TL1"] = edges, draw(1, NZ, EDGES) * wet_edges
    time = {"time": ("time", [20050828 + hour / 24], {"units": "day as %Y%m%d.%f"})}
    data = xr.Dataset(fields | {"w": (cells, draw(1, NZ, CELLS))}, time)
    radian, layers = {"units": "radian"}, np.array([10.0, 20, 50, 90])[:, None] * np.ones(CELLS)
    grid = xr.Dataset(
        {
            "clat": ("cell", CELL_LAT, radian),
            "clon": ("cell", CELL_LON, radian),
            "elat": ("edge", EDGE_LAT, radian),
            "elon": ("edge", EDGE_LON, radian),
            "cell_area": ("cell", CELL_AREA),
            "edge_length": ("edge", EDGE_LENGTHS[0]),
            "dual_edge_length": ("edge", EDGE_LENGTHS[1]),
            "adjacent_cell_of_edge": (("nc", "edge"), SIDES.T + 1),
            "prism_thick_c": (("depth", "ncells"), layers),
        }
    )
    volume = {"to.TL1": layers * CELL_AREA * CELL_WET}
    volume["normal_velocity.TL1"] = layers[:, :1] * EDGE_LENGTHS.prod(0) * wet_edges
    return Sample(
        "icon", data, set(fields), volume, {"normal_velocity.TL1": np.rad2deg(EDGE_LAT)}, grid
    )


def icon_atmosphere(seed, hour):
    draw, cells = drawing(seed), ("time", "height", "ncells")
    fields = {name: (cells, draw(1, NZ, CELLS)) for name in ("rho", "theta_v", "qv")}
    fields["vn"] = ("time", "height", "ncells_2"), draw(1, NZ, EDGES)
    heights = np.arange(NZ, -1, -1)[:, None] ** 2 * 100 + CELL_AREA
    rest = {"z_ifc": (("height_2", "ncells"), heights), "temp": fields["qv"], "u": fields["qv"]}
    time = {"time": [np.datetime64("2005-08-28T00", "ns") + np.timedelta64(hour, "h")]}
    data = xr.Dataset(fields | rest, time, {"uuidOfHGrid": "abc"})
    mass = data.rho.values[0] * -np.diff(heights, axis=0)
    volume = {"qv": mass * CELL_AREA, "vn": mass[:, SIDES].mean(-1) * EDGE_LENGTHS.prod(0)}
    grid = icon_ocean(0, 0).grid.drop_vars("prism_thick_c")
    return Sample("icon", data, set(fields), volume, {"qv": np.rad2deg(CELL_LAT)}, grid)


def nemo(seed, hour, mesh_mask=True):
    draw, dims = drawing(seed), ("time_counter", "nav_lev", "y", "x")
    wet = {"t": WET, "u": WET & np.roll(WET, -1, -1), "v": WET & np.roll(WET, -1, -2)}
    fields = {f"{p}{level}": (dims, draw(1, NZ, NY, NX) * wet[p]) for p in wet for level in "nb"}
    fields["sshn"] = (dims[0], "y", "x"), draw(1, NY, NX) * WET[0]
    rest = {"nav_lat": (dims[2:], LAT), "nav_lon": (dims[2:], LON), "rhop": fields["tn"]}
    rest |= {"ndastp": 20050828.0, "adatrj": 27 + hour / 24, "ntime": 0.0, "kt": 9.0 + seed}
    data = xr.Dataset(fields | rest, {"time_counter": [9.0 + seed]})
    layers = np.array([10.0, 20, 50, 90])
    static = {"gphit": LAT, "glamt": LON, "e1t": AREA**0.5, "e2t": AREA**0.5}
    if mesh_mask:
        static |= {"gphiv": LAT + 2, "glamv": LON, "e1v": AREA, "e2v": LAT}
    else:
        static |= {"top_level": 1 * WET[0], "bottom_level": BOTTOM}
    grid = xr.Dataset({name: (("t", "y", "x"), values[None]) for name, values in static.items()})
    grid["e3t_1d"] = ("t", "z"), layers[None]
    for point in wet if mesh_mask else ():
        grid[f"{point}mask"] = ("t", "z", "y", "x"), wet[point][None].astype("i1")
    area_v = AREA * LAT if mesh_mask else around(AREA, -2)[1:]
    layers = layers[:, None, None]
    volume = {"tn": layers * AREA * WET, "vn": layers * area_v * wet["v"], "sshn": AREA * WET[0]}
    return Sample("nemo", data, set(fields), volume, {"vn": LAT + (2 if mesh_mask else 2.5)}, grid)


def nemo_domain_cfg(seed, hour):
    return nemo(seed, hour, mesh_mask=False)


def cam_vertical(hour):
    a, b = np.array([0.01, 0.2, 0.15, 0.05, 0]), np.array([0, 0.05, 0.4, 0.8, 1])
    time = xr.date_range(f"0001-01-01 {hour:02}:00", periods=1, calendar="noleap", use_cftime=True)
    return xr.Dataset({"hyai": ("ilev", a), "hybi": ("ilev", b)}, {"time": time}, {"source": "CAM"})


def cam_layers(data):
    """The pressure thickness of each layer, from the hybrid coefficients."""
    return np.diff(
        np.multiply.outer(data.hybi.values, data.PS.values[0]).T + 1e5 * data.hyai.values
    ).T


def cam_finite_volume(seed, hour):
    draw, lat, north = drawing(seed), np.linspace(-90, 90, NY), {"units": "degrees_north"}
    fields = {
        "T": (("time", "lev", "lat", "lon"), draw(1, NZ, NY, NX)),
        "US": (("time", "lev", "slat", "lon"), draw(1, NZ, NY - 1, NX)),
        "VS": (("time", "lev", "lat", "slon"), draw(1, NZ, NY, NX)),
        "PS": (("time", "lat", "lon"), 6e4 * draw(1, NY, NX)),
    }
    bands = np.diff(np.sin(np.deg2rad([-90, *between(lat, 0), 90])))
    rest = {
        "gw": ("lat", bands),
        "w_stag": ("slat", np.diff(np.sin(np.deg2rad(lat)))),
        "U": fields["T"],
    }
    coords = {"lat": ("lat", lat, north), "slat": ("slat", between(lat, 0), north)}
    coords |= {
        n: (n, np.arange(NX) * 45.0 - s, {"units": "degrees_east"})
        for n, s in (("lon", 0), ("slon", 22.5))
    }
    data = cam_vertical(hour).assign(fields | rest).assign_coords(coords)
    layers = cam_layers(data)
    volume = {"T": layers * bands[:, None], "US": between(layers, 1) * data.w_stag.values[:, None]}
    return Sample("cam", data, set(fields), volume, {"US": between(lat, 0)[:, None]})


def cam_spectral_elements(seed, hour):
    draw = drawing(seed)
    fields = {name: (("time", "lev", "ncol_d"), draw(1, NZ, CELLS)) for name in "TUVQ"}
    fields["PS"] = ("time", "ncol_d"), 6e4 * draw(1, CELLS)
    columns = {"lat_d": np.rad2deg(CELL_LAT), "lon_d": np.rad2deg(CELL_LON), "area_d": CELL_AREA}
    rest = {name: ("ncol_d", values) for name, values in columns.items()}
    data = cam_vertical(hour).assign(fields | rest | {"TS": (("time", "ncol"), draw(1, 7))})
    return Sample(
        "cam", data, set(fields), {"U": cam_layers(data) * CELL_AREA}, {"U": columns["lat_d"]}
    )


FAMILIES = {
    make.__name__: make
    for make in (
        wrf,
        wrf_restart,
        croco,
        roms_perfect_restart,
        mpas_ocean,
        mpas_atmosphere,
        fv3,
        mom6,
        mom6_symmetric,
        icon_ocean,
        icon_atmosphere,
        nemo,
        nemo_domain_cfg,
        cam_finite_volume,
        cam_spectral_elements,
    )
}
