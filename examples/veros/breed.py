"""Breed with the ocean model Veros, through its restart files and the xbred command line.

python breed.py FOLDER    needs `pip install veros`; see docs/veros.md
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from veros import runtime_settings, veros_routine

import xbred

runtime_settings.loglevel = "error"  # Veros locks its settings when a set-up is imported
from veros.setups.acc_basic import ACCBasicSetup  # noqa: E402

DELTA = 0.01  # K, the root mean square of a vector's temperature
UNMEASURED = 1e30  # a scale so large that its variable is rescaled, but adds nothing to the size
INSIDE = np.s_[2:-2, 2:-2]  # without the halo


class Channel(ACCBasicSetup):
    """Veros's acc_basic, with no output but its restart file."""

    @veros_routine
    def set_diagnostics(self, state):
        state.diagnostics.clear()


def run_veros(source, target, days):
    """Start a new model from the restart file `source`, or from rest, and write `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    settings = {"runlen": days * 86400.0, "restart_output_filename": str(target)}
    if source:
        settings["restart_input_filename"] = str(source)
    model = Channel(override=settings)
    model.setup()
    model.run(show_progress_bar=False)
    return model.state.variables


def xbred_cycle(*arguments):
    command = ["cycle", "--group", "core", "--delta", DELTA, *arguments]
    subprocess.run([sys.executable, "-m", "xbred", *map(str, command)], check=True)


def read(path):
    with h5py.File(path) as file:
        return {name: values[()] for name, values in file["core"].items()}


def write_grid(model, path):
    """The restart file has zeros for land and no coordinates, so take both from the model."""
    grid = xr.Dataset(coords={"x": np.array(model.xt), "y": np.array(model.yt)})
    for name in ("maskT", "maskU", "maskV"):
        grid[name] = ("x", "y", "z"), np.array(getattr(model, name), "i1")
    # Noise goes to the present time level only, and not into the halo, which holds copies.
    cold = np.zeros(model.temp.shape, "i1")
    cold[(*INSIDE, ..., int(model.tau))] = model.maskT[INSIDE]
    grid["cold"] = ("x", "y", "z", "level"), cold
    grid.to_netcdf(path)
    return grid


def breed(folder, spin_up, cycles, days, members):
    """Leave the forecasts of cycle N in forecast_N, and the next starts in start_N."""
    analysis, grid_file = folder / "forecast_0/control.h5", folder / "grid.nc"
    grid = write_grid(run_veros(None, analysis, spin_up), grid_file)
    xbred_cycle(
        *("--analysis", analysis, "--cold-start", members, "--seed", 0, "--variables", "temp"),
        *("--grid", grid_file, "--mask", "cold", "--norm", "rms", "--out", folder / "start_0"),
    )

    # From now on, rescale every field by one factor. That keeps the streamfunction, density,
    # tendencies, halos and time levels in step with the velocities and the temperature.
    scales = {name: UNMEASURED for name, values in read(analysis).items() if values.ndim}
    scales["temp"] = np.sqrt(3 * int(grid.maskT.sum()))  # so the Euclidean norm is its rms
    for now in range(1, cycles + 1):
        starts = sorted(folder.glob(f"start_{now - 1}/member_*.nc"))
        forecasts = [folder / f"forecast_{now}/{start.stem}.h5" for start in starts]
        control = folder / f"forecast_{now}/control.h5"
        for source, target in zip([analysis, *starts], [control, *forecasts], strict=True):
            run_veros(source, target, days)
        analysis = control  # there are no observations
        xbred_cycle(
            *("--analysis", analysis, "--control", control, "--forecasts", *forecasts),
            *("--variables", *scales, "--scale", *(f"{k}={v}" for k, v in scales.items())),
            *("--grid", grid_file, "--mask", "temp=maskT", "--mask", "u=maskU"),
            *("--mask", "v=maskV", "--out", folder / f"start_{now}"),
        )


def unperturbed_member_repeats_control(folder, cycle, days):
    """Put the analysis's values back into a member file, and compare the forecasts' bits."""
    copy = shutil.copy(folder / f"start_{cycle - 1}/member_000.nc", folder / "unperturbed.nc")
    with h5py.File(copy, "r+") as file:
        for name, values in read(folder / f"forecast_{cycle - 1}/control.h5").items():
            if values.ndim:
                file["core"][name][...] = values
    run_veros(copy, folder / "unperturbed.h5", days)
    result, control = read(folder / "unperturbed.h5"), read(folder / f"forecast_{cycle}/control.h5")
    return all(result[name].tobytes() == control[name].tobytes() for name in control)


def differences(folder, cycle):
    """The temperature of each forecast minus the control's, and the present time level."""
    grid = xr.load_dataset(folder / "grid.nc")
    control = read(folder / f"forecast_{cycle}/control.h5")
    paths = sorted(folder.glob(f"forecast_{cycle}/member_*.h5"))
    values = [read(path)["temp"] - control["temp"] for path in paths]
    temp = xr.DataArray(values, dims=("member", *grid.cold.dims), coords=grid.coords, name="temp")
    return temp.where(grid.maskT == 1), int(control["tau"])


