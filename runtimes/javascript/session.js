// Runs one piece of code after another in the same global scope. `src/runner/session/interpreter.rs` has the protocol.
//
// V8's console mode, which only the inspector offers, gives top-level await and lets a name be declared again.
// With the path of `tsc` as its argument, the code is TypeScript.
"use strict";

const fs = require("fs");
const inspector = require("inspector");
const Module = require("module");
const net = require("net");
const path = require("path");
const { inspect, types } = require("util");
const vm = require("vm");
const callbacks = require("./callbacks.js");
// Captured now, since the session's code may redefine any of these globals.
const { Buffer, Error, JSON, Promise, process, setImmediate } = globalThis;

const CHANNEL = 3;
const MAX_VALUE_CHARACTERS = 1 << 20;
const MAX_ERROR_CHARACTERS = 1 << 16;
const MAX_DISPLAYED_BYTES = 8 << 20;
const MOST_DISPLAYED = 1000;
// The `deadline_variable` of the runtime's file.
const DEADLINE = "CORDON_RUN_DEADLINE=";
const INTERRUPTED = 130;
// Thrown by `process.exit`, to unwind the code.
const EXIT = Symbol("process.exit");
const IMPORT = /\bimport(?:(?=\s*\()|\s*(?:([\w$\s,*{}]+?)\s*from\s*)?("[^"\n]+"|'[^'\n]+'))/;
const EXPORT = /^export\s+(?:default\s|\{[^}]*\}(?!\s*from)|(?=[a-z]))/;
const IMPORT_OR_EXPORT = new RegExp(`${IMPORT.source}|${EXPORT.source}`, "gm");

const session = new inspector.Session();
const channel = new net.Socket({ fd: CHANNEL, readable: true, writable: true });
const callStart = new vm.Script("__cordon.start()", { filename: __filename });
const hooks = { start: null, receive: null, import: null };
// Indexed by the run's number. The daemon starts each session with an empty run, which is number 0.
const sources = [];
// For each run in TypeScript, what turns a position in its JavaScript into one in its source.
const locators = [];
const [compiler] = process.argv.splice(2);
const transpiler = compiler ? new (require("./typescript.js").Transpiler)(compiler) : null;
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
  if (transpiler) {
    hooks.import = transpiler.addLoader(require, hooks.import);
  }
  Object.assign(globalThis, { require, module: main, exports: main.exports });
  if (!("display" in globalThis)) {
    Object.defineProperty(globalThis, "display", { value: display, writable: true, configurable: true });
  }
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

// Console mode has neither kind of import, so both become calls, and `export` is dropped. Lines keep their numbers.
function rewriteModuleSyntax(code) {
  let done = "";
  let rest = 0;
  for (const { 0: text, 1: clause = "", 2: specifier, index } of code.matchAll(IMPORT_OR_EXPORT)) {
    done += code.slice(rest, index);
    rest = index + text.length;
    if (!endsInCode(done)) {
      done += text;
    } else if (text.startsWith("export")) {
      done += text.replace(/[^\n]/g, " ");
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

// Through a buffer, which replaces half a surrogate pair.
function wellFormed(text) {
  return Buffer.from(text).toString();
}

function show(value) {
  const text = inspect(value, { depth: 4, maxStringLength: MAX_VALUE_CHARACTERS / 2 });
  const leftOut = text.length - MAX_VALUE_CHARACTERS;
  return wellFormed(leftOut > 0 ? `${text.slice(0, MAX_VALUE_CHARACTERS)}... ${leftOut} more characters` : text);
}

// Adds each value to the run's `outputs`.
function display(...values) {
  const run = current;
  for (const value of values) {
    if (run === null || run.isDisplayFull) {
      return;
    }
    const text = show(value);
    run.displayedBytes += Buffer.byteLength(JSON.stringify(text));
    run.isDisplayFull = run.displayedBytes > MAX_DISPLAYED_BYTES || run.outputs.length === MOST_DISPLAYED;
    run.outputs.push({ "text/plain": run.isDisplayFull ? "[The run displayed more, which is left out.]" : text });
  }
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

function toJavaScript(run, source) {
  if (!transpiler) {
    return source;
  }
  const { code, locate, error, line } = transpiler.transpileRun(source);
  if (error) {
    run.place = [run.number, line];
    throw error;
  }
  locators[run.number] = locate;
  return code;
}

// The line and column in a run's source, for those in the JavaScript that was evaluated.
function locate(number, line, column) {
  return locators[number]?.(line, column) ?? [line, column];
}

async function execute(variables, stdin, source) {
  const deadline = Number(variables.find((pair) => pair.startsWith(DEADLINE))?.slice(DEADLINE.length) ?? Infinity);
  const undo = [setVariables(variables.filter((pair) => !pair.startsWith(DEADLINE)))];
  const number = sources.push(source) - 1;
  const run = (current = { number, place: null, undo, outputs: [], displayedBytes: 0, isDisplayFull: false });
  try {
    run.undo.push(setStdin(stdin));
    if (process.env.NODE_USE_ENV_PROXY) {
      // The session may have been given its network after this interpreter started.
      require("./proxy.js");
    }
    const code = rewriteModuleSyntax(toJavaScript(run, source));
    callbacks.beginRun(number);
    const { result, exceptionDetails } = await evaluate(`${code}\n//# sourceURL=run-${number}`);
    const { value } = unwrap(result);
    if (exceptionDetails) {
      // Code that does not parse has no frame to name its line.
      const [line] = locate(number, exceptionDetails.lineNumber + 1, exceptionDetails.columnNumber + 1);
      run.place = result.className === "SyntaxError" ? [number, line] : null;
      throw value;
    }
    const settled = types.isPromise(value) ? { value: await value } : { value };
    const text = settled.value === undefined ? null : show(settled.value);
    const succeed = () => finish(run, Number(process.exitCode ?? 0), { value: text });
    // First one turn of the event loop, in which a rejection that nothing handles comes to light.
    setImmediate(() => run === current && callbacks.awaitCallbacks(deadline, succeed));
  } catch (error) {
    if (error?.code === "ERR_SCRIPT_EXECUTION_INTERRUPTED") {
      finish(run, INTERRUPTED);
    } else {
      fail(run, error);
    }
  }
}

function describe(error, place) {
  const inspected = types.isNativeError(error) ? inspect(error) : `Uncaught ${inspect(error)}`;
  const text = inspected.replace(/(?<=^ +at .{0,500})\brun-(\d+):(\d+):(\d+)/gm, (_, number, line, column) => {
    return `run-${number}:${locate(number, Number(line), Number(column)).join(":")}`;
  });
  const isOurs = (line) => /^\s+at /.test(line) && (line.includes(__dirname) || /node:(inspector|vm)/.test(line));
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

// Anything can be thrown, and reading it may throw in turn.
function summarize(error, place) {
  try {
    const traceback = describe(error, place);
    if (!types.isNativeError(error) && !(error instanceof Error)) {
      return { name: "Uncaught", value: typeof error === "string" ? error : inspect(error), traceback };
    }
    // A subclass that sets no name of its own inherits "Error".
    const name = error.name === "Error" ? error.constructor?.name || error.name : error.name;
    return { name: `${name}`, value: `${error.message}`, traceback };
  } catch {
    return { name: "Uncaught", value: "", traceback: "Uncaught error, which cannot be printed\n" };
  }
}

function fail(run, error) {
  if (error !== EXIT) {
    const { name, value, traceback } = summarize(error, run?.place);
    if (!run || !process.env.CORDON_QUIET_TRACEBACK) {
      process.stderr.write(traceback);
    }
    const cut = (text) => wellFormed(text.slice(0, MAX_ERROR_CHARACTERS));
    finish(run, 1, { error: { name: cut(name), value: cut(value), traceback: cut(traceback) } });
  }
}

function finish(run, exitCode, { value = null, error = null } = {}) {
  if (run !== null && run === current) {
    current = null;
    process.exitCode = undefined;
    run.undo.forEach((undo) => undo());
    const { outputs } = run;
    const valueOutput = value === null ? null : outputs.push({ "text/plain": value }) - 1;
    const reply = { exit_code: exitCode & 0xff, value, images: [], outputs, value_output: valueOutput, error };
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
  callbacks.install();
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
