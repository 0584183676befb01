"""Reruns every simulation study and writes docs/studies.md: python benchmarks/studies

Finished runs are kept in benchmarks/runs, so the command resumes where it stopped. Delete that folder to start afresh.
"""

import argparse
from pathlib import Path

import extensions
import other_methods
import papers
import questions
import runner
import tables
import unfinished

STUDIES = papers.STUDIES | unfinished.STUDIES | other_methods.STUDIES | extensions.STUDIES | questions.STUDIES


def documented_runs(study, design):
    """Return the number of runs of a design that docs/studies.md reports."""
    if study is questions.sharp_bounds:
        return 20 if design["n"] == 40_000 else 200
    if study in (extensions.both_learners, questions.curve, questions.hidden_slope):
        return 100
    if study in questions.STUDIES:
        return 300
    if study is extensions.learned:
        return 100 if design["design"] == "linear" else 200
    return 1_000 if study is extensions.weak_instrument else 500


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = [study.__name__ for study in STUDIES]
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, help="rerun only these studies, and keep the other sections"
    )
    parser.add_argument("--runs", type=int, help="runs of each design, in place of the documented numbers")
    parser.add_argument("--processes", type=int, help="one for each core by default")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[2] / "docs" / "studies.md")
    arguments = parser.parse_args()
    studies = {study: designs for study, designs in STUDIES.items() if study.__name__ in arguments.only}
    runner.run(studies, lambda study, design: arguments.runs or documented_runs(study, design), arguments.processes)
    existing_page = arguments.output.read_text() if arguments.output.exists() else ""
    arguments.output.write_text(tables.page(studies, existing_page))
