"""Counts what fits ask of the tests' simulated device: python benchmarks/simulated.py [parts]

The results are in docs/performance.md. The simulated device computes on the CPU, so nothing here is a GPU's speed.
"""

import argparse
import sys
import time
from pathlib import Path
from unittest import mock

import torch
import workloads

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/runtime")]
import simulated_device
from simulated_device import counting, simulated
from test_device_faults import large_sample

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


def host_share():
    """Time the part of a fit that is spent outside the device's operations, which no GPU can shorten."""
    workload = workloads.tall()
    torch.set_num_threads(1)
    (cpu_seconds,) = workloads.medians(workload.fit, repeats=3)
    call, device_seconds = simulated_device.Subscripts.__torch_function__, []

    def timed_call(mode, func, types, args=(), kwargs=None):
        start = time.perf_counter()
        result = call(mode, func, types, args, kwargs)
        seconds = time.perf_counter() - start
        if any(isinstance(x, simulated_device.DeviceTensor) for x in simulated_device.tensors_in((args, result))):
            device_seconds.append(seconds)
        return result

    with simulated() as device, mock.patch.object(simulated_device.Subscripts, "__torch_function__", timed_call):
        fit = workload.to(device).fit
        fit()
        device_seconds.clear()
        host_seconds = workloads.seconds(fit) - sum(device_seconds)
    print(
        f"tall: at most {host_seconds:.2f} s on the host and {len(device_seconds):,} calls on the device's tensors. "
        f"The host's time is {host_seconds / cpu_seconds:.0%} of the {cpu_seconds:.2f} s of a fit on one CPU thread"
    )


PARTS = {part.__name__: part for part in (transfers, float32, host_share)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()