def draw(folder, cycles, days):
    numbers, growth, dimension = range(1, cycles + 1), [], []
    for cycle in numbers:
        temp, present = differences(folder, cycle)
        size = temp.bred.norm(xbred.Norm("rms"))
        growth.append(size.values / DELTA)
        dimension.append(float(temp.bred.dimension()))
        print(f"cycle {cycle:2}: growth {growth[-1].round(3)}, dimension {dimension[-1]:.2f}")
    vectors = (temp * DELTA / size).isel(x=INSIDE[0], y=INSIDE[1], level=present)
    columns = 1000 * np.sqrt((vectors**2).mean("z"))

    figure = plt.figure(figsize=(9, 6.2), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[3, 2])
    maps = top.subplots(1, columns.sizes["member"], sharey=True, squeeze=False)[0]
    for member, (axes, column) in enumerate(zip(maps, columns, strict=True)):
        mesh = axes.pcolormesh(column.x, column.y, column.T, vmin=0, vmax=columns.max().item())
        axes.set(title=f"member {member}", xlabel="longitude", facecolor="0.7")
    maps[0].set_ylabel("latitude")
    top.colorbar(mesh, ax=maps, label="temperature, rms over the levels (mK)")
    top.suptitle(f"Bred vectors of Veros's acc_basic after {cycles} cycles")
    left, right = bottom.subplots(1, 2)
    left.plot(numbers, growth, ".-", label=[f"member {n}" for n in range(len(maps))])
    left.axhline(1, color="0.5", linewidth=0.8)
    left.set(xlabel="cycle", ylabel=f"growth factor in {days} days")
    left.legend(frameon=False)
    right.plot(numbers, dimension, "k.-")
    right.set(xlabel="cycle", ylabel="ensemble dimension", ylim=(0.9, len(maps) + 0.1))
    figure.savefig(folder / "veros.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a new folder for all files")
    parser.add_argument("--spin-up", type=int, default=1095, help="days (default: %(default)s)")
    parser.add_argument("--cycles", type=int, default=12, help="default: %(default)s")
    parser.add_argument("--days", type=int, default=30, help="of a cycle (default: %(default)s)")
    parser.add_argument("--members", type=int, default=3, help="default: %(default)s")
    options = parser.parse_args()
    if options.folder.exists():
        parser.error(f"{options.folder} exists; name a new folder.")
    breed(options.folder, options.spin_up, options.cycles, options.days, options.members)
    if not unperturbed_member_repeats_control(options.folder, options.cycles, options.days):
        sys.exit("An unperturbed member does not repeat the control.")
    print("An unperturbed member repeats the control bit for bit.")
    draw(options.folder, options.cycles, options.days)


if __name__ == "__main__":
    main()
