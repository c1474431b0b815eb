// Runs in a cell, and prints what works there with the package set. `probe.rs` describes its input and output.
"use strict";

const { spawnSync } = require("child_process");
const fs = require("fs");

const CHECK_MS = 120000;
const MAX_OUTPUT_CHARS = 4000;
const PREFIX = "import ";

// Each check has a fresh process. It exits by itself, since a library may leave a timer running.
function run(check) {
  const name = JSON.stringify(check.slice(PREFIX.length));
  const code = `import(${name}).then(() => process.exit(0), (error) => {
    try { require(${name}); process.exit(0); } catch { console.error(error.stack || error); process.exit(1); }
  })`;
  const done = spawnSync(process.execPath, ["-e", code], { encoding: "utf8", timeout: CHECK_MS });
  const output = `${done.stdout || ""}${done.stderr || ""}${done.error || ""}`;
  return { ok: done.status === 0, output: output.slice(0, MAX_OUTPUT_CHARS) };
}

// A package of types, styles, commands or subpaths alone has nothing to import by its name.
function isImportable(name) {
  try {
    return /\.([cm]?js|node)$/.test(require.resolve(name));
  } catch {
    // `require.resolve` does not find an entry that is exported for `import` only.
    const file = `/node_modules/${name}/package.json`;
    const exported = fs.existsSync(file) && JSON.parse(fs.readFileSync(file, "utf8")).exports;
    return Boolean(exported && (exported["."] || exported).import);
  }
}

const { survey, repeat } = JSON.parse(fs.readFileSync(0, "utf8")).scope;
const report = { checks: {}, imports: {}, owners: {} };
for (const name of survey ? survey.requested.filter(isImportable) : []) {
  report.imports[name] = [PREFIX + name];
  report.owners[name] = name;
}
for (const check of survey ? Object.values(report.imports).flat() : repeat.checks) {
  report.checks[check] = run(check);
}
console.log(`\n${JSON.stringify(report)}`);
