"""Reruns every simulation study and writes docs/studies.md: python benchmarks/studies

Finished runs are kept in benchmarks/runs, so the command resumes where it stopped. Delete that folder to start afresh.
"""

import argparse
from pathlib import Path

import extensions
import papers
import runner
import tables

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="runs of each design, in place of the documented numbers")
    parser.add_argument("--processes", type=int, help="one for each core by default")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[2] / "docs" / "studies.md")
    arguments = parser.parse_args()
    studies = papers.STUDIES | extensions.STUDIES
    runs = dict.fromkeys(studies, 500) | {extensions.learned: 200, extensions.weak_instrument: 1_000}
    runner.run(studies, dict.fromkeys(studies, arguments.runs) if arguments.runs else runs, arguments.processes)
    arguments.output.write_text(tables.page())
