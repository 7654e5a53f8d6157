"""Train the reference agents, compare everything on unseen drops, and write the leaderboard's tables.

Finished runs and chunks in --out are reused, so an interrupted call goes on where it stopped.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch

from boards import decisions, full_buffers, min_rates, rankings, rate_table, reinforce, traffic
from boards.workshop import Workshop

SECTIONS: dict[str, Callable[[Workshop], str]] = {
    one.__name__: one
    for one in (
        rankings.shannon,
        rankings.cqi,
        rankings.stale_csi,
        rankings.headline,
        rate_table.cqi_lead,
        rate_table.cqi_staircase,
        decisions.decision_times,
        reinforce.reinforce_gap,
        reinforce.reinforce_lead,
        reinforce.reinforce_settings,
        reinforce.reinforce_figure,
        full_buffers.paper_setting,
        full_buffers.recipes,
        full_buffers.flat_agents,
        full_buffers.unseen_settings,
        full_buffers.cluster_size,
        full_buffers.transfer,
        full_buffers.per_bs,
        traffic.traffic,
        traffic.range_of_loads,
        traffic.sleep,
        traffic.sleep_sizes,
        min_rates.starvation,
        min_rates.min_rates,
        min_rates.range_of_rates,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all: {', '.join(SECTIONS)}")
    parser.add_argument("--out", type=Path, default=Path("results/leaderboard"))
    parser.add_argument(
        "--page", type=Path, help="the leaderboard, whose tables to replace, as those of the pages beside it"
    )
    parser.add_argument("--munich", type=Path, default=Path("results/munich/munich.npz"))
    parser.add_argument("--jobs", type=int, default=1, help="local processes for the comparisons")
    parser.add_argument(
        "--quick", action="store_true", help="only check that it runs; the figures mean nothing"
    )
    arguments = parser.parse_args()
    for name in set(arguments.sections) - SECTIONS.keys():
        parser.error(f"there is no section {name}")

    torch.set_num_threads(1)
    page = None if arguments.quick else arguments.page
    figures = page.parent / "figures" if page else arguments.out
    shop = Workshop(arguments.out, arguments.quick, arguments.jobs, figures, arguments.munich)
    for name in arguments.sections or SECTIONS:
        text = SECTIONS[name](shop)
        print(f"{name}\n\n{text}\n", flush=True)
        for one in page.parent.glob("*.md") if page else ():
            replace_block(one, name, text)


def replace_block(page: Path, name: str, text: str) -> None:
    before, marker, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
    if marker:
        after = rest[rest.index("<!-- end -->") :]
        page.write_text(f"{before}{marker}\n{text}\n\n{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
