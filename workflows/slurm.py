"""Run a job file on SLURM, through dask-jobqueue (the slurm extra).

    python workflows/slurm.py cluster.toml --jobs 8 --queue normal --interface ib0

Start it on a node that the compute nodes can reach. The job's inputs, scratch space and outputs
must be on storage that they all see. Flags that are not listed here go to `dsplines run`.
"""

import argparse
import subprocess
import sys

from dask_jobqueue import SLURMCluster


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("job", help="the job file")
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs to keep running")
    parser.add_argument("--cores", type=int, default=16, help="cores for each SLURM job")
    parser.add_argument("--memory", default="32GB", help="memory for each SLURM job")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue", help="the SLURM partition")
    parser.add_argument("--account")
    parser.add_argument(
        "--interface",
        help="the cluster's private network, such as ib0, on which the scheduler listens.\n"
        "Without it the scheduler listens on loopback, which only this node can reach.",
    )
    parser.add_argument(
        "--print-script", action="store_true", help="show the batch script, and submit nothing"
    )
    return parser.parse_known_args()


def main():
    arguments, run_flags = parse_arguments()
    # Dask has no authentication by default, so opening it to a network is the user's choice.
    network = {"interface": arguments.interface} if arguments.interface else {"host": "127.0.0.1"}
    with SLURMCluster(
        job_name="dsplines",
        cores=arguments.cores,
        processes=arguments.cores,  # One thread each, so each task has its own memory limit.
        memory=arguments.memory,
        walltime=arguments.walltime,
        queue=arguments.queue,
        account=arguments.account,
        worker_extra_args=[
            "--no-dashboard",
            *(f"--{key}={value}" for key, value in network.items()),
        ],
        scheduler_options={**network, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        if arguments.print_script:
            print(cluster.job_script())
            return 0
        if not arguments.interface:
            print("No --interface: only workers on this node can join.", file=sys.stderr)
        # Unlike `scale`, this submits a new job when one reaches its walltime.
        cluster.adapt(minimum_jobs=arguments.jobs, maximum_jobs=arguments.jobs)
        command = [sys.executable, "-m", "dsplines", "run", arguments.job, *run_flags]
        return subprocess.call([*command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())
