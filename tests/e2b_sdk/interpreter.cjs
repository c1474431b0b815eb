// The code interpreter, through the JavaScript SDK. check_interpreter.py runs this.

const assert = require("node:assert/strict");
const { NotFoundError, Sandbox, TimeoutError } = require("@e2b/code-interpreter");

async function checkRuns(sandbox) {
  const seen = [];
  const ran = await sandbox.runCode("import os\nprint('é😀' * 50000)\nos.environ['WHO']", {
    envs: { WHO: "run" },
    onStdout: (message) => seen.push(message.line),
    onResult: (result) => seen.push(result.text),
  });
  assert.equal(seen.join(""), `${"é😀".repeat(50000)}\nrun`);
  assert.deepEqual([ran.text, ran.executionCount, ran.error], ["run", 1, undefined]);
  assert.equal((await sandbox.runCode("1 / 0")).error.name, "ZeroDivisionError");
  const warned = await sandbox.runCode("echo careful >&2", { language: "bash" });
  assert.equal(warned.logs.stderr.join(""), "careful\n");
  await assert.rejects(sandbox.runCode("1", { language: "r" }), /400/);
  await assert.rejects(sandbox.runCode("import time; time.sleep(600)", { timeoutMs: 300 }), TimeoutError);
  assert.equal((await sandbox.runCode("1 + 1")).text, "2");
}

async function checkContexts(sandbox) {
  const context = await sandbox.createCodeContext({ language: "javascript", cwd: "/tmp" });
  assert.deepEqual((await sandbox.listCodeContexts()).find(({ id }) => id === context.id), context);
  assert.equal((await sandbox.runCode("const here = process.cwd(); here", { context })).text, "/tmp");
  await sandbox.restartCodeContext(context);
  assert.equal((await sandbox.runCode("here", { context })).error.name, "ReferenceError");
  await sandbox.removeCodeContext(context);
  await assert.rejects(sandbox.runCode("1", { context }), NotFoundError);
}

async function main() {
  const sandbox = await Sandbox.create();
  try {
    await checkRuns(sandbox);
    await checkContexts(sandbox);
  } finally {
    await sandbox.kill();
  }
  // After a refusal the SDK leaves a timer of 60 s running.
  process.stdout.write("passed\n", () => process.exit(0));
}

main();
