// Draw one plane: the map, a test, the sticks and the cursor.

// Behind sticks or a test the map is dimmed, so that their colours stand out.
const BEHIND_STICKS = 0.6, BEHIND_TEST = 0.45, BEHIND_TEST_ALONE = 0.85;
// Beside a test, sticks that are not significant are grey. Under this many pixels they would only hide the anatomy.
const UNREMARKABLE = "rgb(160,160,160)", SMALLEST_GREY_STICK = 5;

class Plane {
  constructor(element, scene, state) {
    Object.assign(this, { element, scene, state, axis: Number(element.dataset.axis) });
    this.canvas = element.querySelector("canvas");
    this.slider = element.querySelector("input");
    [this.across, this.up] = [0, 1, 2].filter((axis) => axis !== this.axis);
  }

  get large() {
    return this.element.classList.contains("large");
  }

  /** A voxel's size in CSS pixels, and where voxel (0, 0) has its centre. */
  layout() {
    const { shape, spacing } = this.scene, { across, up } = this, { clientWidth, clientHeight } = this.canvas;
    const fit = Math.min(clientWidth / (shape[across] * spacing[across]), clientHeight / (shape[up] * spacing[up]));
    const scale = 0.94 * fit * this.state.zoom;
    const width = scale * spacing[across], height = scale * spacing[up];
    const centre = (axis, visible) => visible >= shape[axis]
      ? (shape[axis] - 1) / 2
      : clamp(this.state.centre[axis], visible / 2 - 0.5, shape[axis] - 0.5 - visible / 2);
    const x = clientWidth / 2 - width * centre(across, clientWidth / width);
    const y = clientHeight / 2 + height * centre(up, clientHeight / height);
    return { width, height, x, y };
  }

  /** Voxel coordinates, not rounded, of a point of the canvas. */
  placeAt(pointX, pointY) {
    const { width, height, x, y } = this.layout(), place = [...this.state.voxel];
    place[this.across] = (pointX - x) / width;
    place[this.up] = (y - pointY) / height;
    return place;
  }

  /** The place at this many pixels from the middle of the canvas. */
  centreInSight(right, down) {
    return this.placeAt(this.canvas.clientWidth / 2 + right, this.canvas.clientHeight / 2 + down);
  }

  /** The lowest and highest voxel coordinates in sight. */
  corners() {
    return [this.placeAt(0, this.canvas.clientHeight), this.placeAt(this.canvas.clientWidth, 0)];
  }

  draw() {
    const { canvas } = this, ratio = window.devicePixelRatio;
    this.slider.value = this.state.voxel[this.axis];
    if (!canvas.clientWidth || !canvas.clientHeight) return;
    canvas.width = Math.round(canvas.clientWidth * ratio);
    canvas.height = Math.round(canvas.clientHeight * ratio);
    const context = canvas.getContext("2d");
    context.scale(ratio, ratio);
    this.drawSlice(context);
    this.drawCursor(context, this.layout());
  }

  drawSlice(context) {
    this.drawVoxels(context, this.layout());
    if (this.state.sticks) this.drawSticks(context, this.layout());
    if (this.scene.lesion) this.drawLesion(context, this.layout());
  }

  /** Outline the lesion along the faces of its voxels. A dark casing keeps the line visible on any colour. */
  drawLesion(context, { width, height, x, y }) {
    const { scene } = this, inside = new Set(), outline = new Path2D();
    this.eachVoxel([0, 0, 0], scene.shape.map((size) => size - 1), (column, line, cell) => {
      if (scene.lesion.at(cell)) inside.add(`${column},${line}`);
    });
    for (const voxel of inside) {
      const [column, line] = voxel.split(",").map(Number);
      for (const [right, up] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
        if (inside.has(`${column + right},${line + up}`)) continue;
        const faceX = x + (column + right / 2) * width, faceY = y - (line + up / 2) * height;
        outline.moveTo(faceX - (up * width) / 2, faceY - (right * height) / 2);
        outline.lineTo(faceX + (up * width) / 2, faceY + (right * height) / 2);
      }
    }
    for (const [strokeStyle, lineWidth] of [["#000", 4], [LESION_COLOUR, 2]]) {
      Object.assign(context, { strokeStyle, lineWidth, lineCap: "square" });
      context.stroke(outline);
    }
  }

  /** Call `visit(column, line, cell)` for the slice's voxels between two corners. */
  eachVoxel(low, high, visit) {
    const voxel = [...this.state.voxel], { across, up } = this;
    for (voxel[up] = low[up]; voxel[up] <= high[up]; voxel[up]++) {
      for (voxel[across] = low[across]; voxel[across] <= high[across]; voxel[across]++) {
        visit(voxel[across], voxel[up], this.scene.cell(voxel));
      }
    }
  }

