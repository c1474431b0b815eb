// Sends `fetch` through the proxy in versions of Node that do not know NODE_USE_ENV_PROXY.
"use strict";

const DISPATCHER = Symbol.for("undici.globalDispatcher.1");

// A connector for the HTTP client inside Node, which gives it the socket for each origin.
function connect({ hostname, protocol, port }, done) {
  const net = require("net");
  const secure = protocol === "https:";
  const target = { host: hostname, port: Number(port) || (secure ? 443 : 80) };
  const settle = (socket, event) => {
    socket.once("error", done).once(event, () => done(null, socket.off("error", done)));
  };
  const encrypt = (socket) => {
    const servername = net.isIP(hostname) ? undefined : hostname;
    settle(require("tls").connect({ ...target, socket, servername }), "secureConnect");
  };
  const proxy = process.env[secure ? "https_proxy" : "http_proxy"];
  if (!proxy || (process.env.no_proxy ?? "").split(",").includes(hostname)) {
    return secure ? encrypt() : settle(net.connect(target), "connect");
  }
  const path = `${net.isIPv6(hostname) ? `[${hostname}]` : hostname}:${target.port}`;
  const request = require("http").request(proxy, { method: "CONNECT", path, agent: false });
  request.once("error", done).once("connect", ({ statusCode, statusMessage }, socket) => {
    if (statusCode !== 200) {
      socket.destroy();
      return done(new Error(`the proxy answered ${statusCode} ${statusMessage}`));
    }
    return secure ? encrypt(socket) : done(null, socket);
  });
  request.end();
}

// Loading the client is slow, so it waits for the first `fetch`. A dispatcher of another kind is the job's own.
function install() {
  new Headers();
  const Agent = globalThis[DISPATCHER]?.constructor;
  if (/^_?Agent\d*$/.test(Agent?.name)) {
    globalThis[DISPATCHER] = new Agent({ connect });
  }
}

const builtIn = globalThis.fetch;
if (builtIn && !process.allowedNodeEnvironmentFlags.has("--use-env-proxy")) {
  let installed = false;
  globalThis.fetch = function fetch(input, init = undefined) {
    if (!installed) {
      installed = true;
      install();
    }
    return builtIn(input, init);
  };
}
