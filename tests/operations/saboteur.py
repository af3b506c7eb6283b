"""The command line, with a fault at an exact moment, where a timer would be hit and miss.

    python saboteur.py FAULT STAGE ARGUMENT...

FAULT is a signal's name, "worker" (kill one of this run's own workers) or "disk" (let no file
grow). It strikes when STAGE is half done; commas separate several, and "every" stands for all.
"""

import os
import resource
import signal
import sys

from dsplines.cli import main
from dsplines.core.events import Progress, listen
from dsplines.runtime.runner import Runner


def strike(fault):
    if fault == "disk":
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
    elif fault == "worker":
        client = Runner().client
        client.wait_for_workers(2, timeout=120)
        # The scheduler may still count the last victim.
        os.kill(min(client.run(os.getpid, on_error="ignore").values()), signal.SIGKILL)
    elif fault == "SIGINT":
        os.killpg(os.getpid(), signal.SIGINT)  # As a terminal does; we must lead our own group.
    else:
        os.kill(os.getpid(), getattr(signal, fault))


if __name__ == "__main__":
    fault, stage, *arguments = sys.argv[1:]
    struck = set()

    def watch(event):
        if not isinstance(event, Progress) or event.done < event.total // 2:
            return
        if (stage == "every" or event.stage in stage.split(",")) and event.stage not in struck:
            if fault == "worker" and Runner().client is None:
                return
            struck.add(event.stage)
            print("struck in", event.stage, flush=True)
            strike(fault)

    with listen(watch):
        main(arguments)
