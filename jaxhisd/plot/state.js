// Pictures of one state, in the four forms that are drawn from numbers; the rest come as images.

const INK = "#222222";
const GREY = "#8a8a8a";

// Clears a canvas and sizes it to the screen's pixels; drawing is then in CSS pixels.
function pen(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const ratio = window.devicePixelRatio || 1;
  canvas.width = Math.round(width * ratio);
  canvas.height = Math.round(height * ratio);
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  context.font = "12px system-ui, sans-serif";
  context.textBaseline = "middle";
  return { context, width, height };
}

function stroke(context, corners, colour, width = 1) {
  context.beginPath();
  for (const [x, y] of corners) context.lineTo(x, y);
  context.strokeStyle = colour;
  context.lineWidth = width;
  context.stroke();
}

function write(context, text, x, y, align = "left") {
  context.fillStyle = INK;
  context.textAlign = align;
  context.fillText(text, x, y);
}

const brief = (value) => String(Number(value.toPrecision(3)));

function drawParticles({ context, width, height }, about, point) {
  const reach = Math.max(...point.balls.map((x) => Math.hypot(...x))) + 0.45 * about.spacing;
  const scale = height / 2 / reach;
  const at = point.balls.map(([x, y]) => [width / 2 + scale * x, height / 2 - scale * y]);
  const depth = (i) => point.balls[i][2] ?? 0;
  for (const [i, j] of point.sticks) stroke(context, [at[i], at[j]], GREY, 2);
  context.strokeStyle = INK;
  context.lineWidth = 1;
  for (const i of [...at.keys()].sort((i, j) => depth(i) - depth(j))) {
    const radius = 0.21 * about.spacing * scale * (1 + (0.35 * depth(i)) / reach);
    context.beginPath();
    context.arc(...at[i], radius, 0, 2 * Math.PI);
    context.fillStyle = about.tints[i];
    context.fill();
    context.stroke();
    if (about.species.length && radius > 7) {
      write(context, [...about.species[i]].slice(0, 2).join(""), ...at[i], "center");
    }
  }
  const species = [...new Set(about.species)].join(", ");
  return `${at.length} particles${species && ": " + species}. Sticks join nearest neighbours.`;
}

function drawImage({ context, height }, about, point) {
  const shades = atob(point.pixels);
  const image = new ImageData(point.width, shades.length / point.width);
  for (let i = 0; i < shades.length; i++) image.data.set(about.colours[shades.charCodeAt(i)], 4 * i);
  const cells = document.createElement("canvas");
  [cells.width, cells.height] = [image.width, image.height];
  cells.getContext("2d").putImageData(image, 0, 0);
  const longest = Math.max(...about.shape);
  const [across, up] = about.shape.map((n) => height * Math.max(n / longest, 0.25));
  context.imageSmoothingEnabled = false;
  context.drawImage(cells, 0, 0, across, up);
  context.strokeStyle = GREY;
  context.strokeRect(0.5, 0.5, across - 1, up - 1);
  about.colours.forEach(([red, green, blue], i) => {
    context.fillStyle = `rgb(${red}, ${green}, ${blue})`;
    context.fillRect(height + 14, height * (1 - (i + 1) / 256), 14, 2);
  });
  write(context, brief(about.high), height + 34, 8);
  write(context, brief(about.low), height + 34, height - 8);
  return `${about.caption} on ${about.shape.join(" × ")} cells; the first axis runs across.`;
}

// Draws the axes of a chart, and returns the map from (fraction across, value) to the canvas.
function chart({ context, width, height }, about) {
  const [left, top, bottom] = [56, 8, height - 24];
  const place = (fraction, value) => [
    left + fraction * (width - left - 4),
    bottom - ((value - about.low) / (about.high - about.low)) * (bottom - top),
  ];
  stroke(context, [[left, top], [left, bottom]], GREY);
  const level = Math.min(Math.max(0, about.low), about.high);
  stroke(context, [place(0, level), place(1, level)], GREY);
  write(context, brief(about.high), left - 5, top, "right");
  write(context, brief(about.low), left - 5, bottom, "right");
  return place;
}

function drawLines(sheet, about, point, colour) {
  const place = chart(sheet, about);
  point.lines.forEach((line, row) => {
    sheet.context.setLineDash([[], [6, 4], [2, 3]][row]);
    stroke(sheet.context, line.map((value, i) => place(i / (line.length - 1), value)), colour, 2);
  });
  return `${about.caption}, from its first entry to its last.`;
}

function drawBars(sheet, about, point, colour) {
  const place = chart(sheet, about);
  const count = point.x.length;
  point.x.forEach((value, i) => {
    const [left, base] = place((i + 0.12) / count, 0);
    const [right, top] = place((i + 0.88) / count, value);
    sheet.context.fillStyle = colour;
    sheet.context.fillRect(left, top, right - left, base - top);
    if (i % Math.ceil(count / 12) === 0) {
      write(sheet.context, i, (left + right) / 2, sheet.height - 10, "center");
    }
  });
  return "The components of x, in order.";
}

// Returns the picture's caption.
function drawState(canvas, about, point, colour) {
  const draw = { particles: drawParticles, image: drawImage, lines: drawLines, bars: drawBars };
  return draw[about.form](pen(canvas), about, point, colour);
}
