"""Draw the pictures of ideas.md: python docs/make_ideas.py."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import xbred

FOLDER = Path(__file__).parent / "images" / "ideas"
ORANGE, BLUE, GREEN = "#D55E00", "#0072B2", "#009E73"
SMALL = 0.103  # This is the paper's delta, which is the size of its analysis error.
CYCLE = 0.005


def save(figure, name):
    """Write a figure with a palette, which makes the file a third as large."""
    figure.canvas.draw()
    picture = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(FOLDER / f"{name}.png", optimize=True)


def draw_ensemble():
    model = xbred.models.Lorenz96()
    state = model.initial_state(rng=0)
    members = state.bred.add_noise(0.1, members=20, rng=1).bred.integrate(model, 4, every=0.05)
    truth = state.bred.integrate(model, 4, every=0.05)
    figure, ax = plt.subplots(figsize=(7.4, 2.4))
    lines = ax.plot(members.time, members.X.isel(sector=0).transpose("time", ...), BLUE, lw=0.6)
    lines[0].set_label("20 members")
    ax.plot(truth.time, truth.X.isel(sector=0), "k", lw=2, label="truth")
    ax.set(xlabel="lead time", ylabel="one variable")
    figure.legend(loc="outside upper center", ncols=2)
    save(figure, "ensemble")


def draw_cycle():
    """Sketch three cycles. The curves come from no model."""
    figure, ax = plt.subplots(figsize=(7.4, 2.5))
    share = np.linspace(0, 1, 30)  # of a cycle

    def control(time):
        return 0.3 * np.sin(1.5 * time)

    for cycle, growth in enumerate([2.2, 2.8, 3.2]):
        time = cycle + share
        base = control(time)
        ax.plot(time, base, "k", lw=2)
        ax.plot(time, base + growth**share, ORANGE, lw=2)
        arrow = {"arrowstyle": "->", "shrinkA": 0, "shrinkB": 0}
        start, end = (cycle, base[0]), (cycle + 1, base[-1] + growth)
        ax.annotate("", (cycle, base[0] + 1), start, arrowprops=arrow | {"color": BLUE, "lw": 2})
        ax.annotate("", (cycle + 1, base[-1] + 1), end, arrowprops=arrow | {"color": "0.4"})
    ax.text(0.04, 0.55, "1. add a vector of size δ", color=BLUE)
    ax.text(0.04, 2.2, "2. run the model", color=ORANGE)
    ax.text(2.04, 2.7, "3. shrink the\ndifference to δ", color="0.3", va="center")
    ax.text(1.04, 0.6, "the next bred vector", color=BLUE)
    ax.text(2.5, 0.1, "control", ha="center")
    ax.set(xticks=range(4), yticks=[], xlabel="cycles", ylabel="state")
    save(figure, "cycle")


def draw_fast_parts(axes, vectors, colour):
    """One member in each panel, with its fast variables along the ring."""
    for member, ax in enumerate(axes):
        ax.plot(vectors.Y.isel(member=member).values.ravel(), colour, lw=0.9)
        ax.set(yticks=[], xticks=[], ylim=(-0.08, 0.08))
        ax.spines[["left", "bottom"]].set_visible(False)


def draw_collapse(run, vectors):
    figure, axes = plt.subplot_mosaic(
        [[f"start{member}", f"end{member}", "dimension"] for member in range(3)], figsize=(7.4, 2.6)
    )
    for name, index, title in (("start", 0, "after one cycle"), ("end", -1, "at the end")):
        panels = [axes[f"{name}{member}"] for member in range(3)]
        draw_fast_parts(panels, vectors.isel(time=index), ORANGE)
        panels[0].set_title(f"Three vectors {title}")
    axes["dimension"].plot(vectors.time - run.time[0], vectors.bred.dimension(), ORANGE)
    axes["dimension"].set(xlabel="time", ylim=(0, 10.5), title="Dimension of ten vectors")
    save(figure, "collapse")


def draw_schemes(model, vectors):
    controls = model.initial_state(rng=4, members=10).bred.integrate(model, 5, every=CYCLE)
    library = controls.bred.breed(model, delta=SMALL, rng=5)
    schemes = {
        "Bred vectors": (vectors, ORANGE),
        "SPBVs": (vectors.bred.spbv(sigma=5, rng=6), BLUE),
        "RDBVs": (vectors.bred.rdbv(library, rng=7), GREEN),
    }
    figure, axes = plt.subplots(3, 3, figsize=(7.4, 2.6))
    for panels, (name, (members, colour)) in zip(axes.T, schemes.items(), strict=True):
        draw_fast_parts(panels, members, colour)
        panels[0].set_title(f"{name}: dimension {float(members.bred.dimension()):.1f}")
    save(figure, "schemes")


def draw_sizes(model, run):
    deltas = [0.03, SMALL, 0.3, 0.6, 1, 2, 4]
    vectors = run.bred.breed(model, delta=deltas, members=10, at=np.arange(10, 20.5, 0.5), rng=1)
    spbv = vectors.sel(delta=SMALL).bred.spbv(sigma=[0.1, 0.2, 0.5, 1, 2, 5, 10], rng=2)
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.4, 2.4), sharey=True)
    left.semilogx(deltas, vectors.bred.dimension().mean("time"), "o-", color=ORANGE)
    left.set(xlabel="delta", ylabel="dimension of ten vectors", title="Bred vectors", ylim=(0, 10))
    right.semilogx(spbv.noise_sigma, spbv.bred.dimension().mean("time"), "o-", color=BLUE)
    right.set(xlabel="sigma", title=f"SPBVs at delta = {SMALL}")
    for ax in (left, right):
        ax.xaxis.set_major_formatter("{x:g}")
    save(figure, "sizes")


def main():
    FOLDER.mkdir(exist_ok=True)
    plt.switch_backend("agg")
    plt.rc("figure.constrained_layout", use=True)
    plt.rc("axes.spines", top=False, right=False)
    plt.rc("axes", titlesize=10)
    plt.rc("legend", frameon=False)
    draw_ensemble()
    draw_cycle()
    model = xbred.models.TwoScaleLorenz96()
    run = model.initial_state(rng=0).bred.integrate(model, duration=20, every=CYCLE)
    vectors = run.bred.breed(model, delta=SMALL, members=10, at=run.time[1:1000:10], rng=1)
    draw_collapse(run, vectors)
    draw_schemes(model, vectors.isel(time=-1))
    draw_sizes(model, run)


if __name__ == "__main__":
    main()
