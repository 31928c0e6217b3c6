"""Run the manual's commands on the simulated example, and put their output and their pictures in it: `make pictures`.

A command's output is shown only where some is shown already. If that ends in "...", it stays cut to as many lines.
"""

import contextlib
import io
import re
import shlex
import tempfile
from pathlib import Path

from PIL import Image

from torchthresh.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMAND = re.compile(r"^\$ torchthresh (.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)
WIDEST, COLOURS = 1100, 64


def printed_by(line: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main(shlex.split(line))
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"torchthresh {line} failed") from None
    return printed.getvalue()


def with_output(command: re.Match[str]) -> str:
    lines, shown = printed_by(command[1]).splitlines(), command[2].splitlines()
    if shown[-1:] == ["..."]:
        lines = [*lines[: len(shown) - 1], "..."]
    return "\n".join([f"$ torchthresh {command[1]}", *(lines if shown else ()), ""])


def keep_picture(name: str) -> None:
    picture = Image.open(name).convert("RGB")
    picture.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    small = picture.quantize(COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    small.save(ROOT / "docs/images" / name, optimize=True)


if __name__ == "__main__":
    (ROOT / "docs/images").mkdir(exist_ok=True)
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = COMMAND.sub(with_output, page.read_text("utf-8"))
            page.write_text(text, "utf-8")
            for name in re.findall(r"images/([\w.]+)\)", text):
                keep_picture(name)
