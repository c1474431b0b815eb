"""One C++ program with 100 cases, beside the same program run once."""

import statistics
import time

from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.client import Client
from harness.daemon import Daemon

CODE = "#include <bits/stdc++.h>\nint main() { long n; std::cin >> n; std::cout << n * n; }"


def measure(client: Client, count: int) -> tuple[float, float]:
    """The whole request's time and the compiler's, in ms."""
    began = time.perf_counter()
    cases = [{"stdin": str(number)} for number in range(count)]
    # The comment keeps an earlier round's program from being reused.
    code = f"{CODE} // {began}"
    results = client.post("/v1/batch", {"language": "cpp", "code": code, "cases": cases}).json()["results"]
    took = (time.perf_counter() - began) * 1000
    if [result["stdout"] for result in results] != [str(number**2) for number in range(count)]:
        raise RuntimeError(f"a case went wrong: {results[0]}")
    return took, results[0]["compile"]["usage"]["wall_ms"]


def run(settings: Settings) -> None:
    rounds = max(3, settings.rounds // 40)
    with Daemon(settings.binary) as daemon:
        samples = [(measure(daemon.client, 1)[1], measure(daemon.client, 100)[0]) for _ in range(rounds)]
    once, hundred = map(statistics.median, zip(*samples, strict=True))
    print_table(
        f"A batch of C++ cases in ms, median of {rounds} rounds.",
        ["Program", "One compilation", "100 cases, with theirs", "Ratio"],
        [["Includes `bits/stdc++.h`", f"{once:.0f}", f"{hundred:.0f}", f"{hundred / once:.2f}×"]],
    )
