"""Has one agent framework use its own E2B backend for a scripted model, and prints what came of each step.

Its input is JSON on stdin: `framework`, `steps`, and `envs`, the sandbox's variables.
"""

import asyncio
import json
import sys

PROMPT = "Add up the sales."


def with_smolagents(steps, envs):
    """Each step is Python, and the last gives the final answer."""
    from smolagents import ChatMessage, CodeAgent, Model

    replies = iter(steps)

    class Scripted(Model):
        def generate(self, *_, **__):
            return ChatMessage(role="assistant", content=f"<code>\n{next(replies)}\n</code>")

    with CodeAgent(
        tools=[],
        model=Scripted(),
        additional_authorized_imports=["tiny"],
        executor_type="e2b",
        executor_kwargs={"envs": envs},
        verbosity_level=-1,
    ) as agent:
        final = agent.run(PROMPT, additional_args={"units": {"Oslo": 3, "Lima": 5}})
    return final, [str(step.error or step.observations) for step in agent.memory.steps[1:]]


async def with_openai_agents(steps, envs):
    """Each step is a shell command. The workspace starts with sales.csv."""
    from agents import RunConfig, Runner
    from agents.extensions.sandbox.e2b import E2BSandboxClient, E2BSandboxClientOptions
    from agents.sandbox import Manifest, SandboxAgent, SandboxRunConfig
    from agents.sandbox.capabilities import Shell
    from agents.sandbox.entries import File
    from agents.testing import ScriptedModel, assistant_message, function_call

    calls = [[function_call("exec_command", {"cmd": step}, call_id=str(n))] for n, step in enumerate(steps)]
    model = ScriptedModel([*calls, [assistant_message("Done.")]])
    manifest = Manifest(entries={"sales.csv": File(content=b"Oslo,3\nLima,5\n")})
    agent = SandboxAgent(name="analyst", model=model, default_manifest=manifest, capabilities=[Shell()])
    options = E2BSandboxClientOptions(sandbox_type="e2b", envs=envs)
    sandbox = SandboxRunConfig(client=E2BSandboxClient(), options=options)
    ran = await Runner.run(agent, PROMPT, run_config=RunConfig(sandbox=sandbox, tracing_disabled=True))
    sent = model.calls[-1].input
    return ran.final_output, [item["output"] for item in sent if item.get("type") == "function_call_output"]


if __name__ == "__main__":
    task = json.load(sys.stdin)
    if task.pop("framework") == "smolagents":
        final, seen = with_smolagents(**task)
    else:
        final, seen = asyncio.run(with_openai_agents(**task))
    print(json.dumps({"final": final, "seen": seen}))
