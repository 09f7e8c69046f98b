// The views, the graph, the filter and the selected point. Text from the data only ever becomes text nodes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { points, edges } = data;
const layers = new Map(data.layers.map((layer) => [layer.index, layer]));
points.forEach((point, id) => Object.assign(point, { id, above: [], below: [] }));
for (const [source, target, kind] of edges) {
  points[source].below.push([points[target], kind]);
  points[target].above.push([points[source], kind]);
}
const ranked = [...points].sort((a, b) => a.index - b.index || a.energy - b.energy);
const isMapWhole = data.map?.nodes.length === points.length;

let selected = null;
let visible = [];
let view = null;

const isShown = (point) => layers.get(point.index).box.checked;
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const describe = ({ id, index, energy }) =>
  `${id}: index ${index}${energy === null ? "" : ", E = " + energy}`;

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function fill(id, nodes) {
  const fragment = document.createDocumentFragment();
  for (const node of nodes) fragment.append(node);
  byId(id).replaceChildren(fragment);
}

function marker(context, index, [x, y], size) {
  const { shape, colour } = layers.get(index);
  context.beginPath();
  for (const [right, up] of shape) context.lineTo(x + size * right, y - size * up);
  context.closePath();
  context.fillStyle = colour;
  context.fill();
  context.strokeStyle = INK;
  context.lineWidth = size / 9;
  context.stroke();
}

function swatch(index) {
  const canvas = element("canvas", { style: "width: 16px; height: 16px" });
  marker(pen(canvas, 16, 16).context, index, [8, 8.5], 5);
  return canvas;
}

function drawGraph() {
  const { context, width, height } = pen(byId("graph"));
  const rows = data.layers.filter((layer) => layer.box.checked);
  const [left, pitch] = [68, height / rows.length];
  rows.forEach((layer, row) => {
    layer.y = height - (row + 0.5) * pitch;
    const room = 0.2 * Math.sqrt((width * pitch) / layer.count);
    layer.radius = Math.max(1.6, Math.min(7, room, pitch / 3));
    if (row % Math.ceil(16 / pitch) === 0) write(context, `index ${layer.index}`, 8, layer.y);
  });
  for (const point of visible) {
    const [across, offset] = point.place;
    point.at = [left + across * (width - left - 14), layers.get(point.index).y - offset * pitch];
  }

  const drawn = edges.filter(([a, b]) => isShown(points[a]) && isShown(points[b]));
  for (const [kind, colour] of [["search", GREY], ["flow", INK]]) {
    const some = drawn.filter((edge) => edge[2] === kind);
    context.globalAlpha = Math.min(0.9, (40 / some.length) ** 0.55);
    context.setLineDash(kind === "search" && some.length <= 150 ? [5, 4] : []);
    for (const [a, b] of some) stroke(context, [points[a].at, points[b].at], colour);
  }
  context.globalAlpha = 1;
  context.setLineDash([]);
  for (const { id, index, at } of visible) {
    const { radius, count } = layers.get(index);
    marker(context, index, at, radius);
    if (width / count > 64 && pitch > 20) write(context, id, at[0] + 14, at[1]);
  }
  drawHighlight();
}

// On a canvas of its own, so that a click does not redraw thousands of edges.
function drawHighlight() {
  updateSheets((id) => isShown(points[id]), selected?.id);
  const { context } = pen(byId("highlight"));
  if (!selected || !isShown(selected)) return;
  const others = [...selected.above, ...selected.below].map(([other]) => other).filter(isShown);
  const size = (point) => Math.max(layers.get(point.index).radius, 4.5);
  for (const other of others) stroke(context, [selected.at, other.at], "#000", 2);
  for (const point of [...others, selected]) marker(context, point.index, point.at, size(point));
  context.beginPath();
  context.arc(...selected.at, size(selected) + 5, 0, 2 * Math.PI);
  context.lineWidth = 2;
  context.stroke();
}

function applyFilter() {
  visible = ranked.filter(isShown);
  fill("choice", visible.map((point) => new Option(describe(point), point.id)));
  byId("choice").value = selected?.id ?? "";
  byId("status").textContent = points.length ? status() : "No points were found.";
  drawGraph();
}

function status() {
  const shown = view === "map" ? data.map.nodes.filter(({ id }) => isShown(points[id])) : visible;
  return `Showing ${shown.length} of ${counted(points.length, "point")}. Click one. ${advice()}`;
}

function advice() {
  if (view === "graph") return "Dark edges are flows and grey edges are searches.";
  if (view === "map") {
    const part = isMapWhole ? "" : "These are the lowest few of each index; the graph has all. ";
    return `${part}Arrows are edges down; grey ones lead where a chain of others does too.`;
  }
  if (!data.surface.hasSystem) return "For the surface and its descents, give report() the system.";
  return data.surface.descents.length ? "Lines are the descents from the saddles." : "";
}

