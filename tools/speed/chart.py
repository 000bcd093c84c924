"""Ratio against speed, as an SVG."""

import math
from pathlib import Path

from .streams import Rates

WIDTH, TOP, BOTTOM = 380, 40, 270
LEFT, RIGHT = 50, 360


def text(x: float, y: float, words: str, anchor: str = "middle", colour: str = "#333") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def panel(title: str, points: dict[str, tuple[float, float]]) -> list[str]:
    highest = math.ceil(max(ratio for _, ratio in points.values()) * 4 + 0.5) / 4

    def x(speed: float) -> float:
        return LEFT + (RIGHT - LEFT) * math.log(speed / 10) / math.log(1000)

    def y(ratio: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (ratio - 0.9) / (highest - 0.9)

    parts = [
        text((LEFT + RIGHT) / 2, BOTTOM + 38, f"{title}, MB/s"),
        text(LEFT, TOP - 16, "compression ratio"),
    ]
    for tick in (10, 100, 1000, 10_000):
        parts.append(f'<path d="M{x(tick):.0f} {TOP}V{BOTTOM}" stroke="#ddd"/>')
        parts.append(text(x(tick), BOTTOM + 18, f"{tick:,}"))
    for quarter in range(4, round(highest * 4) + 1):
        parts.append(f'<path d="M{LEFT} {y(quarter / 4):.0f}H{RIGHT}" stroke="#ddd"/>')
        parts.append(text(LEFT - 6, y(quarter / 4) + 4, f"{quarter / 4:.2f}", "end"))
    for name, (speed, ratio) in points.items():
        colour = "#777" if name in ("ext4", "btrfs") else "#0b63c5"
        parts.append(f'<circle cx="{x(speed):.0f}" cy="{y(ratio):.0f}" r="5" fill="{colour}"/>')
        parts.append(text(x(speed) + 9, y(ratio) + 4, name, "start", colour))
    return parts


def draw(path: Path, rates: dict[str, Rates]) -> None:
    writing = panel(
        "writing through fsync", {name: (it.large_writes, it.ratio) for name, it in rates.items()}
    )
    reading = panel("reading, cold", {name: (it.cold_read, it.ratio) for name, it in rates.items()})
    size = f'width="{2 * WIDTH + 20}" height="{BOTTOM + 50}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">',
        f'<rect {size} fill="white"/>',
        *writing,
        f'<g transform="translate({WIDTH} 0)">',
        *reading,
        "</g></svg>\n",
    ]
    path.write_text("\n".join(lines))
