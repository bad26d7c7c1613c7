"""The code blocks of the README and the docs."""

import re

from support.runs import ROOT

PAGES = [
    ROOT / "README.md",
    *sorted(p for p in ROOT.glob("docs/**/*.md") if "_build" not in p.parts),
]
# These need a second terminal, another host, an engine, public data or many minutes.
_NOT_BY_ITSELF = re.compile(
    r"docker|dask|\bmake |pip |shared/|benchmarks/|activate"
    r"|fleetlqr (server|client|status|reproduce|mode|backup)|--renew"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), flags=re.M | re.S)


def shell_examples():
    """By page, the shell blocks that can run by themselves, as one script."""
    scripts = {
        page.name: "".join(b for b in blocks(page, "sh") if not _NOT_BY_ITSELF.search(b))
        for page in PAGES
    }
    return {name: script for name, script in scripts.items() if script}
