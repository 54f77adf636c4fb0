"""The plot of error against time, with a panel for each basket."""

import matplotlib.pyplot as plt

STYLES = {"QuantLib": "C0s--", "MixedPDE": "C2o-", "FullPDE": "C1o-", "FullMonteCarlo": "C4o-"}
TITLES = {
    "race-european": "Heston, eight puts",
    "race-barrier": "Heston, eight down-and-out calls",
    "race-bermudan": "Heston, eight Bermudan puts",
    "race-factors": "Four factors with leverage, eight barriers",
}


def save(panels, path):
    """``panels`` gives each basket its curves of (seconds, error) by label, and its tolerance."""
    figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
    lines = {}
    for (name, (curves, tolerance)), ax in zip(panels.items(), axes.flat, strict=False):
        for label, points in curves.items():
            (lines[label],) = ax.loglog(*zip(*points, strict=True), STYLES[label], markersize=4)
        lines["The tolerance raced at"] = ax.axhline(tolerance, color="grey", linewidth=0.5)
        ax.set(title=TITLES.get(name, name), xlabel="mean seconds", ylabel="worst error in price")
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes[-1, -1].axis("off")
    axes[-1, -1].legend(lines.values(), lines, loc="center")
    figure.savefig(path, dpi=100)
