"""Reruns every simulation study and writes docs/studies.md: python benchmarks/studies

Finished runs are kept in benchmarks/runs, so the command resumes where it stopped. Delete that folder to start afresh.
"""

import argparse
from pathlib import Path

import extensions
import papers
import runner
import tables
import unfinished


def documented_runs(study, design):
    if study is extensions.learned:
        return 100 if design["design"] == "linear" else 200
    return 1_000 if study is extensions.weak_instrument else 500


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="runs of each design, in place of the documented numbers")
    parser.add_argument("--processes", type=int, help="one for each core by default")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[2] / "docs" / "studies.md")
    arguments = parser.parse_args()
    runs = (lambda study, design: arguments.runs) if arguments.runs else documented_runs
    runner.run(papers.STUDIES | unfinished.STUDIES | extensions.STUDIES, runs, arguments.processes)
    arguments.output.write_text(tables.page())
