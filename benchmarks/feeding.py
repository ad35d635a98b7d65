"""How many workers one driver can feed with the paper's methods.

    python benchmarks/feeding.py [WORKERS]

First it computes some replicates of every scenario of `paper`, and takes their CPU time. Then a
real driver and a real scheduler run that study on so many workers, 256 by default, eight to a job.
No machine here has their cores, so they only pretend: each sleeps for as long as its batch would
take, and sends back those real results, with noise so that they do not compress. The CPU times of
the driver and the scheduler are taken once the run is under way.
"""

import asyncio
import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import dask
import numpy as np
import psutil
from distributed import Worker
from throughput import blank_work, compute

from covsel_dist.design.study import load_study
from covsel_dist.engine import supervisor
from covsel_dist.engine.clusters import _LITTLE_MONITORING
from covsel_dist.engine.task import Reply
from covsel_dist.engine.versions import versions
from covsel_dist.numerics.threads import use_threads
from covsel_dist.store.block import Block

REAL, CORES_OF_A_JOB = 8, 8
FROM_BATCH, TO_BATCH = 3, 6  # for each worker


def real_results():
    """By scenario: a block of real replicates, and the CPU seconds that each took."""
    blocks, costs = {}, {}
    with use_threads(1):
        for label, (job, block) in blank_work(load_study("paper"), REAL).items():
            compute((job, block.take(block.replicates[:1])))  # which loads the compiled code
            start = time.process_time()
            compute((job, block))
            blocks[label], costs[label] = block, (time.process_time() - start) / REAL
    return blocks, np.array(list(costs.values()))


def pretend(blocks, cost):
    """Replace what a worker does with a task. Returns a list that gains each batch's size."""
    sizes, software = [], versions()

    def answer(run, request):
        block, rng = Block.from_bytes(pickle.loads(request).block), np.random.default_rng()
        count = len(block.replicates)
        chosen = rng.integers(REAL, size=count)
        for name, values in blocks[block.scenario].arrays.items():
            block[name][:] = values[..., chosen]
            if values.dtype.kind == "f":
                block[name][:] *= rng.uniform(0.5, 1.5, block[name].shape)
        time.sleep(cost * count)
        sizes.append(count)
        return pickle.dumps(Reply(block, cost * count, software, [], {}))

    supervisor.compute = answer
    return sizes


async def steady_load(workers, sizes, folder):
    """The batches' sizes, and their seconds: by the clock, in the driver and in the scheduler."""
    async with AsyncExitStack() as stack:

        def start(*arguments, **options):
            process = psutil.Popen([sys.executable, "-m", *arguments], cwd=folder, **options)
            stack.push_async_callback(asyncio.to_thread, process.wait)
            stack.callback(process.send_signal, signal.SIGTERM)
            return process

        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in local.items()]
        flags += ["--port=0", "--no-dashboard", "--scheduler-file=scheduler.json"]
        scheduler = start("distributed.cli.dask_scheduler", *flags, stderr=subprocess.DEVNULL)
        file = str(Path(folder, "scheduler.json"))
        while not Path(file).exists():
            await asyncio.sleep(0.2)
        for _ in range(workers // CORES_OF_A_JOB):
            job = Worker(scheduler_file=file, nthreads=CORES_OF_A_JOB, memory_limit=0, **local)
            await stack.enter_async_context(job)
        flags = f"--scheduler={job.scheduler.address}", f"--replicates={100 * workers}"
        driver = start("covsel_dist", "run", "paper", *flags)
        marks = []
        for batches in (FROM_BATCH, TO_BATCH):
            while len(sizes) < batches * workers:
                if driver.poll() is not None:
                    sys.exit("The run has ended too soon.")
                await asyncio.sleep(0.2)
            spent = [sum(process.cpu_times()[:2]) for process in (driver, scheduler)]
            marks.append([len(sizes), time.monotonic(), *spent])
    (first, *before), (last, *after) = marks
    return sizes[first:last], np.subtract(after, before)


def main(workers=256):
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(_LITTLE_MONITORING)  # as in a run with --cluster; the scheduler inherits it
    os.environ["DASK_INTERNAL_INHERIT_CONFIG"] = dask.config.serialize(dask.config.config)
    blocks, costs = real_results()
    low, mean, high = 1e3 * costs.min(), 1e3 * costs.mean(), 1e3 * costs.max()
    print(f"A worker: {mean:.1f} ms a replicate; {low:.1f} to {high:.0f}, by scenario")
    sizes = pretend(blocks, costs.mean())
    with tempfile.TemporaryDirectory() as folder:
        batches, (clock, *seconds) = asyncio.run(steady_load(workers, sizes, folder))
    count = sum(batches)
    print(f"{workers} workers: {count:,} replicates in {len(batches):,} batches, in {clock:.0f} s")
    print(f"They were busy for {count * costs.mean() / clock / workers:.0%} of that time")
    for name, spent in zip(("The driver", "The scheduler"), seconds, strict=True):
        print(
            f"{name}: {1e6 * spent / count:.0f} µs a replicate, {1e3 * spent / len(batches):.1f} "
            f"ms a batch, {spent / clock:.0%} of a core"
        )
    # With a job queue the two share one process, and so at worst one core.
    each, counts = sum(seconds) / count, np.arange(1, 100_000)
    busy = costs.sum() / np.maximum(costs, each * counts[:, None]).sum(axis=1)
    print(
        f"By extrapolation, one core for both feeds {costs.mean() / each:,.0f} workers at the mean "
        f"cost, and keeps {counts[busy >= 0.9][-1]:,} busy for 90% of the whole study"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
