"""Run every notebook and store its outputs."""

from pathlib import Path

import nbformat
from joblib import Parallel, delayed
from nbclient import NotebookClient


def run(path: Path) -> str:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    for cell in notebook.cells:
        # Progress bars and other libraries' warnings carry paths of the machine that ran them.
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
    return f"ran {path.name}"


if __name__ == "__main__":
    paths = sorted(Path(__file__).parent.glob("*.ipynb"))
    print(*Parallel(2)(delayed(run)(path) for path in paths), sep="\n")
