"""Time one job in this process, and report it to the process that started it."""

import contextlib
import json
import statistics
import time
from pathlib import Path

# A job is repeated for about this long, and at least three times unless one run is far longer.
_SECONDS, _LONG_RUN = 1.5, 20.0


def _status(field):
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(field):
                return int(line.split()[1]) * 1024
    return float("nan")


def measure(job, warm_up=None):
    """Return the job's last result, its median time, and the first run's peak memory.

    The peak is resident memory above what the process held before that run; it needs Linux.
    """
    (warm_up or job)()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    before, times, peak = _status("VmRSS"), [], None
    deadline = time.perf_counter() + _SECONDS
    while not times or time.perf_counter() < deadline or (len(times) < 3 and times[0] < _LONG_RUN):
        result = None
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
        peak = _status("VmHWM") - before if peak is None else peak
    return result, {"seconds": statistics.median(times), "runs": len(times), "peak": peak}


def report(record):
    print("RESULT", json.dumps(record))
