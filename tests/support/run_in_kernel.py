"""Runs a JSON list of cells from stdin in a real ipykernel, and prints results shaped like a session's."""

import json
import sys

from jupyter_client import KernelManager


def run(client, code):
    result = {"stdout": "", "outputs": [], "value_output": None, "error": None}
    display_ids = []

    def receive(message):
        kind, content = message["msg_type"], message["content"]
        display_id = content.get("transient", {}).get("display_id")
        if kind == "stream" and content["name"] == "stdout":
            result["stdout"] += content["text"]
        elif kind in ("display_data", "execute_result"):
            if kind == "execute_result":
                result["value_output"] = len(result["outputs"])
            result["outputs"].append(content["data"])
            display_ids.append(display_id)
        elif kind == "update_display_data":
            result["outputs"][display_ids.index(display_id)] = content["data"]
        elif kind == "clear_output":
            result["outputs"].clear()
            display_ids.clear()
        elif kind == "error":
            result["error"] = {"name": content["ename"], "value": content["evalue"]}

    reply = client.execute_interactive(code, output_hook=receive, stop_on_error=False, timeout=300)["content"]
    # A UsageError is only in the reply.
    if reply["status"] == "error":
        result["error"] = {"name": reply["ename"], "value": reply["evalue"]}
    return result


def main():
    manager = KernelManager(transport="ipc", ip=sys.argv[1])
    manager.start_kernel(stdout=sys.stderr)
    try:
        client = manager.client()
        client.start_channels()
        client.wait_for_ready(timeout=300)
        print(json.dumps([run(client, code) for code in json.load(sys.stdin)]))
    finally:
        manager.shutdown_kernel(now=True)


if __name__ == "__main__":
    main()
