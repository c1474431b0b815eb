// Commands, terminals and files through E2B's JavaScript SDK. check_envd.py runs this.
const assert = require("node:assert/strict");
const e2b = require("e2b");

async function checkCommands({ commands }) {
  assert.equal((await commands.run("echo $A $PWD", { envs: { A: "é" } })).stdout, "é /home/user\n");
  await assert.rejects(commands.run("exit 3"), { exitCode: 3 });
  await assert.rejects(commands.run("true", { user: "root" }), e2b.AuthenticationError);
  const first = await commands.run("cat", { background: true, stdin: true });
  await first.disconnect();
  assert.deepEqual((await commands.list()).map((process) => process.args), [["-l", "-c", "cat"]]);
  const second = await commands.connect(first.pid);
  await commands.sendStdin(first.pid, "text");
  await commands.closeStdin(first.pid);
  assert.equal((await second.wait()).stdout, "text");
  assert.equal(await commands.kill(first.pid), false);
  await assert.rejects(commands.connect(first.pid), e2b.NotFoundError);
  await assert.rejects(commands.run("sleep 600", { timeoutMs: 300 }), e2b.TimeoutError);
}

async function checkTerminal({ pty }) {
  let shown = "";
  const first = await pty.create({ cols: 80, rows: 24, onData() {} });
  await first.disconnect();
  const second = await pty.connect(first.pid, { onData: (bytes) => (shown += Buffer.from(bytes)) });
  await pty.resize(first.pid, { cols: 100, rows: 30 });
  await pty.sendInput(first.pid, Buffer.from("stty size; exit\n"));
  await second.wait();
  assert.match(shown, /30 100/);
  assert.equal(await pty.kill(first.pid), false);
}

async function checkFiles({ files }) {
  assert.deepEqual([await files.makeDir("folder"), await files.makeDir("folder")], [true, false]);
  let report;
  const reported = new Promise((resolve) => (report = resolve));
  const watcher = await files.watchDir("folder", (event) => event.type === "write" && report(event.name));
  await files.write([{ path: "folder/a", data: "one" }, { path: "folder/é", data: new Blob(["two"]) }]);
  assert.equal(await reported, "a");
  await watcher.stop();
  await files.write("folder/c", "three", { gzip: true });
  assert.deepEqual([await files.read("folder/é"), await files.read("folder/c")], ["two", "three"]);
  await files.rename("folder/a", "folder/b");
  assert.deepEqual((await files.list("folder")).map((entry) => entry.name), ["b", "c", "é"]);
  const { type, size, modifiedTime } = await files.getInfo("folder/b");
  assert.deepEqual([type, size, modifiedTime instanceof Date], ["file", 3, true]);
  await files.remove("folder");
  assert.equal(await files.exists("folder"), false);
  await assert.rejects(files.read("folder/b"), e2b.FileNotFoundError);
}

async function main() {
  const sandbox = await e2b.Sandbox.create();
  try {
    await checkCommands(sandbox);
    await checkTerminal(sandbox);
    await checkFiles(sandbox);
  } finally {
    await sandbox.kill();
  }
  console.log("done");
}

main();
