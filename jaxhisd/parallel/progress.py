"""Progress bars."""

import sys
from typing import Any

from jaxhisd.parallel import hosts


def progress_bar(show: bool | None, **options: Any) -> Any:
    """With None, a bar appears on a terminal or in a notebook, once the wait is noticeable."""
    notebook = "ipykernel" in sys.modules
    wanted = notebook or sys.stderr is not None and sys.stderr.isatty() if show is None else show
    if notebook:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    hidden = not (wanted and hosts.is_leader())
    return tqdm(disable=hidden, delay=1 if show is None else 0, leave=False, **options)
