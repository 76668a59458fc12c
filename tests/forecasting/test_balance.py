"""`balance`, mostly in linear rotating shallow water, whose waves are known in closed form."""

import re
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm
from scipy.signal.windows import chebwin

import xbred
from tests.product.verbs import MODEL
from tests.samples import assert_close, globe
from xbred._forecasting.digital_filter import dolph_chebyshev

# Time is in hours. Gravity and the depth are 1, so the squared frequencies are F**2 + k**2.
F, X = 0.4, np.arange(16) * 2 * np.pi / 16
WAVENUMBERS = np.fft.rfftfreq(16, 1 / 16)
REST = xr.Dataset({name: ("x", np.zeros(16)) for name in "uvh"}, {"x": X})
GEOSTROPHIC = REST.assign(h=("x", np.cos(X)), v=("x", -np.sin(X) / F))
CONTROL = 3 * GEOSTROPHIC + 1
DATE = np.datetime64("2001-02-03", "ns")
HOUR = np.timedelta64(1, "h")


def shallow_water(states, start, duration):
    """Solve u' = F v - h_x, v' = -F u and h' = -u_x exactly, for each wavenumber."""
    hours = duration if isinstance(duration, float) else np.timedelta64(duration) / HOUR
    rates = np.array([[[0, F, -1j * k], [-F, 0, 0], [-1j * k, 0, 0]] for k in WAVENUMBERS])
    modes = np.fft.rfft([states[name].values for name in "uvh"])
    later = np.fft.irfft(np.einsum("kij,jmk->imk", expm(hours * rates), modes))
    return states.assign({n: states[n].copy(data=v) for n, v in zip("uvh", later, strict=True)})


def gravity_wave(k, hours=0.0):
    frequency = np.hypot(F, k)
    phase = k * X - frequency * hours
    fields = {"h": np.cos(phase), "u": frequency / k * np.cos(phase), "v": F / k * np.sin(phase)}
    return REST.assign({name: ("x", values) for name, values in fields.items()})


def response(frequency, span, intervals):
    x0, ripple = np.cosh(np.arccosh(10**1.5) / intervals), 10**-1.5
    argument = x0 * np.cos(frequency * span / intervals / 2)
    return ripple * np.polynomial.Chebyshev.basis(intervals)(argument)


def size(vector):
    return np.sqrt((vector.to_dataarray() ** 2).sum(["variable", "x"]))


def water(dt=None):
    return xbred.models.from_step(shallow_water, dt=dt)


@pytest.mark.filterwarnings("ignore:This window is not suitable")
@pytest.mark.parametrize("intervals", [2, 3, 12, 35, 2000])
def test_the_window_is_scipys(intervals):
    window = chebwin(intervals + 1, 30)
    np.testing.assert_allclose(dolph_chebyshev(intervals), window / window.sum(), atol=1e-10)


@pytest.mark.parametrize(
    ("dt", "every", "intervals"), [(0.5, None, 12), (0.4, None, 15), (0.25, 1, 6), (None, None, 36)]
)
def test_geostrophy_stays_and_waves_follow_the_response(dt, every, intervals):
    wavenumbers = [1, 2, 3, 5, 7]
    vectors = xr.concat([GEOSTROPHIC + gravity_wave(k) for k in wavenumbers], "member")
    # What is left of a wave has the phase of the middle of the span.
    left = [response(np.hypot(F, k), 6, intervals) * gravity_wave(k, 3) for k in wavenumbers]
    expected = GEOSTROPHIC + xr.concat(left, "member")
    balanced = vectors.bred.balance(CONTROL, water(dt), 6, every=every)
    assert_close(balanced, expected * size(vectors) / size(expected), 1e-10)


def test_by_default_no_fast_wave_passes_but_one_at_the_period_of_every_does():
    period = 2 * np.pi / np.hypot(F, 7)
    vector, model = GEOSTROPHIC + gravity_wave(7), water(period / 4)

    def wave_share(**options):
        balanced = vector.bred.balance(CONTROL, model, 4 * period, **options)
        return float(balanced.u.std() / vector.u.std() * size(GEOSTROPHIC) / size(vector))

    assert wave_share() <= 10**-1.5
    assert wave_share(every=period) > 0.5


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_give_what_numbers_give(calendar):
    vector = GEOSTROPHIC + gravity_wave(2)
    date = xr.date_range("2001-02-03", periods=1, calendar=calendar).values[0]
    dated = vector.bred.balance(CONTROL.assign_coords(time=date), water("1h"), "6h")
    assert_close(dated, vector.bred.balance(CONTROL, water(1), 6))
    assert "time" not in dated.coords