  /** What colours a voxel: itself if it is significant; or without sticks, its first significant fascicle. */
  markedElement(row) {
    const { overlay, sticks } = this.state;
    if (!overlay || row < 0 || (overlay.byFascicle && sticks)) return undefined;
    const elements = overlay.byFascicle ? this.scene.slots.map((slot) => slot[row]) : [row];
    return elements.find((element) => element >= 0 && overlay.state.at(element) === SIGNIFICANT);
  }

  drawVoxels(context, { width, height, x, y }) {
    const { scene } = this, { map, overlay, brightness } = this.state;
    const columns = scene.shape[this.across], lines = scene.shape[this.up], image = new ImageData(columns, lines);
    this.eachVoxel([0, 0, 0], scene.shape.map((size) => size - 1), (column, line, cell) => {
      const row = scene.rows[cell], at = 4 * ((lines - 1 - line) * columns + column);
      const element = this.markedElement(row), marked = element !== undefined;
      const value = marked ? overlay.effect.at(element) : map?.whole ? map.values.at(cell) : map && row >= 0 ? map.values.at(row) : NaN;
      if (Number.isNaN(value)) return;
      const colour = (marked ? overlay : map).colour(value);
      for (let channel = 0; channel < 3; channel++) image.data[at + channel] = colour[channel] * (marked ? 1 : brightness);
      image.data[at + 3] = 255;
    });
    const buffer = Object.assign(document.createElement("canvas"), { width: columns, height: lines });
    buffer.getContext("2d").putImageData(image, 0, 0);
    context.imageSmoothingEnabled = false;
    context.drawImage(buffer, x - width / 2, y - (lines - 0.5) * height, columns * width, lines * height);
  }

  drawSticks(context, { width, height, x, y }) {
    const { scene } = this, { overlay } = this.state, size = Math.min(width, height);
    const plain = new Map(), marked = new Map(), [right, top] = [scene.axes[this.across], scene.axes[this.up]];
    const along = (axis, vector) => axis[0] * vector[0] + axis[1] * vector[1] + axis[2] * vector[2];
    this.eachVoxel(...this.corners().map((corner) => scene.nearest(corner)), (column, line, cell) => {
      const row = scene.rows[cell];
      for (let slot = 0; row >= 0 && slot < scene.slots.length; slot++) {
        const element = scene.slots[slot][row];
        if (element < 0) continue;
        const vector = scene.direction(element), found = overlay?.byFascicle && overlay.state.at(element) === SIGNIFICANT;
        if (overlay && !found && size < SMALLEST_GREY_STICK) continue;
        // A test's colours are not mixed with those of direction.
        let colour = overlay ? UNREMARKABLE : `rgb(${directionColour(vector)})`;
        if (found) colour = `rgb(${overlay.colour(overlay.effect.at(element) || 0)})`;
        else if (overlay && !overlay.byFascicle && overlay.state.at(row) === SIGNIFICANT) colour = "#222";
        const reach = (size / 2) * Math.min(0.45 + scene.fascicles.fractions[slot].at(row), 0.95);
        const dx = reach * along(right, vector), dy = reach * along(top, vector), paths = found ? marked : plain;
        if (!paths.has(colour)) paths.set(colour, new Path2D());
        // The hundredth of a pixel makes a dot of a stick that points straight at the reader.
        paths.get(colour).moveTo(x + column * width - dx, y - line * height + dy - 0.01);
        paths.get(colour).lineTo(x + column * width + dx, y - line * height - dy);
      }
    });
    context.lineCap = "round";
    for (const [paths, thickness] of [[plain, overlay ? 0.09 : 0.15], [marked, 0.22]]) {
      context.lineWidth = thickness * clamp(size, Math.min(7, 1.7 * size), 50);
      for (const [colour, path] of paths) {
        context.strokeStyle = colour;
        context.stroke(path);
      }
    }
  }

  /** A frame round the voxel, and lines that stop short of it so that its neighbours stay in view. */
  drawCursor(context, { width, height, x, y }) {
    const centreX = x + this.state.voxel[this.across] * width, centreY = y - this.state.voxel[this.up] * height;
    const gap = 2.5 * Math.max(width, height, 4), far = 1e4;
    Object.assign(context, { lineWidth: 1, strokeStyle: "#fff6", lineCap: "butt" });
    context.beginPath();
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      context.moveTo(centreX + dx * gap, centreY + dy * gap);
      context.lineTo(centreX + dx * far, centreY + dy * far);
    }
    context.stroke();
    Object.assign(context, { lineWidth: 1.5, strokeStyle: "#fff" });
    context.strokeRect(centreX - width / 2 - 1, centreY - height / 2 - 1, width + 2, height + 2);
  }
}
