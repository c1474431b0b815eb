// The life of a sandbox, through the JavaScript SDK. check_control.py runs this.
const assert = require("node:assert/strict");
const { Sandbox } = require("e2b");

async function main() {
  const metadata = { "a key/é": "b %41&=+" };
  const sandbox = await Sandbox.create({ metadata, timeoutMs: 1_000_000 });
  const id = sandbox.sandboxId;
  assert.equal(sandbox.getHost(80), `80-${id}.cordon.invalid`);
  await sandbox.setTimeout(2_000_000);
  const info = await sandbox.getInfo();
  assert.deepEqual([info.state, info.metadata], ["running", metadata]);
  assert.ok(info.endAt - info.startedAt >= 2_000_000);
  assert.equal((await sandbox.getMetrics())[0].memTotal, 512 << 20);
  await sandbox.updateNetwork({ allowInternetAccess: false });
  await assert.rejects(sandbox.updateNetwork({ denyOut: ["192.0.2.1"] }), /denyOut/);
  await assert.rejects(sandbox.createSnapshot(), /does not support/);
  await assert.rejects(Sandbox.create("unknown"), /unknown/);

  assert.deepEqual([await sandbox.pause(), await sandbox.pause()], [true, false]);
  assert.equal((await Sandbox.getInfo(id)).state, "paused");
  const [fork] = await (await Sandbox.connect(id)).fork();
  const pages = Sandbox.list({ query: { metadata, state: ["running"] }, limit: 1 });
  const listed = [];
  while (pages.hasNext) listed.push(...(await pages.nextItems()));
  assert.deepEqual(listed.map((each) => each.sandboxId), [fork.sandboxId, id]);

  assert.deepEqual([await Sandbox.kill(id), await Sandbox.kill(id)], [true, false]);
  await assert.rejects(Sandbox.connect(id), /not found/);
  console.log("done");
}

main();
