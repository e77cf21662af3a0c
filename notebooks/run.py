"""Execute the notebooks with this interpreter, and fail on any error.

python notebooks/run.py [--save] [NAME...]
"""

import argparse
import base64
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent
# The figure of the cell with this tag is the README's picture.
PICTURE_TAG, PICTURE = "readme", HERE.parent / "docs" / "separation.png"
CELL_SECONDS = 900


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook,
            kernel_name="python3",
            timeout=CELL_SECONDS,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        )
        manager = client.create_kernel_manager()
        # With no installed kernels to find, "python3" is the running interpreter.
        manager.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
        if sys.platform != "win32":  # ipykernel warns of unencrypted TCP
            manager.transport, manager.ip = "ipc", str(Path(folder) / "kernel")
        client.execute()
    # Warnings name local paths, so they go to the terminal and not into the file.
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                sys.stderr.write(output.text)
                cell.outputs.remove(output)
    return notebook


def save(notebook: nbformat.NotebookNode, path: Path) -> None:
    nbformat.write(notebook, path)
    for cell in notebook.cells:
        if PICTURE_TAG in cell.metadata.get("tags", []):
            (figure,) = (out for out in cell.outputs if "image/png" in out.get("data", {}))
            PICTURE.write_bytes(base64.b64decode(figure.data["image/png"]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="part of a notebook's file name (default: all)"
    )
    parser.add_argument(
        "--save", action="store_true", help="write the outputs back, and docs/separation.png"
    )
    arguments = parser.parse_args()

    available = sorted(HERE.glob("*.ipynb"))
    chosen = set() if arguments.names else set(available)
    for name in arguments.names:
        matches = [path for path in available if Path(name).name in path.name]
        if not matches:
            parser.error(f"{name!r} is not among {', '.join(path.stem for path in available)}")
        chosen.update(matches)

    failed = False
    for path in sorted(chosen):
        began = time.perf_counter()
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} failed: {error}", file=sys.stderr)
            failed = True
            continue
        if arguments.save:
            save(notebook, path)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
