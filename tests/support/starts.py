"""Clients that make sure of how a job started."""

import re

from harness.client import Client
from harness.pools import run_warm


class ColdClient(Client):
    def run(self, code, language="python", **fields):
        result = super().run(code, language, **fields)
        assert result["isolation"]["start"] == "cold"
        return result


class WarmClient(Client):
    """A job that found its template missing is run again, once the template has started."""

    def run(self, code, language="python", **fields):
        result = super().run(code, language, **fields)
        # A compiled program has no template to wait for.
        if "compile" in result:
            return result
        if result["isolation"]["start"] == "cold":
            # Templates are chosen by the text of the code, so a comment will do.
            mention = "".join(f"# {line}\n" for line in code.splitlines() if "import" in line)
            plain = Client(self.address, self.key)
            if language.startswith("py"):
                run_warm(plain, mention, language)
            else:
                # Node has a pool for each memory limit.
                memory_mb = fields.get("limits", {}).get("memory_mb", 0)
                run_warm(plain, "", language, limits={"memory_mb": memory_mb} if memory_mb >= 64 else {})
            result = super().run(code, language, **fields)
        if result["isolation"]["start"] == "cold":
            assert _may_start_cold(fields) or self.renames_module(code, language), result
        return result

    def renames_module(self, code, language):
        """Whether this may be an ES module, on a Node too old to tell by itself. It then starts cold."""
        if language != "javascript" or not re.search(r"\b(import|export|await)\b", code):
            return False
        return super().run("import 'os'; console.log(import.meta.url)", language)["stdout"].endswith(".mjs\n")


def _may_start_cold(fields):
    limits = fields.get("limits", {})
    is_small = limits.get("memory_mb", 64) < 64 or limits.get("processes", 16) < 16
    return is_small or "env" in fields or "files" in fields
