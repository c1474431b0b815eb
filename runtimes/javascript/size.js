// Every Node in a cell loads this first, through NODE_OPTIONS.
"use strict";

const os = require("os");

// Before libuv 1.49, Node counts every core that it may run on, whatever its CPU limit. /proc lists the job's own.
if (os.availableParallelism) {
  const ofHost = os.availableParallelism;
  os.availableParallelism = function availableParallelism() {
    return os.cpus().length || ofHost();
  };
}

// cordon puts this option first, and `new Worker` throws if a program passes it on in `execArgv`.
if (/^--max-semi-space-size=/.test(process.execArgv[0])) {
  process.execArgv.shift();
}
