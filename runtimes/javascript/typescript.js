// Turns a session's TypeScript into JavaScript with the installed compiler. Types are not checked.
"use strict";

const fs = require("fs");
const Module = require("module");
const path = require("path");

const IMPORT_EQUALS = /^import(?=\s+[\w$]+\s*=\s*require\()/gm;
// The compiler's API takes its enumerations as numbers, which are the same in every version.
const MODULE_COMMONJS = 1;
const MODULE_ESNEXT = 99;
const TARGET_ES2022 = 9;
const DETECTION_FORCE = 3;

// Up to version 6 the compiler is a JavaScript library. Gives a function that transpiles one file.
function libraryCompiler(folder) {
  const ts = require(path.join(folder, "lib/typescript.js"));
  return (source, options) => {
    const { outputText, sourceMapText, diagnostics } = ts.transpileModule(source, options);
    const found = diagnostics.find((diagnostic) => diagnostic.file);
    const fault = found && { message: ts.flattenDiagnosticMessageText(found.messageText, "\n"), offset: found.start };
    return { outputText, sourceMapText, fault };
  };
}

// From version 7 it is a native program. One is started for each file, so that none counts against the session's
// limits between runs.
function nativeCompiler(folder, version) {
  return (source, options) => {
    const client = path.join(folder, "dist/api/sync/api.js");
    const API = process.features.require_module && fs.existsSync(client) ? require(client).API : null;
    if (!API || !("transpileModule" in API.prototype)) {
      throw new Error(
        `a session cannot use TypeScript ${version} on Node ${process.versions.node}; ` +
          "it needs TypeScript 7.1 with Node 20.19 or 22.12, or later ones, or else TypeScript 4.7 to 6",
      );
    }
    const compiler = new API({ cwd: "/" });
    try {
      const { outputText, sourceMapText, diagnostics } = compiler.transpileModule(source, options);
      const found = diagnostics?.find((diagnostic) => diagnostic.fileName);
      return { outputText, sourceMapText, fault: found && { message: found.text, offset: found.pos } };
    } finally {
      compiler.close();
    }
  };
}

class Transpiler {
  // `program` is the path of `tsc`.
  constructor(program) {
    const folder = path.join(program, "../..");
    const { version } = require(path.join(folder, "package.json"));
    this.compile = parseInt(version) < 7 ? libraryCompiler(folder) : nativeCompiler(folder, version);
    this.isBefore5 = parseInt(version) < 5;
  }

  // Gives the code, and `locate`, which turns a line and column of that into the source's. If the source does not
  // parse, it gives `error` and its `line`. All count from 1.
  transpileRun(source) {
    // A session starts with an empty run, which must succeed even if the compiler cannot be used.
    if (source === "") {
      return { code: "" };
    }
    // An import that this run does not use is kept, since a later run may use it.
    const keepImports = this.isBefore5 ? { preserveValueImports: true } : { verbatimModuleSyntax: true };
    const options = { ...keepImports, module: MODULE_ESNEXT, moduleDetection: DETECTION_FORCE, sourceMap: true };
    const rewritten = source.replace(IMPORT_EQUALS, "const ");
    const { outputText, sourceMapText, fault } = this.#transpile(rewritten, options);
    if (fault) {
      return { error: new SyntaxError(fault.message), line: rewritten.slice(0, fault.offset).split("\n").length };
    }
    const locate = (line, column) => {
      const entry = new Module.SourceMap(JSON.parse(sourceMapText)).findEntry(line - 1, column - 1);
      return entry.originalLine === undefined ? [line, column] : [entry.originalLine + 1, entry.originalColumn + 1];
    };
    return { code: outputText.replace(/\/\/# sourceMappingURL=\S*\s*$/, ""), locate };
  }

  // Lets `require` load `.ts` files. Gives an `import()` that loads them too, and leaves the rest to `importOther`.
  addLoader(require, importOther) {
    require.extensions[".ts"] = (module, filename) => {
      const options = { module: MODULE_COMMONJS, esModuleInterop: true };
      module._compile(this.#transpile(fs.readFileSync(filename, "utf8"), options).outputText, filename);
    };
    return async (name, options) => {
      const stem = /^\.{0,2}\//.test(name) && path.resolve(require.main.filename, "..", name.replace(/\.[jt]s$/, ""));
      const isTypeScript = stem && fs.existsSync(`${stem}.ts`) && !(name.endsWith(".js") && fs.existsSync(`${stem}.js`));
      return isTypeScript ? require(`${stem}.ts`) : importOther(name, options);
    };
  }

  #transpile(source, options) {
    const compilerOptions = { target: TARGET_ES2022, experimentalDecorators: this.isBefore5, ...options };
    return this.compile(source, { compilerOptions, fileName: "main.ts", reportDiagnostics: true });
  }
}

module.exports = { Transpiler };