def test_each_vector_runs_from_its_own_time_and_control():
    def step(states, start, duration):
        return states + duration * np.sin(states + start)

    rng = np.random.default_rng(0)
    labels = {"delta": [0.1, 1.0], "time": [5.0, 2.0], "member": [7, 3, 4]}
    vectors = xr.DataArray(rng.normal(size=(2, 2, 3, 4)), labels, [*labels, "x"], name="q")
    control = xr.DataArray(rng.normal(size=(6, 4)), {"time": np.arange(6.0)}, ["time", "x"])
    balanced = vectors.bred.balance(control, xbred.models.from_step(step, dt=0.25), 1)
    for time in labels["time"]:
        start, base, total = vectors.sel(time=time).values, control.sel(time=time).values, 0
        perturbed = base + start
        for number, weight in enumerate(dolph_chebyshev(4)):
            total = total + weight * (perturbed - base)
            perturbed, base = (step(x, time + number / 4, 0.25) for x in (perturbed, base))
        factor = np.linalg.norm(start, axis=-1) / np.linalg.norm(total, axis=-1)
        np.testing.assert_allclose(balanced.sel(time=time), total * factor[..., None])
    xr.testing.assert_identical(balanced.coords.to_dataset(), vectors.coords.to_dataset())


def test_members_may_have_controls_of_their_own():
    vectors, controls = (globe(seed, step=45, member=3) for seed in (0, 1))
    balanced = vectors.bred.balance(controls.isel(member=[2, 0, 1]), MODEL, 2, every=1)
    alone = vectors.sel(member=1).bred.balance(controls.sel(member=1), MODEL, 2, every=1)
    assert_close(balanced.sel(member=1), alone)


def test_members_may_have_times_of_their_own():
    model = xbred.models.from_step(lambda states, start, _: states + np.sin(states + start), dt=1)
    vectors = globe(step=45, member=2).assign_coords(time=("member", [2.0, 1.0]))
    control = globe(1, step=45, time=3)
    alone = vectors.sel(member=1).bred.balance(control, model, 2)
    assert_close(vectors.bred.balance(control, model, 2).sel(member=1), alone)


@pytest.mark.parametrize("times", [{"time": [2.0, 2.0]}, {"init": [0.0, 1.0], "lead": [2.0, 1.0]}])
@pytest.mark.parametrize("is_trajectory", [False, True])
def test_members_that_each_state_the_same_time_run_from_it(times, is_trajectory):
    model = xbred.models.from_step(lambda states, start, _: states + np.sin(states + start), dt=1)
    vectors, run = globe(step=45, member=2), globe(1, step=45, time=3)
    labelled = vectors.assign_coords({name: ("member", values) for name, values in times.items()})
    balanced = labelled.bred.balance(run if is_trajectory else run.sel(time=2, drop=True), model, 2)
    expected = vectors.assign_coords(time=2.0).bred.balance(run, model, 2)
    np.testing.assert_allclose(balanced.u, expected.u)


def test_times_along_two_dimensions_are_refused():
    vectors = globe(step=45, member=2).expand_dims(init=[0.0, 1.0])
    with pytest.raises(ValueError, match="vary along 'init', 'member'"):
        vectors.assign_coords(lead=("member", [1.0, 2.0])).bred.balance(globe(step=45), MODEL, 2)


def test_sizes_attributes_land_and_precision_stay():
    vectors = globe(step=45, land=True, member=2).astype(np.float32).assign_attrs(title="mine")
    norm = xbred.Norm("rms", weights="area", region={"lat": (0, 90)})
    balanced = vectors.bred.balance(globe(1, step=45), MODEL, 2, every=1, norm=norm)
    assert_close(balanced.bred.norm(norm), vectors.bred.norm(norm), 1e-6)
    assert (balanced.u.dtype, balanced.u.attrs) == (np.float32, vectors.u.attrs)
    assert (balanced.title, balanced.balance_span) == ("mine", 2)
    assert balanced.u.isnull().equals(vectors.u.isnull())


def test_the_model_gets_the_controls_units_and_further_variables():
    def step(states, start, duration):
        assert states.p.units == "hPa"
        return states.assign(p=states.p + duration * np.sin(states.p) * states.soil.sum("depth"))

    def pressure(values, units):
        return xr.Dataset({"p": ("x", values, {"units": units})})

    control = pressure([1000.0, 990.0], "hPa").assign(soil=("depth", [0.1, 0.2]))
    in_pa, in_hpa = (
        vector.bred.balance(control, xbred.models.from_step(step, dt=1), 2)
        for vector in (pressure([100.0, 50.0], "Pa"), pressure([1.0, 0.5], "hPa"))
    )
    assert_close(in_pa, 100 * in_hpa)
    assert list(in_pa) == ["p"]


