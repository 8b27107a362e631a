// Draws each state that the server sends. Text only ever goes into textContent.
"use strict";

const STALE_S = 1.5, RECONNECT_S = 3, MANY_ANCHORS = 32, FOLLOW_M = 25;
const STATUSES = {
  starting: "Starting", tracking: "Tracking", uwb_only: "UWB only",
  dead_reckoning: "Dead reckoning", lost: "Lost",
};
const GRAVITY = ["faulty", "blocked", "silent", "sound"];
const $ = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
const seconds = () => performance.now() / 1000;
const fixed = (value, digits) => (value === null ? "?" : value.toFixed(digits));
const anchorName = (id) => (id > 4095 ? `0x${id.toString(16).toUpperCase()}` : `${id}`);
const background = new Image();
let state = null, source = null, heardAt = -Infinity, openedAt = 0, leastLag = Infinity;
let follows = false;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function write(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

// Only if it has changed, so that it can be scrolled, selected and read aloud.
function list(id, items) {
  const key = JSON.stringify(items);
  if ($(id).shown === key) return;
  $(id).shown = key;
  $(id).replaceChildren(...items.map(([text, className]) => element("li", text, className)));
}

function cleared(canvas) {
  const pen = canvas.getContext("2d"), { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  return { pen, width, height };
}

function line(pen, points, style, width) {
  pen.beginPath();
  points.forEach((point) => pen.lineTo(...point));
  Object.assign(pen, { strokeStyle: style, lineWidth: width, lineJoin: "round" }).stroke();
}

function spot(pen, [x, y], radius, style, radiusY = radius) {
  pen.beginPath();
  pen.ellipse(x, y, radius, radiusY, 0, 0, 2 * Math.PI);
  Object.assign(pen, { fillStyle: style }).fill();
}

// The middle and the size of what an axis must show.
function extent(axis) {
  if (follows && state.pose && axis < 2) return [state.pose.position[axis], FOLLOW_M];
  const values = state.anchors.map((anchor) => anchor.position[axis]);
  if (state.pose && state.status !== "starting") values.push(state.pose.position[axis]);
  const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
  return [(low + high) / 2, Math.max(high - low, 1)];
}

function ticks(middle, scale, pixels) {
  const least = 45 / scale, decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= least);
  const first = Math.ceil((middle - pixels / scale / 2) / step);
  const count = Math.ceil(pixels / scale / step);
  return Array.from({ length: count }, (_, k) => +((first + k) * step).toPrecision(9));
}

// x runs to the right, and the axis `up` upwards: 1 for y, 2 for z.
function drawMap(canvas, up) {
  const { pen, width, height } = cleared(canvas);
  const [[midX, sizeX], [midY, sizeY]] = [extent(0), extent(up)];
  let scaleX = (width - 80) / sizeX, scaleY = (height - 56) / sizeY;
  if (up === 1) scaleX = scaleY = Math.min(scaleX, scaleY);
  const toX = (x) => width / 2 + (x - midX) * scaleX, toY = (y) => height / 2 - (y - midY) * scaleY;
  const at = (position) => [toX(position[0]), toY(position[up])];

  if (up === 1 && state.background && background.naturalWidth) {
    const [x, y, across, along] = state.background;
    pen.drawImage(background, toX(x), toY(y + along), across * scaleX, along * scaleY);
  }
  pen.fillStyle = "#888";
  for (const x of ticks(midX, scaleX, width)) {
    line(pen, [[toX(x), 0], [toX(x), height]], "#00000014", 1);
    if (toX(x) > 24 && toX(x) < width - 40) pen.fillText(x, toX(x) + 2, height - 3);
  }
  for (const y of ticks(midY, scaleY, height)) {
    line(pen, [[0, toY(y)], [width, toY(y)]], "#00000014", 1);
    if (toY(y) > 28 && toY(y) < height - 14) pen.fillText(y, 3, toY(y) - 2);
  }
  pen.fillText("x", width - 12, height - 3);
  pen.fillText("xyz"[up], 3, 12);

  drawAnchors(pen, at);
  line(pen, state.trail.map(at), `${colour("robot")}80`, 1.5);
  if (!state.pose) return;
  const { position, bounds, yaw, age } = state.pose, centre = at(position);
  const tint = age > STALE_S ? colour("silent") : colour("robot");
  const [across, along] = [bounds[0] ?? 1e3, bounds[up - 1] ?? 1e3];
  spot(pen, centre, across * scaleX, `${tint}26`, along * scaleY);
  if (up === 1 && yaw !== null) {
    const tip = [centre[0] + 22 * Math.cos(yaw), centre[1] - 22 * Math.sin(yaw)];
    line(pen, [centre, tip], tint, 3);
  }
  spot(pen, centre, 6, tint);
}

// Anchors that coincide in this view get their names one above the other.
function drawAnchors(pen, at) {
  const isMany = state.anchors.length > MANY_ANCHORS, names = [];
  const rank = (anchor) => (isMany && anchor.state === "silent" ? 9 : GRAVITY.indexOf(anchor.state));
  const gravestFirst = [...state.anchors].sort((a, b) => rank(a) - rank(b));
  for (const anchor of [...gravestFirst].reverse()) {
    spot(pen, at(anchor.position), rank(anchor) === 9 ? 2 : isMany ? 4 : 5, colour(anchor.state));
  }
  for (const anchor of gravestFirst.filter((each) => rank(each) < 9)) {
    const [x, y] = at(anchor.position), name = anchorName(anchor.id);
    const width = pen.measureText(name).width;
    const left = x + 8 + width > pen.canvas.clientWidth ? x - 8 - width : x + 8;
    const isFree = (top) => names.every(([a, b]) => Math.abs(a - left) > width || Math.abs(b - top) > 11);
    const top = (isMany ? [y - 4] : [y - 2, y + 11, y - 15, y + 24]).find(isFree);
    if (top === undefined) continue;
    names.push([left, top]);
    pen.fillStyle = colour(anchor.state);
    pen.fillText(name, left, top);
  }
}

function drawNoise(canvas, noise) {
  const { pen, width, height } = cleared(canvas);
  if (!noise) return;
  const step = width / noise.seen.length, most = Math.max(...noise.seen, ...noise.learned);
  const toY = (share) => height - 1 - ((height - 3) * share) / most;
  pen.fillStyle = "#b9c4cc";
  noise.seen.forEach((share, k) => pen.fillRect(k * step, toY(share), step - 0.5, height));
  line(pen, noise.learned.map((share, k) => [(k + 0.5) * step, toY(share)]), "#222", 1.3);
}

// On a large site, most anchors are silent only because they are far away.
function showAnchors() {
  const named = new Set(state.findings.flatMap((finding) => finding[3]));
  let shown = state.anchors;
  if (shown.length > MANY_ANCHORS) {
    shown = shown.filter((anchor) => anchor.state !== "silent" || named.has(anchor.id));
    shown.sort((a, b) => GRAVITY.indexOf(a.state) - GRAVITY.indexOf(b.state));
  }
  const cards = $("anchors").children;
  while (cards.length > shown.length) cards[cards.length - 1].remove();
  while (cards.length < shown.length) {
    const card = $("anchors").appendChild(element("li"));
    card.append(element("b"), element("p"), element("p"), element("canvas"));
    card.firstChild.append(element("span"), element("span"));
  }
  shown.forEach((anchor, k) => {
    const [title, rate, residual, plot] = cards[k].children, isHeard = anchor.state !== "silent";
    const centimetres = Math.round(100 * anchor.residual) || 0;
    Object.assign(cards[k], { id: `anchor-${anchor.id}`, className: anchor.state });
    title.firstChild.textContent = anchorName(anchor.id);
    title.lastChild.textContent = anchor.state;
    rate.textContent = `${fixed(anchor.rate, 0)} Hz, trust ${Math.round(100 * anchor.trust)}%`;
    residual.textContent = isHeard ? `residual ${centimetres} cm` : "not heard";
    drawNoise(plot, isHeard && anchor.noise);
  });
  const hidden = state.anchors.length - shown.length;
  write("legend", `Bars: recent residuals, within ±${state.span} m. Line: the learned mixture.` +
    (hidden ? ` ${hidden} more anchors are not heard here.` : ""));
}

function show() {
  const { pose, gate, status } = state, metres = (value) => fixed(value, 2);
  const detail = state.reason.replace(/^[^:]*(: |$)/, "");
  $("summary").className = gate.open ? "good" : status === "lost" ? "bad" : "care";
  write("status", STATUSES[status]);
  write("reason", detail && `${detail[0].toUpperCase()}${detail.slice(1)}.`);
  write("next", state.next);
  write("gate", `Gate ${gate.text}`);
  write("pose", !pose ? "" : pose.age > STALE_S ? `The last pose is ${fixed(pose.age, 0)} s old.` :
    `At ${pose.position.map(metres).join(", ")} m, ` +
    `within ${metres(pose.bounds[0])} m across and ${metres(pose.bounds[1])} m in height`);
  write("inputs", state.inputs.map(([name, rate]) => `${name} ${rate} Hz`).join(", "));
  list("findings", [
    ...state.problems.map((text) => [text, "bad"]),
    ...state.findings.map(([verdict, code, text]) => [`${text} (${code})`, verdict]),
  ]);
  list("notices", state.notices.map(([time, text]) => [`${time} ${text}`, ""]));
  if (state.background && !background.src) background.src = "background.png";
  drawMap($("above"), 1);
  drawMap($("side"), 2);
  showAnchors();
}

function connect() {
  source?.close();
  [source, openedAt] = [new EventSource("events"), seconds()];
  source.onmessage = (event) => {
    state = JSON.parse(event.data);
    // A state that waited in the network is as old as that wait, whatever the two clocks say.
    const lag = seconds() - state.sent;
    leastLag = Math.min(leastLag + 0.001, lag);
    heardAt = seconds() - (lag - leastLag);
    watch();
    show();
  };
  leastLag = Infinity;
}

function watch() {
  const age = seconds() - heardAt;
  document.body.classList.toggle("stale", age > STALE_S);
  if (state) write("stale", `Stale: nothing new for ${Math.round(age)} s. Reconnecting…`);
  const patience = source.readyState === EventSource.OPEN ? RECONNECT_S : 1;
  if (age > STALE_S && seconds() - Math.max(openedAt, heardAt) > patience) connect();
}

$("zoom").onclick = () => {
  follows = !follows;
  write("zoom", follows ? "Show the whole site" : "Follow the robot");
  if (state) show();
};
connect();
setInterval(watch, 250);
