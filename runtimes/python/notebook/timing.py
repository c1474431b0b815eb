"""`%time` and `%timeit`."""

from __future__ import annotations

import ast
import gc
import os
import re
from itertools import repeat
from time import perf_counter

from session import interpreter

from .call import Call, UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

OPTION = re.compile(r"-([nrp]) *(\d+)\s*|-([qo]+)(?:\s+|$)")
# Each `pass` is replaced: the first by the setup, the second by the code to time.
TIMER = """
def timed(_loops, _clock):
    pass
    _start = _clock()
    for _loop in _loops:
        pass
    return _clock() - _start
"""


def duration(seconds: float) -> str:
    if seconds >= 60:
        return f"{int(seconds // 60)}min {int(seconds % 60)}s"
    for unit, scale in ("s", 1), ("ms", 1e3), ("μs", 1e6):
        if seconds * scale >= 0.9995:
            return f"{seconds * scale:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def time(call: Call) -> Any:
    before, start = os.times(), perf_counter()
    value = call.evaluate(call.line if call.body is None else call.body)
    wall, after = perf_counter() - start, os.times()
    user, system = after.user - before.user, after.system - before.system
    print(f"CPU times: user {duration(user)}, sys: {duration(system)}, total: {duration(user + system)}")
    print(f"Wall time: {duration(wall)}")
    return value


class TimeitResult:
    def __init__(self, loops: int, all_runs: list[float]) -> None:
        self.loops, self.repeat, self.all_runs = loops, len(all_runs), all_runs
        self.timings = [seconds / loops for seconds in all_runs]
        self.best, self.worst = min(self.timings), max(self.timings)
        self.average = sum(self.timings) / self.repeat
        self.stdev = (sum((each - self.average) ** 2 for each in self.timings) / self.repeat) ** 0.5

    def __str__(self) -> str:
        runs = f"{self.repeat} run{'s' * (self.repeat != 1)}"
        loops = f"{self.loops:,} loop{'s' * (self.loops != 1)}"
        spread = f"{duration(self.average)} ± {duration(self.stdev)}"
        return f"{spread} per loop (mean ± std. dev. of {runs}, {loops} each)"

    def __repr__(self) -> str:
        return f"<TimeitResult : {self}>"


def timeit(call: Call) -> TimeitResult | None:
    line, numbers, flags = call.line, {}, ""
    while match := OPTION.match(line):
        if match[1]:
            numbers[match[1]] = int(match[2])
        flags += match[3] or ""
        line = line[match.end() :]
    setup, code = ("", line) if call.body is None else (line, call.body)
    if not code.strip():
        raise UsageError("%timeit needs code to time, as in `%timeit -n 100 -r 3 f()`")
    timer = _timer(call, setup, code)
    loops = numbers.get("n") or 1
    # IPython aims at ten times as long, which can use up a run's time limit.
    while not numbers.get("n") and timer(loops) < 0.02:
        loops *= 10
    result = TimeitResult(loops, [timer(loops) for _ in range(numbers.get("r") or 7)])
    if "q" not in flags:
        print(result)
    return result if "o" in flags else None


def _timer(call: Call, setup: str, code: str) -> Callable[[int], float]:
    code, name = call.source(code)
    tree: Any = ast.parse(TIMER)
    for node in ast.walk(tree):
        vars(node).update(lineno=1, end_lineno=1, col_offset=0, end_col_offset=0)
    function = tree.body[0]
    function.body[2].body = interpreter.parse(code, name)[0].body or function.body[2].body
    function.body[:1] = interpreter.parse(*call.source(setup))[0].body
    made: dict[str, Any] = {}
    scope = call.scope if call.local is call.scope else {**call.scope, **call.local}
    exec(compile(tree, name, "exec", dont_inherit=True), scope, made)

    def timer(loops: int) -> float:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return float(made["timed"](repeat(None, loops), perf_counter))
        finally:
            if was_collecting:
                gc.enable()

    return timer
