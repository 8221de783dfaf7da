"""Runs the code of after-the-fit.md, and saves its plots under the names that the page shows."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).with_name("after-the-fit.md")

if __name__ == "__main__":
    plt.switch_backend("Agg")
    plt.rcParams.update({"figure.figsize": (6, 3), "figure.constrained_layout.use": True})
    text = PAGE.read_text("utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), {})
    for number, path in zip(plt.get_fignums(), re.findall(r"\((figures/\S+\.png)\)", text), strict=True):
        plt.figure(number).savefig(PAGE.parent / path, dpi=100)
