"""Progress bars on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int, label: str, show: bool) -> Any:
    """A bar for a `with` block. In a log file it is redrawn seldom, to keep the file short."""
    interval = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(total=total, desc=label, disable=not show, leave=False, mininterval=interval)
