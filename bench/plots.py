"""The larger tables of the benchmarks as figures, with each number on a colour that shows its size."""

import re
from pathlib import Path

import numpy as np

NOISES = ("Gaussian noise", "heavy-tailed noise", "leukaemia noise")
# By the start of a table's title: the figure's name, how many columns name a row, and the numbers in a cell.
FIGURES = {
    "Squared error of each": ("directions", 1, ("first direction", "second direction")),
    "Held-out variance in the span": ("held_out", 1, ()),
    "Coverage at 95 %, with equal": ("coverage", 3, ()),
    "Coverage at 95 % with gaps": ("gaps", 3, ()),
    "True nulls rejected at 5 %, with 20": ("asymptotic", 3, ()),
    "Percent error of the factors": ("factors", 1, ("as published", "pooled")),
    "Percent that warn: pure": ("no_signal", 1, ("pure noise", "with a spike")),
    "Percent covered (and warned of) at 95 %, by": (
        "later",
        1,
        ("1: covered", "1: warned", "2: covered", "2: warned"),
    ),
    "Percent covered (and warned of)": ("kurtosis", 1, ("covered", "warned")),
    "Percent of true nulls rejected": ("level", 1, NOISES),
    "Percent of runs with any false": ("findings", 1, NOISES),
    "Power in percent": ("power", 2, ()),
    "Spread of new over training": ("calibration", 1, ("before", "after")),
    "Held-out nats": ("likelihood", 1, ()),
    "Sound new samples": ("flags", 1, ()),
    "Right counts of spikes": ("counts", 1, ()),
    "Adjusted Rand index, on 80": ("clusters", 1, ()),
    "Feature tests, in per cent": ("expression", 2, ()),
}
_NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def draw(title: str, header: list[str], rows: list[list[str]], folder: Path) -> None:
    """Nothing, for a table that the manual does not show as a figure."""
    from matplotlib.figure import Figure

    for name, n_labels, parts in [figure for start, figure in FIGURES.items() if title.startswith(start)][:1]:
        numbers = [
            [[text.rstrip(",") for text in _NUMBER.findall(cell)] for cell in row[n_labels:]] for row in rows
        ]
        texts = np.array([[[*cell, "", "", ""][: len(parts) or 1] for cell in row] for row in numbers])
        values = np.where(texts == "", "nan", np.char.replace(texts, ",", "")).astype(float)
        labels = [
            ", ".join(
                f"{h} = {c}" if len(h) == 1 else c for h, c in zip(header, row[:n_labels], strict=False)
            )
            for row in rows
        ]
        width = 0.075 * max(map(len, labels)) + 0.55 * values[0].size + 0.6
        figure = Figure((max(width, 7), 0.26 * len(rows) + 1.9), layout="constrained")
        axes = figure.subplots(1, texts.shape[2], sharey=True, squeeze=False)[0]
        low, high = np.nanquantile(values, [0.08, 1])
        for index, ax in enumerate(axes):
            ax.imshow(
                values[..., index], cmap="Blues", vmin=low, vmax=low + 1.7 * (high - low), aspect="auto"
            )
            for (row, column), text in np.ndenumerate(texts[..., index]):
                ax.text(column, row, text, ha="center", va="center", fontsize=8)
            ax.set_xticks(
                range(values.shape[1]),
                [h.replace("`", "") for h in header[n_labels:]],
                rotation=35,
                ha="right",
            )
            ax.set_yticks(range(len(rows)), [label.replace("`", "") for label in labels])
            ax.set_title(parts[index] if parts else "", fontsize=10)
            ax.tick_params(length=0, labelsize=9)
            ax.spines[:].set_visible(False)
        figure.suptitle(title.partition(": ")[0] if parts else title, fontsize=11)
        figure.savefig(folder / f"{name}.png", dpi=90)
