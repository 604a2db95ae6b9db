"""The peak memory of this process."""

import re
import resource
from pathlib import Path


def peak():
    """In bytes. On Linux `getrusage` would count the peak of the parent process too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
