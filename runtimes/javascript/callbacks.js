// Knows which callbacks a session's run has still to get: from its timers, child processes, connections and requests.
//
// What a server, a repeating timer or an earlier run starts is background work, for which no run waits.
"use strict";

const { createHook, executionAsyncResource } = require("async_hooks");
const { Socket } = require("net");
const { performance } = require("perf_hooks");
const { setTimeout } = require("timers");
const { promiseHooks } = require("v8");
const { Date, Math, Object, Set, process } = globalThis;

const LONGEST_WAIT_MS = 3000;
// The wait leaves a quarter of the run's remaining time for the reply, within these bounds.
const LEAST_MARGIN_MS = 100;
const MOST_MARGIN_MS = 500;
// Polls grow further apart, so that a long wait costs little CPU time.
const LONGEST_POLL_MS = 25;
const FIRST_SWEEP_SIZE = 1024;
const BACKGROUND = -1;
const HANDLE_TYPES = new Set(["TCPWRAP", "PIPEWRAP", "PROCESSWRAP"]);
const CONNECTION_TYPES = new Set(["TCPWRAP", "TLSWRAP"]);
// Work on other threads, which Node does not list among its active requests.
const THREAD_JOB_TYPE = /^(WORKER|(?!HTTP)\w+REQUEST)$/;

const now = performance.now.bind(performance);
// By async resource: its type, when it was made, and the number of the run that it belongs to.
const origins = new WeakMap();
// The present run's timers and thread jobs.
const watched = new Set();
let sweepSize = FIRST_SWEEP_SIZE;
let runNumber = BACKGROUND;
let activeAtStart = new Set();
// Until the code has made a stream or a process, no run needs to look at the handles.
let hasMadeHandles = false;
// Whether the callback that ran last is the present run's. Promise reactions run right after it, and so share this.
let isInRun = false;

// A stream's handle, and for TLS the handle beneath that.
function handlesOf(owner) {
  return [owner._handle, owner._handle?._parent].filter(Boolean);
}

function activeHandles() {
  return hasMadeHandles ? process._getActiveHandles() : [];
}

function streamOf(handle) {
  return handle[Object.getOwnPropertySymbols(handle).find((symbol) => symbol.description === "owner_symbol")];
}

function belongsToRun(resource) {
  const origin = origins.get(resource);
  if (origin === undefined || origin.run === BACKGROUND || resource._repeat) {
    return false;
  }
  // An HTTP client keeps idle connections, and a later run's request may take one up.
  return origin.run === runNumber || (CONNECTION_TYPES.has(origin.type) && !activeAtStart.has(resource));
}

function isUnfinished(resource) {
  switch (origins.get(resource).type) {
    case "Timeout":
    case "Immediate":
      return !resource._destroyed;
    case "ZLIB":
      // A stream that has failed keeps its last input.
      return Boolean(resource.buffer) && !streamOf(resource)?.destroyed;
    case "WORKER":
      return true;
    default:
      // The synchronous form of a crypto function makes a job too, which has no callback.
      return Boolean(resource.ondone);
  }
}

function init(_id, type, _trigger, resource) {
  hasMadeHandles ||= HANDLE_TYPES.has(type);
  origins.set(resource, { type, run: isInRun ? runNumber : BACKGROUND, madeAt: type === "Timeout" ? now() : 0 });
  if (isInRun && (type === "Timeout" || type === "Immediate" || type === "ZLIB" || THREAD_JOB_TYPE.test(type))) {
    if (watched.size >= sweepSize) {
      watched.forEach((old) => isUnfinished(old) || watched.delete(old));
      sweepSize = FIRST_SWEEP_SIZE + 2 * watched.size;
    }
    watched.add(resource);
  }
}

function before() {
  const resource = executionAsyncResource();
  const type = origins.get(resource)?.type;
  isInRun = belongsToRun(resource);
  if (watched.has(resource) && THREAD_JOB_TYPE.test(type)) {
    watched.delete(resource);
  }
}

// `end` is a time of `now`. A timer that is due after it does not count.
function hasPending(end) {
  for (const resource of watched) {
    const { type, madeAt } = origins.get(resource);
    const isOutOfReach = type === "Timeout" && (resource._repeat || madeAt + resource._idleTimeout > end);
    if (!isOutOfReach && isUnfinished(resource) && (resource.hasRef?.() ?? true)) {
      return true;
    }
  }
  const isAwaited = (owner) => (owner instanceof Socket ? !owner.server : owner.spawnfile !== undefined);
  const handles = activeHandles().filter(isAwaited).flatMap(handlesOf);
  return handles.some(belongsToRun) || process._getActiveRequests().some(belongsToRun);
}

function install() {
  // An async hook also hooks every promise, which makes `await` several times slower and is not needed here.
  const original = promiseHooks.createHook;
  promiseHooks.createHook = () => () => {};
  createHook({ init, before }).enable();
  promiseHooks.createHook = original;
}

function beginRun(number) {
  runNumber = number;
  isInRun = true;
  watched.clear();
  activeAtStart = new Set(activeHandles().flatMap(handlesOf));
}

// Calls `done` once the present run has nothing pending, or its time to wait is up. `deadline` is when the run times
// out, in milliseconds since 1970.
function awaitCallbacks(deadline, done) {
  const number = runNumber;
  const left = deadline - Date.now();
  const margin = Math.min(MOST_MARGIN_MS, Math.max(LEAST_MARGIN_MS, left / 4));
  const end = now() + Math.min(LONGEST_WAIT_MS, left - margin);
  // A handle that is closing is listed nowhere and has a callback to come, so it takes two quiet polls to be sure.
  const poll = (wasQuiet, pause) => {
    const isQuiet = !hasPending(end);
    if (number !== runNumber || (isQuiet && wasQuiet) || now() >= end) {
      done();
    } else {
      isInRun = false;
      setTimeout(poll, isQuiet ? 1 : Math.min(pause, end - now() + 1), isQuiet, Math.min(pause + 1, LONGEST_POLL_MS));
    }
  };
  poll(true, 1);
}

module.exports = { install, beginRun, awaitCallbacks };
