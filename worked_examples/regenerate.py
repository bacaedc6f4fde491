"""Runs the worked examples, and rewrites README.md, classics.md and figures/ from what they print and draw.

python worked_examples/regenerate.py
"""

import ast
import contextlib
import io
import runpy
from pathlib import Path

HERE = Path(__file__).parent.resolve()
EXAMPLES = [
    *["maintenance", "mg122", "md122_transients", "job", "job_distribution", "client_server", "isdn"],
    *["transmission", "rejuvenation", "project", "csma", "dd1k", "md2k", "fluid_sources"],
]
HEADING = """# Worked examples

Each is a short script to copy and change. It prints the published value beside the computed one, or an independent
one where the paper has none. [tour.ipynb](tour.ipynb) is a notebook, and [classics.md](classics.md) sets textbook
formulas beside symspn's. This page and its figures are made by

```sh
python worked_examples/regenerate.py
```
"""


def section(name, figures):
    script = HERE / f"{name}.py"
    with contextlib.chdir(figures), contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(script)
    picture = f"\n![{name}](figures/{name}.png)\n" if (figures / f"{name}.png").exists() else ""
    about = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8")))
    return f"\n## [{name}.py]({name}.py)\n\n{about}\n\n```text\n{printed.getvalue()}```\n{picture}"


def regenerate(folder, names):
    (folder / "figures").mkdir(exist_ok=True)
    text = HEADING + "".join(section(name, folder / "figures") for name in names)
    (folder / "README.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    regenerate(HERE, EXAMPLES)
    (HERE / "classics.md").write_text(runpy.run_path(HERE / "classics.py")["page"](), encoding="utf-8")
