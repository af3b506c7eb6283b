"""Draw the tutorials' pictures by running their own examples."""

import contextlib
import re
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def main() -> None:
    (DOCS / "images").mkdir(exist_ok=True)
    for page in ("terrain-tutorial", "sensor-tutorial"):
        text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
        names = {}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
        names["figure"].savefig(DOCS / "images" / f"{page}.png", dpi=70, bbox_inches="tight")


if __name__ == "__main__":
    main()