function showView(name) {
  view = name;
  for (const button of byId("views").children) button.setAttribute("aria-pressed", button.value === name);
  for (const sheet of ["surface", "map"]) byId(sheet).parentNode.hidden = sheet !== name;
  applyFilter();
}

function firstView() {
  if (data.surface?.hasSystem) return "surface";
  return isMapWhole && data.depiction.form !== "bars" ? "map" : "graph";
}

// Returns the picture's caption.
function showState(point) {
  const about = data.depiction;
  byId("state").hidden = about.form === "rendered";
  if (about.form !== "rendered") return drawState(byId("state"), about, point, layers.get(point.index).colour);
  const images = point.picture ? [[point.picture, "The state"], [about.key, "Its scale"]] : [];
  fill("rendered", images.filter(([src]) => src).map(([src, alt]) => element("img", { src, alt })));
  return point.picture ? about.caption : "To stay small, this page draws only the lowest points of each index.";
}

function table(id, pairs) {
  const row = ([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, value));
  fill(id, pairs.map(row));
}

function eigenvalue(point, i) {
  const imag = point.imag[i];
  const text = `${point.real[i] ?? "NaN"}${imag ? ` ${imag < 0 ? "−" : "+"} ${Math.abs(imag)}i` : ""}`;
  return element("span", { className: i < point.index ? "unstable" : "" }, text);
}

function neighbour([point, kind]) {
  const properties = { type: "button", title: describe(point), onclick: () => select(point) };
  return element("button", properties, swatch(point.index), `${point.id} (${kind})`);
}

function select(point) {
  selected = point;
  if (!isShown(point)) {
    layers.get(point.index).box.checked = true;
    applyFilter();
  }
  byId("choice").value = point.id;
  byId("detail").hidden = false;
  fill("heading", [swatch(point.index), ` Point ${point.id}, index ${point.index}`]);
  table("facts", [
    ["energy", point.energy ?? "none"],
    ...(point.copies ? [["copies", point.copies]] : []),
    ["nullity", point.nullity],
    ["residual force", point.residual?.toExponential(1) ?? "unknown"],
    ["times found", point.hits],
  ]);
  byId("caption").textContent = showState(point);
  table("coordinates", data.names.map((name, i) => [name, point.x[i]]));
  fill("spectrum", point.real.map((_, i) => eigenvalue(point, i)));
  for (const side of ["above", "below"]) {
    fill(side, point[side].length ? point[side].map(neighbour) : ["None known."]);
  }
  drawHighlight();
  if (view === "map") byId("map").querySelector(".node.selected")?.scrollIntoView({ block: "nearest" });
}

function pointUnder(event) {
  const frame = byId("highlight").getBoundingClientRect();
  const [x, y] = [event.clientX - frame.left, event.clientY - frame.top];
  let [nearest, least] = [null, 16];
  for (const point of visible) {
    const distance = Math.hypot(point.at[0] - x, point.at[1] - y);
    if (distance < least) [nearest, least] = [point, distance];
  }
  return nearest;
}

function showAll(checked) {
  for (const layer of data.layers) layer.box.checked = checked;
  applyFilter();
}

document.title = byId("name").textContent = `Landscape of ${data.name}`;
byId("summary").textContent = [
  counted(points.length, "point"),
  counted(edges.length, "edge"),
  counted(data.size, "unknown"),
  ...data.about,
].join(" · ");
byId("evidence").textContent = data.evidence;
byId("spectrum-heading").textContent =
  `First ${data.kind === "field" ? "Jacobian" : "Hessian"} eigenvalues (bold: unstable)`;
byId("listing").hidden = !data.names.length;
byId("listing").open = data.names.length <= 4;
for (const layer of data.layers) {
  const { index, count } = layer;
  layer.box = element("input", { type: "checkbox", checked: true, value: index, onchange: applyFilter });
  byId("filter").append(element("label", {}, layer.box, swatch(index), `index ${index} (${count})`));
}
byId("all").onclick = () => showAll(true);
byId("none").onclick = () => showAll(false);
byId("choice").onchange = (event) => select(points[event.target.value]);
byId("highlight").onclick = (event) => {
  const point = pointUnder(event);
  if (point) select(point);
};
byId("highlight").onmousemove = (event) => {
  const point = pointUnder(event);
  event.target.title = point ? describe(point) : "";
  event.target.style.cursor = point ? "pointer" : "";
};
if (data.map) buildMap(byId("map"), data.map, points, layers);
if (data.surface) buildSurface(byId("surface"), data.surface, points, layers);
for (const node of document.querySelectorAll(".node")) {
  const point = points[node.dataset.id];
  svgElement(node, "title", {}, describe(point));
  node.onclick = () => select(point);
}
for (const button of byId("views").children) {
  button.hidden = button.value !== "graph" && !data[button.value];
  button.onclick = () => showView(button.value);
}
showView(firstView());
// A map is read from its top.
if (points.length) select(view === "map" ? ranked.at(-1) : ranked[0]);
new ResizeObserver(drawGraph).observe(byId("stage"));
