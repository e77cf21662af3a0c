"""A picture of the posterior of A."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Inexact, Shaped

from bssjax._posterior.draws import ModelDraws
from bssjax.plot._arguments import MOST_TICKS, PLAIN, as_matrix, names_for, panels, parts

_LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95


def mixing_columns(
    draws: ModelDraws,
    mixing: Inexact[ArrayLike, "m n"] | None = None,
    *,
    channels: Sequence[str] | None = None,
    axes: Any = None,
) -> Shaped[np.ndarray, " n"]:
    """Draw each column of A in a panel: the median of the `draws`, and 50 % and 90 % intervals.

    Crosses mark another `mixing` (m, n), such as the mode. Up to 32 `channels` get bars, and more
    get bands. Complex entries show their real and imaginary parts.
    """
    if not isinstance(draws, ModelDraws) or np.ndim(draws.models.mixing) != 4:
        raise TypeError("mixing_columns takes the result of one call of sample_models")
    drawn = parts(np.asarray(draws.models.mixing))
    n_channels, n_sources = drawn[0].shape[2:]
    names, few = names_for(channels, n_channels, "channel"), n_channels <= MOST_TICKS
    marks = [] if mixing is None else parts(as_matrix(mixing, "mixing", n_channels, n_sources))
    axes = panels(axes, n_sources, 3.2, 2.8)
    for j, ax in enumerate(axes):
        for part, values in enumerate(drawn):
            ends = np.quantile(values[..., j], _LEVELS, (0, 1))
            at = np.arange(n_channels) + 0.25 * few * (part - (len(drawn) - 1) / 2)
            label = "median, 50 % and 90 %" if len(drawn) == 1 else ("real", "imaginary")[part]
            for low, high, width in ((ends[0], ends[4], 1.5), (ends[1], ends[3], 5)):
                if few:
                    ax.vlines(at, low, high, color=f"C{part}", linewidth=width)
                else:
                    ax.fill_between(at, low, high, color=f"C{part}", alpha=0.3, linewidth=0)
            ax.plot(at, ends[2], "_" if few else "-", color=f"C{part}", markersize=12, label=label)
            if part < len(marks):
                size, label = 6 if few else 2, "given" if part == len(marks) - 1 else "_"
                ax.plot(at, marks[part][:, j], "kx", markersize=size, label=label)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.set(title=f"source {j}", xlim=(-0.5, n_channels - 0.5))
        ticks = range(0, n_channels, 1 if few else n_channels // 5)
        if channels is None:
            ax.set(xticks=ticks[:: 1 + len(ticks) // 10], xlabel="channel")
        else:
            ax.set_xticks(ticks, [names[i] for i in ticks], rotation=90, **PLAIN)
    axes[0].set_ylabel("entry of A")
    axes[0].legend(fontsize="small")
    return axes
