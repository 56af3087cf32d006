"""Single measurements. `python -m benchmarks.measurements NAME JSON_ARGUMENTS` prints one as JSON."""

import json
import statistics
import subprocess
import sys
import time
from typing import Any

from benchmarks import covertype
from benchmarks.libraries import LIBRARIES, public_loop
from benchmarks.measuring import peak_megabytes, seconds_of, step_times

Result = dict[str, Any]


def svgd_step(library: str, n: int, d: int, bandwidth: str, seconds: float) -> Result:
    build = LIBRARIES[library]()
    imported, start = peak_megabytes(), time.perf_counter()
    advance = build(n, d, bandwidth)
    advance(1)
    first_step = time.perf_counter() - start
    times = step_times(advance, seconds, seconds / 3 if library.endswith("compiled") else 0.035)
    return {"times": times, "first_step": first_step, "megabytes": peak_megabytes() - imported}


def covertype_run(library: str, sampler: str, data: str | None, seed: int) -> Result:
    return (covertype.jax_loop if library == "JAX" else covertype.ours)(sampler, data, seed)


def matmul_rate(seconds: float) -> Result:
    """GFLOP/s of a 2,048-square float32 product, in the faster of torch's and NumPy's BLAS."""
    import torch

    square = torch.randn(2048, 2048)

    def rate(matrix: Any) -> float:
        times = step_times(lambda steps: [matrix @ matrix for _ in range(steps)], seconds)
        return 2 * 2048**3 / statistics.median(times) / 1e6

    return {"torch": rate(square), "numpy": rate(square.numpy())}


def gb_step(n: int, seconds: float) -> Result:
    import torch

    import bayes_svgd as bs

    bs.SVGD([torch.randn(2, 2)])
    loaded = peak_megabytes()
    x = torch.randn(n, 55, requires_grad=True)
    times = step_times(public_loop(bs.GBSVGD([x], batch_size=40), x), seconds)
    return {"times": times, "megabytes": peak_megabytes() - loaded}


def vp_steps(num_steps: int) -> Result:
    """Milliseconds of `step()` in each fifth of a run, as the rows are spent."""
    import torch

    import bayes_svgd as bs

    x = torch.randn(40 * num_steps + 100, 55)
    x.grad = x.clone()
    opt = bs.VPSVGD([x], batch_size=40, num_steps=num_steps)
    fifths = [[seconds_of(opt.step) * 1e3 for _ in range(num_steps // 5)] for _ in range(5)]
    return {"times": [statistics.median(times) for times in fifths]}


def wide_step(widths: list[int], seconds: float) -> Result:
    """`step()` alone, beside RMSprop's on the same tensors."""
    import torch

    import bayes_svgd as bs

    tensors = [torch.randn(20, width) for width in widths]
    for tensor in tensors:
        tensor.grad = tensor.clone()

    def times(opt: torch.optim.Optimizer) -> list[float]:
        return step_times(lambda steps: [opt.step() for _ in range(steps)], seconds)

    return {"ours": times(bs.SVGD(tensors)), "rmsprop": times(torch.optim.RMSprop(tensors))}


def contended_step(library: str, n: int, d: int, seconds: float) -> Result:
    advance = LIBRARIES[library]()(n, d, "median")
    idle = step_times(advance, seconds)
    spin = "import time\nprint(flush=True)\nend = time.time() + 120\nwhile time.time() < end: pass"
    with subprocess.Popen([sys.executable, "-c", spin], stdout=subprocess.PIPE) as rival:
        try:
            assert rival.stdout and rival.stdout.readline()
            return {"idle": idle, "busy": step_times(advance, seconds)}
        finally:
            rival.kill()


def start_up() -> Result:
    """Seconds from a finished step on the torch path to one on the fused path."""
    LIBRARIES["bayes_svgd, torch path"]()(100, 55, "median")(1)
    return {"seconds": seconds_of(lambda: LIBRARIES["bayes_svgd"]()(100, 55, "median")(1))}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
