// Node is started ahead in a confined cell, and waits here, just before it looks for main.js.
"use strict";

const fs = require("fs");

const COMMAND_FD = 3;

// Loads and compiles what printing needs. The real streams stay untouched, since opening one changes its pipe.
function warmUpConsole() {
  require("net");
  require("tty");
  const sink = new (require("stream").Writable)({ write: (_chunk, _encoding, done) => done() });
  new console.Console({ stdout: sink, colorMode: false, ignoreErrors: false }).log("%s", "text", 1, { list: [1] });
}

// Reads the job's command, which blocks until there is a job. It is a list of NUL-terminated words: the number of
// arguments, the arguments (starting with the program and the script), then the environment as NAME=VALUE.
function takeJob() {
  const words = fs.readFileSync(COMMAND_FD, "utf8").split("\0").slice(0, -1);
  fs.closeSync(COMMAND_FD);
  if (words.length === 0) {
    process.exit(0);
  }
  const end = 1 + Number(words[0]);
  process.argv.push(...words.slice(3, end));
  for (const name of Object.keys(process.env)) {
    delete process.env[name];
  }
  for (const pair of words.slice(end)) {
    const equals = pair.indexOf("=");
    process.env[pair.slice(0, equals)] = pair.slice(equals + 1);
  }
}

// Workers load this file too.
if (require("worker_threads").isMainThread) {
  warmUpConsole();
  takeJob();
}
delete require.cache[__filename];
