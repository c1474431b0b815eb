"""A ready Python that forks once for each job. Usage: python3 template.py PROGRAM

Each line of stdin is a number of jobs to run. The reply is a line with the last one's output, in hex.
It imports as little as it can, because every page that it holds makes a fork cost more.
"""

import gc
import os
import sys


def run_program(path: str) -> None:
    fd = os.open(path, os.O_RDONLY)
    source = os.read(fd, 65536)
    os.close(fd)
    exec(compile(source, path, "exec"), {"__name__": "__main__"})
    sys.stdout.flush()


def run_job(path: str) -> bytes:
    reader, writer = os.pipe()
    pid = os.fork()
    if pid == 0:
        status = 1
        try:
            os.dup2(writer, 1)
            run_program(path)
            status = 0
        finally:
            os._exit(status)
    os.close(writer)
    # The output fits in the pipe, so waiting first is safe, and this process wakes only once.
    if os.waitpid(pid, 0)[1] != 0:
        sys.exit("a forked job failed")
    output = os.read(reader, 4096)
    os.close(reader)
    return output


def main() -> None:
    path = sys.argv[1]
    replies = os.dup(1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # One run here does the imports, and all that Python sets up on first use, so that no fork pays for it.
    run_program(path)
    gc.freeze()
    for line in sys.stdin:
        output = b""
        for _ in range(int(line)):
            output = run_job(path)
        os.write(replies, f"{output.hex()}\n".encode())


if __name__ == "__main__":
    main()
