// The three planes as they are on the screen, as a PNG file for a paper: without the cursor, and with a colour bar.

// Pixels of the file for each of the screen, and the height of a line of text.
const FIGURE_SCALE = 3, LINE = 26;

function saveFigure({ planes, scene, state }) {
  const boxes = planes.map((plane) => plane.canvas.getBoundingClientRect());
  const left = Math.min(...boxes.map((box) => box.left)), top = Math.min(...boxes.map((box) => box.top));
  const width = Math.max(...boxes.map((box) => box.right)) - left, height = Math.max(...boxes.map((box) => box.bottom)) - top;
  const canvas = Object.assign(make("canvas"), { width: FIGURE_SCALE * width, height: FIGURE_SCALE * (height + 5 * LINE) });
  const context = canvas.getContext("2d"), place = transform(scene.toWorld, state.voxel);
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.scale(FIGURE_SCALE, FIGURE_SCALE);
  Object.assign(context, { fillStyle: "#fff", font: "15px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  planes.forEach((plane, index) => {
    const box = boxes[index], letters = [...plane.element.querySelectorAll("i")].map((each) => each.textContent);
    context.save();
    context.translate(box.left - left, box.top - top);
    context.fillText(`${"xyz"[plane.axis]} = ${Number(place[plane.axis].toFixed(1))} mm`, box.width / 2, box.height + LINE / 2);
    context.beginPath();
    context.rect(0, 0, box.width, box.height);
    context.clip();
    plane.drawSlice(context);
    [[9, box.height / 2], [box.width - 9, box.height / 2], [box.width / 2, 10]].forEach(([x, y], side) => {
      context.fillStyle = "#000";
      context.fillRect(x - 9, y - 10, 18, 20);
      context.fillStyle = "#fff";
      context.fillText(letters[side], x, y);
    });
    context.restore();
  });
  if (state.overlay ?? state.map) drawColourBar(context, state, width / 2, height + 1.7 * LINE, width);
  context.textAlign = "center";
  context.fillStyle = "#fff";
  if (state.sticks) context.fillText(aboutSticks(state.overlay), width / 2, height + 4.4 * LINE, width);
  Object.assign(make("a"), { download: "fascicles.png", href: canvas.toDataURL() }).click();
}

function drawColourBar(context, { overlay, map, brightness }, middle, y, room) {
  const layer = overlay ?? map, { low, high, unit, labels } = layer.scale, steps = 160, start = middle - steps / 2;
  const title = overlay?.isPlace ? `${overlay.title}. Colours show the effect.` : overlay && `${overlay.title}, where ${overlay.rule || "significant"}`;
  context.fillText(title ?? map.title, middle, y, room);
  if (low < 0 && high === -low) context.fillText("0", middle, y + 1.7 * LINE);
  context.textAlign = "right";
  context.fillText(labels[0] ?? low, start - 8, y + LINE);
  context.textAlign = "left";
  context.fillText(labels.at(-1) ?? `${high} ${unit}`, start + steps + 8, y + LINE);
  for (let step = 0; step < steps; step++) {
    const value = labels.length ? Math.floor((step * labels.length) / steps) : low + ((high - low) * step) / (steps - 1);
    context.fillStyle = `rgb(${layer.colour(value).map((channel) => Math.round(channel * (overlay ? 1 : brightness)))})`;
    context.fillRect(start + step, y + LINE - 7, 1, 14);
  }
}
