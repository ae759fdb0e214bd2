"""Run benchmarks, and print their tables as Markdown. Linux only: solvers are forked, and memory is read from /proc."""

import argparse
import warnings
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

import gcg_gpu

#: part -> the module that has a function of that name
PARTS = {
    "lasso": "suites",
    "box": "suites",
    "others": "suites",
    "path": "suites",
    "fields": "fields",
    "more_fields": "fields",
    "batches": "many_sides",
    "sequence": "many_sides",
    "backward": "many_sides",
    "likelihoods": "likelihoods",
    "logistic_path": "likelihoods",
    "cv": "everyday",
    "float32": "everyday",
    "threads": "scaling",
    "overhead": "scaling",
    "memory": "scaling",
    "growth": "scaling",
    "huge": "scaling",
    "reading": "scaling",
    "csv": "reading",
    "table1": "paper_tables",
    "table2": "paper_tables",
    "disk": "out_of_core",
    "dask": "out_of_core",
    "statuses": "statuses",
    "likelihood_statuses": "likelihood_statuses",
}


def draw(ratios: dict[str, dict[str, float]], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * len(ratios), 6), layout="constrained")
    for axes, (part, values) in zip(figure.subplots(1, len(ratios), squeeze=False)[0], ratios.items(), strict=True):
        colours = ["tab:blue" if value >= 1 else "tab:red" for value in values.values()]
        axes.barh(list(values), [value - 1 for value in values.values()], left=1, color=colours)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xscale="log", xlim=(0.1, 100), title=part, xlabel="fastest peer's time / ours")
        axes.set_xticks([0.1, 0.3, 1, 3, 10, 30], ["0.1", "0.3", "1", "3", "10", "30"])
        axes.invert_yaxis()
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: lasso box)")
    parser.add_argument("--data", type=Path, help="the folder of real problems; without it they are left out")
    parser.add_argument("--only", nargs="+", metavar="PROBLEM")
    parser.add_argument("--device", default="cpu", help="where our solver runs, such as cuda")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for one solve of Table 2")
    parser.add_argument("--count", type=int, default=100_000, help="problems for the part `statuses`")
    parser.add_argument("--plot", type=Path, help="draw the ratios to this file")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.simplefilter("error", gcg_gpu.ConvergenceWarning)
    ratios = {}
    for part in arguments.parts or ["lasso", "box"]:
        function = getattr(import_module(PARTS[part]), part)
        print(f"\n## {part}\n", flush=True)
        with threadpool_limits(arguments.threads):
            if found := function(arguments):
                ratios[part] = found
    if arguments.plot:
        draw(ratios, arguments.plot)


if __name__ == "__main__":
    main()
