"""Draw the README's picture: scattered heights with a gap, and the default surface through them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from matplotlib.colors import LightSource

import dsplines


def main() -> None:
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:230].astype(float)
    row, column = np.indices(heights.shape).reshape(2, -1)
    chosen = np.random.default_rng(0).random(row.size) < 0.2
    chosen &= np.hypot(row - 120, column - 280) > 18
    # The model's nodes are 75 m apart from west to east, and 93 m from north to south.
    x, y, z = 75.0 * column[chosen], -93.0 * row[chosen], heights.ravel()[chosen]
    surface = dsplines.fit((x, y, z))
    grid = surface.grid(spacing=40).z.to_numpy()

    figure, axes = plt.subplots(1, 2, figsize=(11, 4.1), layout="constrained")
    axes[0].scatter(x, y, c=z, s=2, linewidths=0, cmap="gist_earth", vmin=0)
    shaded = LightSource().shade(grid, plt.cm.gist_earth, blend_mode="soft", vmin=0, dx=40, dy=40)
    axes[1].imshow(shaded, extent=surface.region)
    for ax, title in zip(axes, (f"{len(z):,} points", "dsplines.fit(points)"), strict=True):
        ax.set(title=title, aspect=1, xlim=surface.region[:2], ylim=surface.region[2:])
        ax.set_axis_off()
    figure.savefig(
        Path(__file__).parents[2] / "docs/images/overview.png", dpi=75, bbox_inches="tight"
    )


if __name__ == "__main__":
    main()
