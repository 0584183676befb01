"""Runs simulations on every core, and keeps each finished run so that an interrupted study resumes."""

import argparse
import json
import multiprocessing
import os
import warnings
from pathlib import Path

import pandas as pd
from tqdm import tqdm

RUNS = Path(__file__).parents[1] / "runs"


def finished(study):
    """Return a study's saved runs. A line that an interruption cut short is skipped."""
    file = RUNS / f"{study.__name__}.jsonl"
    lines = file.read_text().splitlines() if file.exists() else []
    return [json.loads(line) for line in lines if line.endswith('"complete": true}')]


def results(study):
    """Return a table of a study's records, with their designs and seeds. A run that raised has only a `failure`."""
    return pd.DataFrame(
        [run["design"] | {"seed": run["seed"]} | row for run in finished(study) for row in run["records"]]
    )


def _run_job(job):
    import torchcal as tc

    study, design, seed = job
    warnings.simplefilter("ignore", tc.TorchcalWarning)
    try:
        records = study(seed, **design)
    except tc.TorchcalError as error:
        records = [{"failure": f"{type(error).__name__}: {error}"}]
    return study.__name__, {"design": design, "seed": seed, "records": records, "complete": True}


def run(studies, runs, processes=None):
    """Run each design of `studies` until it has `runs(study, design)` saved runs. Each process uses one thread."""
    RUNS.mkdir(exist_ok=True)
    jobs = []
    for study, designs in studies.items():
        done = {(json.dumps(item["design"]), item["seed"]) for item in finished(study)}
        for design in designs:
            jobs += [
                (study, design, seed) for seed in range(runs(study, design)) if (json.dumps(design), seed) not in done
            ]
    if not jobs:
        return
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        for name, item in tqdm(pool.imap_unordered(_run_job, sorted(jobs, key=lambda job: job[2])), total=len(jobs)):
            with (RUNS / f"{name}.jsonl").open("a") as file:
                file.write("\n" + json.dumps(item))


def run_from_command_line(description, study, key, designs):
    """Run the `designs` that the command line chooses, passing each name to `study` as the argument `key`.

    Returns:
        Each chosen design's records, by name, and a line on the runs that failed.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("words", nargs="*", help="run only the designs that have one of these in their names")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    names = [name for name in designs if any(word in name for word in arguments.words or [""])]
    run({study: [{key: name} for name in names]}, lambda *_: arguments.runs, arguments.processes)
    records = results(study)
    failures = records["failure"].value_counts().to_string() if "failure" in records else "No run failed."
    return {name: records[records[key] == name] for name in names}, failures
