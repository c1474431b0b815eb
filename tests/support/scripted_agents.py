"""Has one agent framework call MCP tools for a scripted model, and prints what that model was sent.

Its input is JSON on stdin: `framework`, `url`, `headers`, and `calls`, a list of names with arguments.
It needs the packages of requirements-agents.txt. Each framework keeps its default handling of errors.
"""

import asyncio
import json
import sys

PROMPT, DONE = "Analyse the sales.", "The analysis is done."


async def with_openai_agents(url, headers, calls):
    from agents import Agent, Model, ModelResponse, Runner, Usage, set_tracing_disabled
    from agents.mcp import MCPServerStreamableHttp
    from openai.types.responses import ResponseFunctionToolCall, ResponseOutputMessage, ResponseOutputText

    set_tracing_disabled(True)
    seen = []

    class Scripted(Model):
        async def get_response(self, system_instructions, input, *_, **__):
            seen[:] = [item["output"] for item in input if item.get("type") == "function_call_output"]
            if len(seen) < len(calls):
                name, arguments = calls[len(seen)]
                item = ResponseFunctionToolCall(
                    type="function_call",
                    call_id=f"call{len(seen)}",
                    name=name,
                    arguments=json.dumps(arguments),
                )
            else:
                content = [ResponseOutputText(type="output_text", text=DONE, annotations=[])]
                item = ResponseOutputMessage(
                    id="end", type="message", role="assistant", status="completed", content=content
                )
            return ModelResponse(output=[item], usage=Usage(), response_id=None)

        def stream_response(self, *_, **__):
            raise NotImplementedError

    place = {"url": url, "headers": headers, "timeout": 120}
    async with MCPServerStreamableHttp(place, client_session_timeout_seconds=120) as server:
        ran = await Runner.run(Agent(name="analyst", model=Scripted(), mcp_servers=[server]), PROMPT)
    parts = [part for output in seen for part in (output if isinstance(output, list) else [output])]
    texts = [part["text"] for part in parts if "text" in part]
    return ran.final_output, texts, [part["image_url"].split(",")[1] for part in parts if "image_url" in part]


async def with_pydantic_ai(url, headers, calls):
    from pydantic_ai import Agent, BinaryContent, ModelResponse, TextPart, ToolCallPart, ToolReturnPart
    from pydantic_ai.mcp import MCPToolset
    from pydantic_ai.models.function import FunctionModel

    seen = []

    def scripted(messages, _):
        parts = [part for message in messages for part in message.parts]
        seen[:] = [part.content for part in parts if isinstance(part, ToolReturnPart)]
        return ModelResponse([ToolCallPart(*calls[len(seen)]) if len(seen) < len(calls) else TextPart(DONE)])

    toolset = MCPToolset(url, headers=headers, init_timeout=120)
    ran = await Agent(FunctionModel(scripted), toolsets=[toolset]).run(PROMPT)
    parts = [part for content in seen for part in (content if isinstance(content, list) else [content])]
    texts = [part for part in parts if isinstance(part, str)]
    return ran.output, texts, [part.base64 for part in parts if isinstance(part, BinaryContent)]


async def with_langchain(url, headers, calls):
    from langchain.agents import create_agent
    from langchain_core.language_models import BaseChatModel
    from langchain_core.messages import AIMessage, ToolMessage
    from langchain_core.outputs import ChatGeneration, ChatResult
    from langchain_mcp_adapters.client import MultiServerMCPClient

    seen = []

    class Scripted(BaseChatModel):
        @property
        def _llm_type(self):
            return "scripted"

        def bind_tools(self, *_, **__):
            return self

        def _generate(self, messages, *_, **__):
            seen[:] = [message.content for message in messages if isinstance(message, ToolMessage)]
            message = AIMessage(DONE)
            if len(seen) < len(calls):
                name, arguments = calls[len(seen)]
                message = AIMessage(
                    "", tool_calls=[{"id": f"call{len(seen)}", "name": name, "args": arguments}]
                )
            return ChatResult(generations=[ChatGeneration(message=message)])

    client = MultiServerMCPClient(
        {"cordon": {"transport": "streamable_http", "url": url, "headers": headers}}
    )
    ran = await create_agent(Scripted(), await client.get_tools()).ainvoke({"messages": PROMPT})
    parts = [part for content in seen for part in content]
    texts = [part["text"] for part in parts if part["type"] == "text"]
    return ran["messages"][-1].content, texts, [part["base64"] for part in parts if part["type"] == "image"]


if __name__ == "__main__":
    order = json.load(sys.stdin)
    frameworks = {
        "openai-agents": with_openai_agents,
        "pydantic-ai": with_pydantic_ai,
        "langchain": with_langchain,
    }
    final, texts, images = asyncio.run(frameworks[order.pop("framework")](**order))
    json.dump({"final": final, "texts": texts, "images": images}, sys.stdout)
