"""Turns measured sizes into Markdown tables and an SVG chart."""

from collections.abc import Iterable
from html import escape
from itertools import product
from statistics import geometric_mean

PEERS = {
    "btrfs_zstd3": "btrfs",
    "zstd3": "zstd",
    "shuffle_gzip": "shuffle+gzip",
    "blosc2": "Blosc2",
    "pco": "pcodec",
    "xz6": "xz",
}
# These are not among those that "best" is the best of.
FURTHER = {"openzl": "OpenZL", "fpzip": "fpzip", "zpaq5": "zpaq"}
# Each effort, and the peer that it is held against.
EFFORTS = {"fast": "btrfs_zstd3", "default": "best", "max": "best"}
LABELS = PEERS | {"best": "best peer"} | FURTHER | {effort: effort for effort in EFFORTS}

# For each file, its length under "bytes" and its disk space under each peer and effort.
Sizes = dict[str, dict[str, int]]


def ratio(file: dict[str, int], column: str) -> float:
    best = min(file[peer] for peer in PEERS if peer in file)
    return file["bytes"] / (best if column == "best" else file[column])


def measured(files: Iterable[dict[str, int]], columns: Iterable[str]) -> list[str]:
    """Those of the columns that the files have."""
    file = next(iter(files))
    return [column for column in columns if column == "best" or column in file]


def groups(sizes: Sizes) -> dict[str, list[dict[str, int]]]:
    """All files, and then those of each top-level directory."""
    found: dict[str, list[dict[str, int]]] = {}
    for name, file in sizes.items():
        found.setdefault(name.partition("/")[0] if "/" in name else ".", []).append(file)
    named = {f"{group} ({len(files)})": files for group, files in found.items() if len(found) > 1}
    return {f"all files ({len(sizes)})": list(sizes.values())} | named


def mean(files: list[dict[str, int]], column: str) -> float:
    return geometric_mean(ratio(file, column) for file in files)


def table(heads: list[str], rows: Iterable[list[str]]) -> str:
    lines = [heads, ["---"] + ["--:"] * (len(heads) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tables(sizes: Sizes) -> str:
    """Each effort against its peer, then ratios by group, then ratios by file."""
    columns, summary = measured(sizes.values(), LABELS), []
    pairs = [*EFFORTS.items(), *product(["default", "max"], FURTHER)]
    for effort, peer in (pair for pair in pairs if pair[1] in columns):
        leads = {name: ratio(file, effort) / ratio(file, peer) for name, file in sizes.items()}
        worst = min(leads, key=leads.__getitem__)
        lead, losses = geometric_mean(leads.values()), sum(lead < 1 for lead in leads.values())
        worst_cell = f"{leads[worst]:.3f}x ({worst})"
        summary.append([effort, LABELS[peer], f"{lead:.2f}x", worst_cell, str(losses)])

    def cell(file: dict[str, int], column: str) -> str:
        rival = "max" if column in FURTHER else EFFORTS.get(column, "")
        if rival not in columns:
            return f"{ratio(file, column):.2f}"
        ours, theirs = (rival, column) if column in FURTHER else (column, rival)
        lost = ratio(file, ours) < ratio(file, theirs)
        return f"{ratio(file, column):.2f}" + ("†" if lost else "")

    by_group = (
        [group, *(f"{mean(files, column):.2f}" for column in columns)]
        for group, files in groups(sizes).items()
    )
    by_file = ([name, *(cell(file, column) for column in columns)] for name, file in sizes.items())
    labels = [LABELS[column] for column in columns]
    return "\n\n".join(
        [
            table(["effort", "against", "mean", "worst file", "files lost"], summary),
            table(["ratio, geometric mean", *labels], by_group),
            table(["ratio († marks a loss)", *labels], by_file),
        ]
    )


def panel(title: str, files: list[dict[str, int]]) -> list[str]:
    """A bar for each peer and effort, from zero to the largest ratio."""
    columns = [*sorted(measured(files, PEERS), key=lambda peer: mean(files, peer)), *EFFORTS]
    scale = 190 / max(mean(files, column) for column in columns)
    shapes = [f'<text x="10" y="18" font-weight="bold">{escape(title)}</text>']
    for row, column in enumerate(columns):
        ours, value, top = column in EFFORTS, mean(files, column), 28 + 19 * row
        label, colour = (f"floatfs {column}", "#1f6feb") if ours else (PEERS[column], "#afb8c1")
        shapes += [
            f'<text x="104" y="{top + 12}" text-anchor="end">{label}</text>',
            f'<rect x="110" y="{top}" width="{value * scale:.1f}" height="15" fill="{colour}"/>',
            f'<text x="{114 + value * scale:.1f}" y="{top + 12}">{value:.2f}</text>',
        ]
    return shapes


def chart(sizes: Sizes) -> str:
    """A panel for each group, three across."""
    panels = groups(sizes)
    width, height = 350 * min(len(panels), 3), 34 + 210 * -(-len(panels) // 3)
    size = f'viewBox="0 0 {width} {height}" width="{width}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        '<text x="10" y="22" font-size="15">Size ÷ disk space, geometric mean</text>',
    ]
    for index, (title, files) in enumerate(panels.items()):
        corner = f"{350 * (index % 3)},{30 + 210 * (index // 3)}"
        lines += [f'<g transform="translate({corner})">', *panel(title, files), "</g>"]
    return "\n".join([*lines, "</svg>", ""])
