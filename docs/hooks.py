"""For MkDocs: fills the reference with every public name."""

import re
from pathlib import Path

import torchthresh


def on_page_markdown(markdown: str, **_: object) -> str:
    if "<!-- every public name -->" not in markdown:
        return markdown
    sections: dict[str, list[str]] = {}
    titles = {
        "io": "Files",
        "tree": "Trees",
        "messages": "Warnings",
        "pruning": "Methods",
        "ancestral": "Distributions",
        "api": "Inference",
        "models": "Inference",
    }
    # A class shows only the members that api.md lists. The others are internal.
    in_code = " ".join(re.findall(r"`([^`]*)`", Path(__file__).with_name("api.md").read_text("utf-8")))
    listed = "|".join(sorted(set(re.findall(r"[a-z]\w*", in_code))))
    options = f"\n    options:\n      filters: ['^({listed})$']"
    for name, module in torchthresh._HOMES.items():
        top = module.partition(".")[0]
        sections.setdefault(titles.get(top, top.capitalize()), []).append(f"::: torchthresh.{name}{options}")
    sections["Figures"] = [f"::: torchthresh.plot.{name}" for name in torchthresh.plot.__all__]
    return markdown + "".join(f"\n## {title}\n\n" + "\n\n".join(names) + "\n" for title, names in sections.items())
