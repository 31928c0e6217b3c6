"""For MkDocs: fills the reference with every public name."""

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
    }
    for name, module in torchthresh._HOMES.items():
        top = module.partition(".")[0]
        sections.setdefault(titles.get(top, top.capitalize()), []).append(f"::: torchthresh.{name}")
    sections["Figures"] = [f"::: torchthresh.plot.{name}" for name in torchthresh.plot.__all__]
    return markdown + "".join(f"\n## {title}\n\n" + "\n\n".join(names) + "\n" for title, names in sections.items())
