"""Counts what fits ask of the tests' simulated device: PYTHONPATH=tests python benchmarks/simulated.py [parts]

The results are in docs/performance.md. The simulated device computes on the CPU, so nothing here is a GPU's speed.
"""

import argparse

import torch
import workloads
from simulated_device import counting, simulated
from support import large_sample

import torchcal as tc


def usage(workload, **options):
    """Return the `Usage` of a fit whose inputs are already on the device."""
    with simulated() as device:
        on_device = workload.to(device)
        with counting() as used:
            on_device.fit(**options)
    return used


def transfers():
    small, large = (usage(workloads.tall(n, 30)) for n in (25_000, 400_000))
    searched = usage(workloads.tall(100_000, 30), search=True)
    for label, used in {"400,000 rows": large, "100,000 rows with search=True": searched}.items():
        print(f"{label}: {used.waits} waits and {len(used.uploads)} uploads, {used.interruptions} in all")
    ratio = large.bytes_moved / small.bytes_moved
    print(f"16 times the rows move {ratio:.1f} times the bytes ({large.bytes_moved / 1e6:.0f} MB)")


def float32():
    for kind in "dense", "sparse":
        arguments = large_sample(kind, 2_000_000)
        expected = tc.fit_effects(**arguments).ate().tidy().iloc[0]
        for float64 in True, False:
            with simulated(float64=float64) as device:
                found = tc.fit_effects(**arguments, dtype=torch.float32, device=device).ate().tidy().iloc[0]
            difference = (found - expected)[["estimate", "std_error"]].abs().max() / expected["std_error"]
            which = "with" if float64 else "without"
            print(f"{kind}, 2,000,000 rows, a device {which} float64: {difference:.0e} standard errors from float64")


PARTS = {part.__name__: part for part in (transfers, float32)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()
