// Runs one piece of code after another in the same global scope. `src/runner/session/interpreter.rs` has the protocol.
//
// V8's console mode, which only the inspector offers, gives top-level await and lets a name be declared again.
"use strict";

const fs = require("fs");
const inspector = require("inspector");
const Module = require("module");
const net = require("net");
const path = require("path");
const { inspect, types } = require("util");
const vm = require("vm");
// Captured now, since the session's code may redefine any of these globals.
const { Buffer, JSON, Promise, process, setImmediate } = globalThis;

const CHANNEL = 3;
const MAX_VALUE_CHARACTERS = 1 << 20;
const INTERRUPTED = 130;
// Thrown by `process.exit`, to unwind the code.
const EXIT = Symbol("process.exit");
const IMPORT = /\bimport(?:(?=\s*\()|\s*(?:([\w$\s,*{}]+?)\s*from\s*)?("[^"\n]+"|'[^'\n]+'))/g;

const session = new inspector.Session();
const channel = new net.Socket({ fd: CHANNEL, readable: true, writable: true });
const callStart = new vm.Script("__cordon.start()", { filename: __filename });
const hooks = { start: null, receive: null, import: null };
// Indexed by the run's number. The daemon starts each session with an empty run, which is number 0.
const sources = [];
// The run that is not yet answered.
let current = null;

// `import` ignores NODE_PATH, so it would not find what `npm install -g` has installed.
function withGlobalPackages(importHere) {
  return async (name, options) => {
    try {
      return await importHere(name, options);
    } catch (error) {
      const packageName = /^(@[^/]+\/)?[^./][^/]*/.exec(name)?.[0];
      const folder = Module.globalPaths.find((folder) => packageName && fs.existsSync(path.join(folder, packageName)));
      if (error?.code !== "ERR_MODULE_NOT_FOUND" || !folder) {
        throw error;
      }
      return importerIn(path.join(folder, "..", "main.js"))(name, options);
    }
  };
}

// The `import()` that a module of this name would have.
function importerIn(filename) {
  const module = Object.assign(new Module(filename), { filename });
  module._compile("exports.import = (name, options) => import(name, options)", filename);
  return module.exports.import;
}

function furnishGlobals() {
  const filename = path.resolve("main.js");
  const main = Object.assign(new Module(filename), { filename });
  const require = Object.assign(Module.createRequire(filename), { main });
  hooks.import = withGlobalPackages(importerIn(filename));
  Object.assign(globalThis, { require, module: main, exports: main.exports });
  Object.assign(globalThis, { __filename: filename, __dirname: path.dirname(filename) });
  Object.defineProperty(globalThis, "__cordon", { value: hooks });
  process.argv[1] = filename;
  process.exit = (code) => {
    finish(current, Number(code ?? process.exitCode ?? 0));
    throw EXIT;
  };
}

// Whether a keyword could follow: only outside strings and comments does the parser object to a reserved word.
function endsInCode(text) {
  try {
    new vm.Script(`async () => {${text}enum`);
  } catch (error) {
    return error.message === "Unexpected reserved word";
  }
  return false;
}

function declareImport(clause, specifier) {
  const loaded = `await __cordon.import(${specifier})`;
  const whole = /\*\s*as\s+([\w$]+)/.exec(clause)?.[1];
  const first = /^[\w$]+/.exec(clause)?.[0];
  const named = /\{([^}]*)\}/.exec(clause)?.[1].replace(/\s+as\s+/g, ": ");
  const members = [first && `default: ${first}`, named].filter(Boolean).join(", ").replace(/\s+/g, " ");
  return `const {${members}} = ${loaded}${whole ? `, ${whole} = ${loaded}` : ""};`;
}

// Console mode has neither kind of import, so both become calls. Lines keep their numbers.
function rewriteImports(code) {
  let done = "";
  let rest = 0;
  for (const { 0: text, 1: clause = "", 2: specifier, index } of code.matchAll(IMPORT)) {
    done += code.slice(rest, index);
    rest = index + text.length;
    if (!endsInCode(done)) {
      done += text;
    } else {
      done += specifier ? declareImport(clause, specifier) + text.replace(/[^\n]/g, "") : "__cordon.import";
    }
  }
  return done + code.slice(rest);
}

// The value that the inspector describes, boxed so that a promise stays one.
function unwrap({ objectId, unserializableValue, value }) {
  const box = {};
  if (objectId) {
    hooks.receive = (object) => void (box.value = object);
    const functionDeclaration = "(object) => __cordon.receive(object)";
    session.post("Runtime.callFunctionOn", { objectId, functionDeclaration, arguments: [{ objectId }] });
    session.post("Runtime.releaseObjectGroup", { objectGroup: "run" });
  } else {
    box.value = unserializableValue ? vm.runInThisContext(unserializableValue) : value;
  }
  return box;
}

function evaluate(expression) {
  let settle;
  const evaluated = new Promise((resolve, reject) => {
    settle = (error, reply) => (error ? reject(error) : resolve(reply));
  });
  hooks.start = () => session.post("Runtime.evaluate", { expression, replMode: true, objectGroup: "run" }, settle);
  evaluated.catch(() => {});
  // Stops a loop that never yields, if it comes before the first await.
  callStart.runInThisContext({ breakOnSigint: true, displayErrors: false });
  return evaluated;
}

function show(value) {
  const text = inspect(value, { depth: 4, maxStringLength: MAX_VALUE_CHARACTERS / 2 });
  const leftOut = text.length - MAX_VALUE_CHARACTERS;
  return leftOut > 0 ? `${text.slice(0, MAX_VALUE_CHARACTERS)}... ${leftOut} more characters` : text;
}

// Gives what undoes it.
function setVariables(pairs) {
  const before = pairs.map((pair) => {
    const name = pair.slice(0, pair.indexOf("="));
    const old = process.env[name];
    process.env[name] = pair.slice(name.length + 1);
    return [name, old];
  });
  return () => before.forEach(([name, old]) => (old === undefined ? delete process.env[name] : (process.env[name] = old)));
}

// Node cannot copy a descriptor, but a file that is opened gets the lowest number that is free.
function openAsStdin(file) {
  try {
    fs.closeSync(0);
  } catch {
    // The code has closed it.
  }
  fs.openSync(file, "r");
  let stream;
  const get = () => (stream ??= fs.createReadStream(null, { fd: 0, autoClose: false }));
  Object.defineProperty(process, "stdin", { configurable: true, enumerable: true, get });
}

// Gives what undoes it.
function setStdin(text) {
  if (text === "") {
    return () => {};
  }
  const file = `/dev/shm/.stdin-${process.pid}`;
  fs.writeFileSync(file, text);
  openAsStdin(file);
  fs.unlinkSync(file);
  return () => openAsStdin("/dev/null");
}

async function execute(variables, stdin, code) {
  const run = (current = { number: sources.push(code) - 1, place: null, undo: [setVariables(variables)] });
  try {
    run.undo.push(setStdin(stdin));
    if (process.env.NODE_USE_ENV_PROXY) {
      // The session may have been given its network after this interpreter started.
      require("./proxy.js");
    }
    const { result, exceptionDetails } = await evaluate(`${rewriteImports(code)}\n//# sourceURL=run-${run.number}`);
    const { value } = unwrap(result);
    if (exceptionDetails) {
      // Code that does not parse has no frame to name its line.
      run.place = result.className === "SyntaxError" ? [run.number, exceptionDetails.lineNumber + 1] : null;
      throw value;
    }
    const settled = types.isPromise(value) ? { value: await value } : { value };
    const text = settled.value === undefined ? null : show(settled.value);
    // One turn of the event loop, in which a rejection that nothing handles comes to light.
    setImmediate(() => finish(run, Number(process.exitCode ?? 0), text));
  } catch (error) {
    if (error?.code === "ERR_SCRIPT_EXECUTION_INTERRUPTED") {
      finish(run, INTERRUPTED);
    } else {
      fail(run, error);
    }
  }
}

function describe(error, place) {
  const text = types.isNativeError(error) ? inspect(error) : `Uncaught ${inspect(error)}`;
  const isOurs = (line) => /^\s+at /.test(line) && (line.includes(__filename) || /node:(inspector|vm)/.test(line));
  const lines = [];
  let beneath = false;
  for (const line of text.split("\n")) {
    beneath = /^\s+at /.test(line) && (beneath || isOurs(line));
    if (!beneath) {
      lines.push(line);
    } else if (line.endsWith(" {")) {
      lines.push(`${lines.pop()} {`);
    }
  }
  const [number, row] = /^\s+at .*\brun-(\d+):(\d+)/m.exec(text)?.slice(1) ?? place ?? [];
  const source = sources[number]?.split("\n")[row - 1];
  return `${source ? `run-${number}:${row}\n${source.slice(0, 500)}\n\n` : ""}${lines.join("\n")}\n`;
}

function fail(run, error) {
  if (error !== EXIT) {
    try {
      process.stderr.write(describe(error, run?.place));
    } catch {
      process.stderr.write("Uncaught error, which cannot be printed\n");
    }
    finish(run, 1);
  }
}

function finish(run, exitCode, value = null) {
  if (run !== null && run === current) {
    current = null;
    process.exitCode = undefined;
    run.undo.forEach((undo) => undo());
    // Through a buffer, which replaces half a surrogate pair.
    const reply = { exit_code: exitCode & 0xff, value: value && Buffer.from(value).toString(), images: [] };
    channel.write(`${JSON.stringify(reply)}\n`);
  }
}

function serve() {
  process.on("SIGINT", () => finish(current, INTERRUPTED));
  process.on("uncaughtException", (error) => fail(current, error));
  process.on("unhandledRejection", (error) => fail(current, error));
  // Output must be in its pipe before the reply is sent.
  for (const stream of [process.stdout, process.stderr]) {
    stream._handle?.setBlocking(true);
    stream.on("error", () => {});
  }
  session.connect();
  furnishGlobals();
  const chunks = [];
  channel.on("data", (chunk) => {
    chunks.push(chunk);
    if (chunk.at(-1) === 0) {
      const [count, ...words] = Buffer.concat(chunks).toString().slice(0, -1).split("\0");
      if (words.length === Number(count) + 2) {
        chunks.length = 0;
        execute(words.slice(0, -2), ...words.slice(-2));
      }
    }
  });
}

serve();
