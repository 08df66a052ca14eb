"""Answers jobs until its input ends, on any number of ranks, so that fempop starts only once.

Each line of input is the path of a pickled job. The reply replaces it, and DONE is printed.
"""

import os
import pickle
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

from mpi4py import MPI

import fempop

from .ask import ask
from .pool import DONE


def main():
    comm = MPI.COMM_WORLD
    warnings.simplefilter("ignore")  # they are read from the summary
    while path := comm.bcast(sys.stdin.readline().strip() if comm.rank == 0 else None):
        started = time.process_time()
        job, timeout = pickle.loads(Path(path).read_bytes())
        signal.setitimer(signal.ITIMER_PROF, timeout)  # whose signal ends the process
        os.chdir(Path(path).parent)
        for name, text in job.pop("files", {}).items():
            if comm.rank == 0:
                Path(name).write_text(text)
        comm.barrier()
        try:
            reply = ask(**job)
        except fempop.FempopError as error:
            reply = {"error": f"{type(error).__name__}: {error}"}
        except Exception:
            if comm.size > 1:  # it may not have reached the other ranks
                raise
            reply = {"error": traceback.format_exc(limit=-3)}
        comm.barrier()
        signal.setitimer(signal.ITIMER_PROF, 0)
        if comm.rank == 0:
            Path(path).write_bytes(pickle.dumps(reply | {"seconds": time.process_time() - started}))
            print(DONE, flush=True)


if __name__ == "__main__":
    main()