@pytest.mark.parametrize(
    "reorder",
    [
        lambda vector: vector.transpose("lon", "lat"),
        lambda vector: vector.isel(lat=[1, 0]),
        lambda vector: vector.assign_coords(lon=(vector.lon + 180) % 360 - 180).sortby("lon"),
        lambda vector: vector[["b", "a"]],
    ],
)
def test_a_step_that_goes_by_position_gets_the_controls_order_and_attributes(reorder):
    def advance(values, rate):
        return values + rate * np.cumsum(values, axis=-1).cumsum(axis=-2).cumsum(axis=0) ** 2

    def step(states, start, duration):
        stacked = states.to_dataarray()
        later = advance(stacked.values, states.attrs.get("rate", 0))
        return stacked.copy(data=later).to_dataset("variable")

    def labelled(values):
        grid = {"lat": [0.0, 30.0], "lon": [0.0, 90.0, 270.0]}
        return xr.Dataset({"a": (list(grid), values[0]), "b": (list(grid), values[1])}, grid)

    start, base = np.random.default_rng(0).normal(size=(2, 2, 2, 3))
    control, model = labelled(base).assign_attrs(rate=0.01), xbred.models.from_step(step, dt=1)
    perturbed, total = base + start, 0
    for weight in dolph_chebyshev(2):
        total = total + weight * (perturbed - base)
        perturbed, base = advance(perturbed, 0.01), advance(base, 0.01)
    expected = reorder(labelled(total * np.linalg.norm(start) / np.linalg.norm(total)))
    xr.testing.assert_allclose(reorder(labelled(start)).bred.balance(control, model, 2), expected)


def test_a_built_in_model_and_lyapunov_vectors_in_another_order():
    model = xbred.models.Lorenz96()
    state = model.initial_state(rng=0)
    vectors = state.bred.random_vectors(0.1, 2, rng=0)
    others = vectors.drop_vars("member").rename(member="lyapunov_index").sortby(-vectors.sector)
    balanced = others.bred.balance(state, model, 0.1)
    expected = vectors.bred.balance(state, model, 0.1)
    np.testing.assert_allclose(balanced.X[:, ::-1], expected.X)


def test_a_zero_vector_stays_and_a_lost_one_is_refused():
    assert_close(REST.bred.balance(CONTROL, water(1), 2), REST)
    with pytest.raises(ValueError, match="lost in rounding"):
        (1e-12 * GEOSTROPHIC).bred.balance((REST + 300).astype(np.float32), water(1), 2)


def test_a_blow_up_names_the_member():
    model = xbred.models.from_step(lambda states, start, duration: states.where(states < 5))
    vectors = xr.DataArray([[1.0], [9.0]], {"member": [4, 2]}, ["member", "x"], name="q")
    with pytest.raises(xbred.BlowUpError, match="perturbed state at member 2 has"):
        vectors.bred.balance(xr.DataArray([0.0], dims="x"), model, 1)


@pytest.mark.parametrize(
    ("dt", "options"),
    [
        ("30min", {"span": "100min"}),
        ("30min", {"span": "30min"}),
        ("450s", {"span": "1s"}),
        ("30min", {"span": "3h", "every": "50min"}),
        (None, {"span": "3h", "every": "2h"}),
        (1 / 3, {"span": 1.1}),
        (0.5, {"span": 2.4, "every": 0.8}),
    ],
)
def test_the_remedy_for_a_bad_span_works(dt, options):
    control = CONTROL.assign_coords(time=DATE) if isinstance(options["span"], str) else CONTROL
    for mended in range(3):  # Both every and span may need their remedy.
        try:
            balanced = GEOSTROPHIC.bred.balance(control, water(dt), **options)
            break
        except ValueError as error:
            name, value = re.fullmatch(r"(\w+)=.* Use (.*)\.", str(error)).groups()
            options = options | {name: value.strip("'") if "'" in value else float(value)}
            assert mended < 2
    assert mended
    assert_close(balanced, GEOSTROPHIC)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"span": 0}, "span must be positive"),
        ({"span": -1}, "span"),
        ({"span": "6h"}, "plain number"),
        ({"span": [1, 2]}, "one duration"),
        ({"span": 1, "every": 0}, "every must be positive"),
    ],
)
def test_other_bad_spans_are_refused_before_a_lazy_run(options, message, no_compute):
    with no_compute(), pytest.raises((TypeError, ValueError), match=message):
        GEOSTROPHIC.chunk().bred.balance(CONTROL, water(), **options)


def test_memory_does_not_grow_with_the_samples():
    vector = xr.DataArray(np.ones(100_000), dims="x", name="q")
    model = xbred.models.from_step(lambda states, start, duration: states, dt=1)

    def peak(span):
        tracemalloc.start()
        vector.bred.balance(vector, model, span)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2)  # The first call loads the kernels.
    assert peak(30) < peak(3) + 2 * vector.nbytes
