"""Runs a Dify node in `__main__`, with the names that Dify's sandbox binds. A call of `_node` is appended."""


def _node(preload: str, code: str) -> None:
    scope = globals()
    del scope["_node"]
    scope["__doc__"] = None
    # The node shares these globals, and may well have a `type` or a `len` of its own.
    original = vars(scope["__builtins__"]).copy()
    to_code, evaluate = compile, eval
    # A made-up file name keeps these imports from counting as the job's own.
    load = evaluate(to_code("lambda name: __import__(name)", "prelude", "eval"), {})

    # Only where they are named, since some take milliseconds to load.
    for name in ("os", "sys", "traceback", "ctypes"):
        if name in ("os", "sys") or name in code or name in preload:
            scope[name] = load(name)
    if "b64decode" in code or "b64decode" in preload:
        scope["b64decode"] = load("base64").b64decode

    sources = {"<preload>": preload, "<code>": code}
    try:
        for file, text in sources.items():
            evaluate(to_code(text, file, "exec"), scope)
    except original["Exception"] as error:
        for file, text in sources.items():
            lines = load("io").StringIO(f"{text}\n", newline=None).readlines()
            load("linecache").cache[file] = (0, None, lines, file)
        load("traceback").print_exception(error.__class__, error, error.__traceback__.tb_next)
        raise original["SystemExit"](255) from None
