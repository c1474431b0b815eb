// Turns a session's TypeScript into JavaScript with the installed compiler. Types are not checked.
"use strict";

const fs = require("fs");
const Module = require("module");
const path = require("path");

const IMPORT_EQUALS = /^import(?=\s+[\w$]+\s*=\s*require\()/gm;

class Transpiler {
  // `program` is the path of `tsc`.
  constructor(program) {
    this.ts = require(path.join(program, "../../lib/typescript.js"));
    this.isBefore5 = parseInt(this.ts.version) < 5;
  }

  // Gives the code, and `locate`, which turns a line and column of that into the source's. If the source does not
  // parse, it gives `error` and its `line`. All count from 1.
  transpileRun(source) {
    // An import that this run does not use is kept, since a later run may use it.
    const keepImports = this.isBefore5 ? { preserveValueImports: true } : { verbatimModuleSyntax: true };
    const options = { ...keepImports, module: "esnext", moduleDetection: "force", sourceMap: true };
    const { outputText, sourceMapText, diagnostics } = this.#transpile(source.replace(IMPORT_EQUALS, "const "), options);
    const fault = diagnostics.find((diagnostic) => diagnostic.file);
    if (fault) {
      const error = new SyntaxError(this.ts.flattenDiagnosticMessageText(fault.messageText, "\n"));
      return { error, line: fault.file.getLineAndCharacterOfPosition(fault.start).line + 1 };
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
      const options = { module: "commonjs", esModuleInterop: true };
      module._compile(this.#transpile(fs.readFileSync(filename, "utf8"), options).outputText, filename);
    };
    return async (name, options) => {
      const stem = /^\.{0,2}\//.test(name) && path.resolve(require.main.filename, "..", name.replace(/\.[jt]s$/, ""));
      const isTypeScript = stem && fs.existsSync(`${stem}.ts`) && !(name.endsWith(".js") && fs.existsSync(`${stem}.js`));
      return isTypeScript ? require(`${stem}.ts`) : importOther(name, options);
    };
  }

  #transpile(source, options) {
    const compilerOptions = { target: "es2022", newLine: "lf", experimentalDecorators: this.isBefore5, ...options };
    return this.ts.transpileModule(source, { compilerOptions, fileName: "main.ts", reportDiagnostics: true });
  }
}

module.exports = { Transpiler };
