// Compiles a job with `tsc`, of any version from 4.7, into JavaScript that this Node runs, beside each source.
//
//     node compile.js TSC MAIN [SOURCE...] -- [OPTION...]
//
// It uses only tsc's command line, since TypeScript 7 has another API than those before it.
"use strict";

const { spawnSync } = require("child_process");
const fs = require("fs");
const path = require("path");
const vm = require("vm");
const declarations = require("./declarations.js");

// tsc's complaints that CommonJS has no top-level `await`, `for await` or `await using`, and no `import.meta`.
const TOP_LEVEL_AWAIT = [1378, 1432, 2854];
const IMPORT_META = 1343;
const DIAGNOSTIC = /^(?:(.+?)\(\d+,\d+\): )?error TS(\d+): /;
const EMITTED = "TSFILE: ";
// tsc writes each `import` and `export` on one line.
const RELATIVE_IMPORT = /^((?:import|export)\b[^"'\n]*\bfrom |import )(["'])(\.\.?(?:\/[^"'\n]*)?)\2/gm;

const [tsc, main, ...rest] = process.argv.slice(2);
const jobOptions = rest.slice(rest.indexOf("--") + 1);
// The declarations of a job's own packages are found through its imports.
const sources = rest.slice(0, rest.indexOf("--")).filter((file) => !/\/node_modules\/.*\.d\.ts$/.test(file));
const [major, minor] = require(path.join(tsc, "../../package.json")).version.split(".").map(Number);
const isAtLeast = (wantedMajor, wantedMinor) => major > wantedMajor || (major === wantedMajor && minor >= wantedMinor);

// `nodeTypes` is the `@types` folder that holds Node's types, or null.
function runCompiler(moduleKind, nodeTypes) {
  const options = ["--target", "es2022", "--module", moduleKind, "--moduleDetection", "force"];
  options.push("--esModuleInterop", "--skipLibCheck", "--strict", "false");
  // Before version 6, tsc ignores a tsconfig.json by itself when it is given files.
  options.push(...(major >= 6 ? ["--ignoreConfig"] : ["--moduleResolution", "node"]));
  options.push(...declarations.compilerArguments(isAtLeast, nodeTypes), main, ...sources, ...jobOptions);
  // Last, since this program depends on them.
  options.push("--pretty", "false", "--noEmitOnError", "false", "--listEmittedFiles");
  const ran = spawnSync(process.execPath, [tsc, ...options], { encoding: "utf8", maxBuffer: Infinity });

  const [emitted, diagnostics] = [[], []];
  // A diagnostic's further lines are indented.
  for (const text of (ran.stdout ?? "").split(/\n(?! )/).filter(Boolean)) {
    const match = DIAGNOSTIC.exec(text);
    if (text.startsWith(EMITTED)) {
      emitted.push(text.slice(EMITTED.length));
    } else if (match) {
      diagnostics.push({ text, file: match[1], code: Number(match[2]) });
    }
  }
  if (ran.status !== 0 && (diagnostics.length === 0 || ran.stderr || ran.signal)) {
    fail([ran.stdout, ran.stderr, ran.error, ran.signal && `tsc was ended by ${ran.signal}`].filter(Boolean));
  }
  return { emitted: emitted.filter((file) => file.endsWith(".js")), diagnostics, nodeTypes };
}

function fail(messages) {
  fs.writeFileSync(2, `${messages.join("\n")}\n`);
  process.exit(2);
}

// Gives what was emitted, and the diagnostics that `waived` names. Any other ends this program.
function compile(moduleKind, nodeTypes, waived) {
  let result = runCompiler(moduleKind, nodeTypes);
  // Types that were written for a newer compiler do not parse.
  if (nodeTypes && result.diagnostics.some(({ file }) => /(@types\/node|undici-types)\//.test(file))) {
    result = runCompiler(moduleKind, null);
  }
  const errors = result.diagnostics.filter(
    (diagnostic) => !waived.includes(diagnostic.code) && !declarations.isForLackOfTypes(diagnostic, result.nodeTypes),
  );
  if (errors.length > 0) {
    fail(errors.map(({ text }) => text));
  }
  return { ...result, diagnostics: result.diagnostics.filter(({ code }) => waived.includes(code)) };
}

function parsesAsCommonJs(code) {
  try {
    vm.compileFunction(code.replace(/^#!/, "//"));
    return true;
  } catch {
    return false;
  }
}

// CommonJS has `require` and `__dirname`, and finds a file without its ending. The main file runs in an async function
// if it awaits. Gives false if the program has to be an ES module.
function finishAsCommonJs({ emitted, diagnostics }) {
  if (diagnostics.some(({ file, code }) => code === IMPORT_META || path.resolve(file) !== path.resolve(main))) {
    return false;
  }
  // `@ts-nocheck` silences those diagnostics, so the output is parsed too.
  for (const file of emitted) {
    const code = fs.readFileSync(file, "utf8");
    const isMain = path.resolve(file) === path.resolve(main.replace(/\.ts$/, ".js"));
    if (parsesAsCommonJs(code) && !(isMain && diagnostics.length > 0)) {
      continue;
    }
    // It begins on the first line, so that lines keep their numbers.
    const wrapped = `(async () => {${code.replace(/^#!/, "//")}\n})();\n`;
    if (!isMain || !parsesAsCommonJs(wrapped)) {
      return false;
    }
    fs.writeFileSync(file, wrapped);
  }
  return true;
}

// An ES module must name the whole file that it imports.
function finishAsModules({ emitted }) {
  for (const file of emitted) {
    const complete = (whole, start, quote, name) => {
      const isFile = (ending) => fs.existsSync(path.resolve(file, "..", name + ending));
      const ending = [".js", "/index.js"].find(isFile);
      return ending ? `${start}${quote}${name}${ending}${quote}` : whole;
    };
    fs.writeFileSync(file, fs.readFileSync(file, "utf8").replace(RELATIVE_IMPORT, complete));
  }
  // A Node that can `require` an ES module also recognises one by its syntax.
  if (!process.features.require_module && !fs.existsSync("package.json")) {
    fs.writeFileSync("package.json", '{"type": "module"}\n');
  }
}

function isModulePackage() {
  try {
    return JSON.parse(fs.readFileSync("package.json", "utf8").replace(/^\uFEFF/, "")).type === "module";
  } catch {
    return false;
  }
}

function compileJob() {
  let nodeTypes = declarations.findNodeTypes(tsc);
  if (!isModulePackage()) {
    const result = compile("commonjs", nodeTypes, [...TOP_LEVEL_AWAIT, IMPORT_META]);
    if (finishAsCommonJs(result)) {
      return;
    }
    nodeTypes = result.nodeTypes;
  }
  finishAsModules(compile("es2022", nodeTypes, []));
}

compileJob();
