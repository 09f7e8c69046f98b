// The pathway map and the surface. Each is an SVG of nodes, and of links between two points.

function svgElement(parent, tag, attributes, ...children) {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return parent.appendChild(node);
}

function addNode(svg, id, [x, y]) {
  return svgElement(svg, "g", { class: "node", "data-id": id, transform: `translate(${x} ${y})` });
}

function addLink(links, source, target, d, kind = "") {
  const link = svgElement(links, "g", { class: `link ${kind}`, "data-source": source, "data-target": target });
  svgElement(link, "path", { d });
  return link;
}

// Lengths are in hundredths of a picture.
function buildMap(svg, map, points, layers) {
  const [left, top, width, height] = map.box;
  const margin = 75;
  svg.setAttribute("viewBox", [left - margin, top, width + margin, height].join(" "));
  // It fills the stage, but scrolls before its labels get too small to read.
  Object.assign(svg.style, { minWidth: `${0.7 * (width + margin)}px`, minHeight: `${0.7 * height}px` });
  svg.style.maxHeight = `${1.6 * height}px`;
  for (const [index, y] of map.levels) svgElement(svg, "text", { x: left - margin + 8, y, "font-size": 15 }, `index ${index}`);
  const links = svgElement(svg, "g", {});
  for (const { source, target, shortcut, curve, head } of map.arrows) {
    const d = `M${curve[0]}C${curve.slice(1).join(" ")}`;
    svgElement(addLink(links, source, target, d, shortcut ? "shortcut" : ""), "polygon", { points: head.join(" ") });
  }
  for (const { id, at, label, picture } of map.nodes) {
    const node = addNode(svg, id, at);
    const square = { x: -50, y: -50, width: 100, height: 100 };
    svgElement(node, "image", { ...square, href: picture ?? points[id].picture });
    svgElement(node, "rect", { ...square, stroke: layers.get(points[id].index).colour });
    const [x, y] = map.labelOffset;
    const type = { "font-size": map.font, "text-anchor": map.labelsBelow ? "middle" : "start" };
    label.forEach((line, row) => {
      svgElement(node, "text", { ...type, x, y: y + row * map.leading, "font-weight": row ? 400 : 700 }, line);
    });
  }
}

function buildSurface(svg, surface, points, layers) {
  const [width, height] = surface.size;
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svgElement(svg, "image", { width, height, href: surface.ground });
  const links = svgElement(svg, "g", {});
  for (const [source, target, line] of surface.descents) {
    addLink(links, source, target, line.map((at, i) => (at ? (line[i - 1] ? "L" : "M") + at : "")).join(""));
  }
  const size = points.length <= 100 ? 6.5 : 3.5;
  surface.places.forEach((at, id) => {
    if (!at) return;
    const node = addNode(svg, id, at);
    const layer = layers.get(points[id].index);
    const corners = layer.shape.map(([right, up]) => [size * right, -size * up]);
    svgElement(node, "circle", { r: size + 6 });
    svgElement(node, "polygon", { points: corners.join(" "), fill: layer.colour, stroke: INK, "stroke-width": 0.7 });
    if (points.length <= 60) svgElement(node, "text", { x: 10, y: -12, "font-size": 12 }, id);
  });
}

// Hides what the filter leaves out, and marks the selected point with its links.
function updateSheets(shows, selected) {
  for (const node of document.querySelectorAll(".node, .link")) {
    const ids = Object.values(node.dataset).map(Number);
    node.style.display = ids.every(shows) ? "" : "none";
    node.classList.toggle("selected", ids.includes(selected));
  }
  // Links that merge lie on one another.
  for (const link of document.querySelectorAll(".link.selected")) link.parentNode.append(link);
}
