"""Worker processes that are replaced when they hang or die."""

import os
import pickle
import queue
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

DONE = "the reply is ready"
# How long a worker gets to leave by itself.
_GRACE_SECONDS = 5
# How many characters of a dead worker's output are reported.
_LAST_WORDS = 600
# A worker's limit is in CPU time, so that a busy machine fails no case. One that is stuck without
# computing is stopped after this many times as long.
_SLOWEST_MACHINE = 15


class Worker:
    def __init__(self, ranks):
        self._ranks, self._process = ranks, None

    def _start(self):
        tools = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        mpirun = [shutil.which("mpirun", path=tools), "-n", str(self._ranks)]
        self._folder = tempfile.TemporaryDirectory(prefix="cross-check-")
        self._process = subprocess.Popen(
            [*mpirun * (self._ranks > 1), sys.executable, "-m", "crosscheck.worker"],
            cwd=Path(__file__).parents[1],
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "TMPDIR": self._folder.name},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
        )

    def ask(self, job, timeout):
        if self._process is None:
            self._start()
        file, output = Path(self._folder.name) / "job.pickle", b""
        file.write_bytes(pickle.dumps((job, timeout)))
        self._process.stdin.write(f"{file}\n".encode())
        started, process = time.monotonic(), self._process
        pipe = process.stdout
        while DONE.encode() not in output:
            left = max(started + _SLOWEST_MACHINE * timeout - time.monotonic(), 0)
            ready = left and select.select([pipe], [], [], left)[0]
            if not ready or not (more := pipe.read(65536)):
                self.stop(patience=_GRACE_SECONDS if ready else 0)
                if not ready or process.returncode == -signal.SIGPROF:
                    return {"error": f"no answer in {timeout} s", "seconds": timeout}
                last_words = output[-_LAST_WORDS:].decode(errors="replace")
                return {"error": f"the worker died: {last_words}", "seconds": 0}
            output += more
        return pickle.loads(file.read_bytes())

    def stop(self, patience=_GRACE_SECONDS):
        """SIGKILL comes last: on SIGTERM, mpirun ends its ranks too."""
        process, self._process = self._process, None
        if process is None:
            return
        for step in (process.stdin.close, process.terminate, process.terminate, process.kill):
            step()
            try:
                process.wait(patience)
                break
            except subprocess.TimeoutExpired:
                patience = _GRACE_SECONDS
        process.stdout.close()
        self._folder.cleanup()


def replies(jobs, ranks, workers, timeout):
    """The reply to each job, in order."""
    crew, idle = [Worker(ranks) for _ in range(workers)], queue.SimpleQueue()
    for worker in crew:
        idle.put(worker)

    def reply(job):
        worker = idle.get()
        try:
            return worker.ask(job, timeout)
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(workers)
    try:
        yield from threads.map(reply, jobs)
    finally:
        threads.shutdown(cancel_futures=True)
        for worker in crew:
            worker.stop()
