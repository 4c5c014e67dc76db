"""The front door: one call for a function, and its twin for evaluations already made."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor

from gpytorch.kernels import Kernel

from ..functionals.base import Functional
from ..results.estimate import Estimate
from ..rules.optimal import as_nodes
from ..running.run import check_function, run
from ..storage.files import PathLike
from ..support.arrays import Array
from ..support.columns import check_same_order
from ..support.inference_mode import outside_inference_mode
from .integral.method import Study


@outside_inference_mode
def integrate(
    f: Callable[..., Array],
    L: Functional,
    *,
    budget: int | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    kernel: Kernel | None = None,
    fit: bool = True,
    noise: Array | str | None = None,
    candidates: Array | None = None,
    vectorized: bool = False,
    batch_size: int = 1,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
    keywords: bool = False,
    on_failure: str = "raise",
) -> Estimate:
    """Estimate L f from few evaluations of `f`, with an error bar.

    Args:
        f: Takes one point `(d,)` and returns a number, an array or a dict of them. The
            numbers may be complex.
        L: What is wanted of `f`, such as `Uniform(lower, upper)` for its mean over a box.
        budget: The most points at which `f` is evaluated: 64 by default, 512 with a tolerance.
        atol: Stop when the 95% interval's half-width is at most this, for every output.
        rtol: Or at most this share of the size of the result.
        kernel: A GPyTorch kernel to use instead of the default model. It is not changed.
        fit: Fit the kernel and integrate a constant mean out. If False, the kernel is used as it
            is and the prior mean is zero.
        noise: The variance of noise in `f` (one, or one per output), or "fit".
        candidates: `(N, d)` points, the only ones at which `f` may be evaluated. A DataFrame or a
            dict is matched to `L.names`.
        vectorized: `f` takes `(n, d)` points and returns `(n, ...)` values.
        batch_size: How many points are chosen at a time. With an executor, how many calls are
            out at a time: set it to the number of workers.
        executor: A `concurrent.futures.Executor` that runs the calls, one point each. As soon as
            one ends, the next point is chosen, with the running ones taken into account.
        checkpoint: A file to which each evaluation is added as it ends. If it exists, the run goes
            on from it, and its evaluations count towards the budget.
        seed: The seed of the candidates.
        progress: Show a progress bar. By default there is one on long runs in a terminal.
        keywords: Call `f(k=..., mass=...)`, with the names of the inputs in `L.names`.
        on_failure: What to do where `f` raises or is not finite. With "raise" the run ends. With
            "skip" the point goes to the result's `failed`, and counts against the budget.

    Raises:
        InputError: For a bad argument, before `f` is called.
        IntegrandError: If `f` raises or is not finite. It holds the finished evaluations as
            `.nodes` and `.values`, as does any other exception that ends a run, even Ctrl-C or
            SIGTERM. With `on_failure="skip"` it is raised only if most calls fail.
    """
    check_function(f, "f", "integrate(f, L); for evaluations that you have, use estimate(x, y, L)")
    return run(
        Study(L, kernel=kernel, fit=fit, noise=noise, candidates=candidates, seed=seed),
        {"f": f},
        budget=budget,
        atol=atol,
        rtol=rtol,
        vectorized=vectorized,
        batch_size=batch_size,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        keywords=keywords,
        on_failure=on_failure,
    )


@outside_inference_mode
def estimate(
    x: Array,
    y: Array,
    L: Functional,
    *,
    kernel: Kernel | None = None,
    fit: bool = True,
    noise: Array | str | None = None,
) -> Estimate:
    """Estimate L f from values `y`, `(n, ...)`, at points `x`, `(n, d)`.

    The points may lie anywhere, in any order, and may repeat. If the inputs of `L` have names, a
    DataFrame or a dict `x` is matched to them. A DataFrame or a dict `y` names the outputs. The
    options are those of `integrate`.
    """
    study = Study(L, kernel=kernel, fit=fit, noise=noise)
    check_same_order(x, y)
    study._tell(as_nodes(x, L, "x"), y, strict=True)
    return study.estimate()
