// Node is started ahead in a confined cell, and waits here, just before it looks for main.js.
"use strict";

const fs = require("fs");

const COMMAND_FD = 3;
const ownNames = Object.keys(process.env);
const ownPairs = ownNames.map((name) => `${name}=${process.env[name]}`);

// Loads and compiles what printing needs. The real streams stay untouched, since opening one changes its pipe.
function warmUpConsole() {
  require("net");
  require("tty");
  const sink = new (require("stream").Writable)({ write: (_chunk, _encoding, done) => done() });
  new console.Console({ stdout: sink, colorMode: false, ignoreErrors: false }).log("%s", "text", 1, { list: [1] });
}

// Reads the job's command, which blocks until there is a job. It is a list of NUL-terminated words: the number of
// arguments, the arguments (starting with the program, Node's options and the script), then the environment as
// NAME=VALUE.
function takeJob() {
  const words = fs.readFileSync(COMMAND_FD, "utf8").split("\0").slice(0, -1);
  fs.closeSync(COMMAND_FD);
  if (words.length === 0) {
    process.exit(0);
  }
  const end = 1 + Number(words[0]);
  const script = words.findIndex((word, index) => index > 1 && !word.startsWith("-"));
  process.argv.push(...words.slice(script + 1, end));
  takeVariables(words.slice(end));
}

// Changing a variable is slow, so those at the front that have the right names stay. The order is a cold start's.
function takeVariables(pairs) {
  const names = pairs.map((pair) => pair.slice(0, pair.indexOf("=")));
  let kept = 0;
  while (kept < ownNames.length && ownNames[kept] === names[kept]) {
    kept++;
  }
  for (const name of ownNames.slice(kept)) {
    delete process.env[name];
  }
  pairs.forEach((pair, index) => {
    if (index >= kept || pair !== ownPairs[index]) {
      process.env[names[index]] = pair.slice(names[index].length + 1);
    }
  });
}

// Workers load this file too.
if (require("worker_threads").isMainThread) {
  require("./size.js");
  warmUpConsole();
  takeJob();
}
delete require.cache[__filename];
