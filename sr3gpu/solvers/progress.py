"""A progress bar for a loop whose length nobody knows."""

import contextlib
import math
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(name: str, tol: float, *, shown: bool) -> Iterator[Callable[[int, float], None]]:
    """Yields ``show(iteration, error)``. The bar fills as log(error) falls from 0 to log(tol)."""
    if not shown:
        yield lambda iteration, error: None
        return

    from tqdm.auto import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(desc=name, total=100, bar_format=layout, miniters=0) as bar:

        def show(iteration: int, error: float) -> None:
            digits = math.log(max(tol, 1e-16))
            share = 1 if error <= tol else min(0.99, math.log(error) / min(digits, -1e-3))
            bar.set_postfix_str(f"step {iteration}, error {error:.1e}", refresh=False)
            bar.update(max(0, int(100 * share) - bar.n))

        yield show
