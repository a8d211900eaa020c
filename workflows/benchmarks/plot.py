"""Draw what ``--json`` wrote: python -m workflows.benchmarks.plot FIGURES.json PICTURE.png"""

import json
import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

OURS, THEIRS = "#1f6fb4", "#b0b0b0"


def draw(results: dict[str, Any], picture: Path) -> None:
    cases = [case for name, case in results.items() if name != "small" and len(case["entries"]) > 1]
    heights = [len(case["entries"]) + 0.6 for case in cases]
    figure = Figure(figsize=(8, 0.27 * sum(heights) + 0.2 * len(cases)), layout="constrained")
    for axes, case in zip(
        figure.subplots(len(cases), height_ratios=heights, squeeze=False)[:, 0], cases, strict=True
    ):
        names, seconds = zip(
            *((row["name"], row["seconds"]) for row in case["entries"]), strict=True
        )
        bars = axes.barh(names, seconds, color=[OURS] + [THEIRS] * (len(names) - 1))
        labels = [
            f"{t:.1f} s" + f"  ({t / seconds[0]:.1f}×)" * bool(i) for i, t in enumerate(seconds)
        ]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
        axes.set_title(
            "{}: {:,} × {:,}".format(case["title"], *case["shape"]),
            loc="left",
            fontsize=9,
            weight="bold",
        )
        axes.set(xlim=(0, 1.25 * max(seconds)), xticks=[], frame_on=False)
        axes.tick_params(labelsize=8, length=0)
        axes.invert_yaxis()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    draw(json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2]))
