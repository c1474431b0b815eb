// Tells the compiler what the Node that runs this has: its JavaScript library, and its own modules and globals.
"use strict";

const fs = require("fs");
const path = require("path");

// Outside the work folder, so that it is not carried into the job's run.
const GENERATED = "/tmp/cordon-node.d.ts";
// The job's own, then those of the package set or environment.
const PROJECT_TYPES = ["/work/node_modules/@types", "/node_modules/@types"];
const SYSTEM_MODULES = ["/usr/local/lib/node_modules", "/usr/lib/node_modules", "/usr/share/nodejs"];

const ARRAY_SEARCHES = `
  findLast(test: (value: T, index: number, array: T[]) => unknown, self?: any): T | undefined;
  findLastIndex(test: (value: T, index: number, array: T[]) => unknown, self?: any): number;`;
const ARRAY_COPIES = `
  toReversed(): T[];
  toSorted(compare?: (a: T, b: T) => number): T[];
  toSpliced(start: number, count?: number, ...items: T[]): T[];
  with(index: number, value: T): T[];`;
const forArrays = (members) => `interface Array<T> {${members}} interface ReadonlyArray<T> {${members}}`;

// What JavaScript has gained since ES2022. If Node `has` it, the compiler gets it as `lib` from the version `since`
// on, and an older compiler gets the declarations in `otherwise`.
const ADDITIONS = [
  { has: [].findLast, lib: "es2023.array", since: [5, 0], otherwise: forArrays(ARRAY_SEARCHES) },
  { has: [].toSorted, lib: "es2023", since: [5, 2], otherwise: forArrays(ARRAY_COPIES) },
  { has: Symbol.dispose, lib: "esnext.disposable", since: [5, 2], otherwise: "" },
  { has: ArrayBuffer.prototype.resize, lib: "es2024.arraybuffer", since: [5, 7], otherwise: "" },
  {
    has: "".isWellFormed,
    lib: "es2024.string",
    since: [5, 7],
    otherwise: "interface String { isWellFormed(): boolean; toWellFormed(): string }",
  },
  {
    has: Object.groupBy,
    lib: "esnext",
    since: [5, 4],
    otherwise: `
      interface ObjectConstructor {
        groupBy<K extends PropertyKey, T>(items: Iterable<T>, key: (item: T, index: number) => K): Partial<Record<K, T[]>>;
      }
      interface MapConstructor { groupBy<K, T>(items: Iterable<T>, key: (item: T, index: number) => K): Map<K, T[]> }`,
  },
  {
    has: Promise.withResolvers,
    lib: "esnext",
    since: [5, 4],
    otherwise: `
      interface PromiseConstructor {
        withResolvers<T>(): { promise: Promise<T>; resolve(value: T | PromiseLike<T>): void; reject(why?: any): void };
      }`,
  },
  {
    has: Set.prototype.union,
    lib: "esnext",
    since: [5, 5],
    otherwise: `
      interface ArrayConstructor { fromAsync(items: any, map?: (item: any, index: number) => any): Promise<any[]> }
      interface Set<T> {
        union<U>(other: ReadonlySet<U>): Set<T | U>;
        intersection<U>(other: ReadonlySet<U>): Set<T & U>;
        difference(other: ReadonlySet<unknown>): Set<T>;
        symmetricDifference<U>(other: ReadonlySet<U>): Set<T | U>;
        isSubsetOf(other: ReadonlySet<unknown>): boolean;
        isSupersetOf(other: ReadonlySet<unknown>): boolean;
        isDisjointFrom(other: ReadonlySet<unknown>): boolean;
      }`,
  },
];

// A module whose types are not installed has the type `any`.
const ANY_MODULE = 'declare module "*";';
// For a host without @types/node. The `dom` library describes the globals that Node shares with browsers, but Node's
// timers are objects.
const UNTYPED_NODE = `
  declare var process: any, require: any, module: any, exports: any, global: any, Buffer: any;
  declare var setImmediate: any, clearImmediate: any, __dirname: string, __filename: string;
  declare function setTimeout(callback: (...args: any[]) => void, ms?: number, ...args: any[]): any;
  declare function setInterval(callback: (...args: any[]) => void, ms?: number, ...args: any[]): any;
  interface ErrorConstructor { captureStackTrace(target: object, above?: Function): void; stackTraceLimit: number }
  interface ImportMeta { dirname: string; filename: string }
  type Buffer = any;
  type BufferEncoding = string;
  type NodeRequire = any;
  type NodeModule = any;`;

// The first `@types` folder that has Node's types, or null.
function findNodeTypes(tsc) {
  const besideCompiler = path.join(tsc, "../../..");
  const besideNode = path.join(process.execPath, "../../lib/node_modules");
  const installed = [besideCompiler, besideNode, ...SYSTEM_MODULES].map((folder) => path.join(folder, "@types"));
  return [...PROJECT_TYPES, ...installed].find((folder) => fs.existsSync(`${folder}/node/index.d.ts`)) ?? null;
}

// The options that load Node's types, and the project's other global ones, such as those of a test framework.
function typesOptions(nodeTypes) {
  const roots = PROJECT_TYPES.filter((folder) => fs.existsSync(folder));
  const names = roots.flatMap((folder) => fs.readdirSync(folder)).filter((name) => !/^(node$|\.)/.test(name));
  if (nodeTypes) {
    return ["--typeRoots", [nodeTypes, ...roots].join(), "--types", ["node", ...names].join()];
  }
  if (names.length > 0) {
    return ["--typeRoots", roots.join(), "--types", names.join()];
  }
  // The command line cannot give an empty list of types, so the compiler looks for them where there are none.
  return ["--typeRoots", __dirname];
}

// `isAtLeast(major, minor)` compares the compiler's version.
function compilerArguments(isAtLeast, nodeTypes) {
  const libraries = new Set(["es2022", "dom", "dom.iterable"]);
  if (isAtLeast(5, 4)) {
    libraries.add("dom.asynciterable");
  }
  const generated = nodeTypes ? [ANY_MODULE] : [ANY_MODULE, UNTYPED_NODE];
  for (const { lib, since, otherwise } of ADDITIONS.filter(({ has }) => has)) {
    if (isAtLeast(...since)) {
      libraries.add(lib);
    } else {
      generated.push(otherwise);
    }
  }
  fs.writeFileSync(GENERATED, generated.join("\n"));
  return ["--lib", [...libraries].join(), ...typesOptions(nodeTypes), GENERATED];
}

// Whether tsc complains only because the code names a type of a module that has no types here. It then takes that type
// as `any`, and checks the rest.
function isForLackOfTypes({ code, file, text }, nodeTypes) {
  switch (code) {
    case 2694: // Namespace 'A' has no exported member 'B'.
      return text.includes(`'"*"'`);
    case 2709: {
      // Cannot use namespace 'A' as a type. That is how tsc sees a name that was imported from such a module.
      const name = /'([^']+)'/.exec(text)[1];
      return !fs.readFileSync(file, "utf8").includes(`namespace ${name} `);
    }
    case 2503: // Cannot find namespace 'A'.
      return !nodeTypes && text.includes("'NodeJS'");
    case 2347: // Untyped function calls may not accept type arguments.
      return !nodeTypes;
    default:
      return false;
  }
}

module.exports = { compilerArguments, findNodeTypes, isForLackOfTypes };
