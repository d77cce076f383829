// Draw a run's streamlines and its lesion inside the brain's outline, and turn them.

const TRACT_COLOURS = ["#e69f00", "#56b4e9", "#00c48f", "#f0e442", "#ff7b3d", "#e28fd0", "#9d9dff"];
// Where the viewer stands, as the angles around the upright axis and above the horizon.
const SIDES = { left: [Math.PI / 2, 0], right: [-Math.PI / 2, 0], front: [Math.PI, 0], above: [0, Math.PI / 2] };
const KEY_TURNS = { ArrowLeft: [-0.2, 0], ArrowRight: [0.2, 0], ArrowUp: [0, -0.2], ArrowDown: [0, 0.2] };
const AXIS_ENDS = { L: [-1, 0, 0], R: [1, 0, 0], P: [0, -1, 0], A: [0, 1, 0], I: [0, 0, -1], S: [0, 0, 1] };

class TractView {
  constructor(root) {
    this.scene = JSON.parse(root.querySelector("script").textContent);
    this.canvas = root.querySelector("canvas");
    this.boxes = [...root.querySelectorAll("input")];
    this.radius = Math.max(...this.scene.brain.map(Math.abs));
    this.showFindings();
    const damage = this.scene.damage;
    const isOnTheRight = damage.reduce((sum, value, index) => sum + (index % 3 ? 0 : value), 0) > 0;
    [this.around, this.above] = isOnTheRight ? SIDES.right : SIDES.left;
    this.listen(root);
    this.draw();
  }

  /** The tracts of a comparison with controls are known only to the page's lead. */
  showFindings() {
    const names = [...document.querySelectorAll(".lead .findings td:first-child")].map((cell) => cell.textContent);
    const isNamed = this.scene.tracts.map((tract) => names.includes(tract.name));
    if (!isNamed.includes(true)) return;
    const keepsOthers = this.scene.damage.length > 0;
    this.boxes.forEach((box, index) => { box.checked = isNamed[index] || (keepsOthers && box.checked); });
  }

  listen(root) {
    root.addEventListener("change", () => this.draw());
    for (const button of root.querySelectorAll("button")) {
      button.addEventListener("click", () => {
        [this.around, this.above] = SIDES[button.value];
        this.draw();
      });
    }
    this.canvas.addEventListener("keydown", (event) => {
      if (!(event.key in KEY_TURNS)) return;
      event.preventDefault();
      this.turn(...KEY_TURNS[event.key]);
    });
    let last = null;
    this.canvas.addEventListener("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      last = event;
    });
    this.canvas.addEventListener("pointermove", (event) => {
      if (!last || !event.buttons) return;
      this.turn((event.clientX - last.clientX) / 120, (event.clientY - last.clientY) / 120);
      last = event;
    });
  }

  turn(around, above) {
    this.around += around;
    this.above = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, this.above + above));
    this.draw();
  }

  /** A point's place on the canvas, and its distance from the viewer from -1 to 1. */
  project(points, index) {
    const [x, y, z] = points.slice(3 * index, 3 * index + 3).map((value) => value / this.radius);
    const across = x * Math.cos(this.around) - y * Math.sin(this.around);
    const away = x * Math.sin(this.around) + y * Math.cos(this.around);
    const up = z * Math.cos(this.above) + away * Math.sin(this.above);
    const depth = away * Math.cos(this.above) - z * Math.sin(this.above);
    const scale = 0.46 * this.canvas.height;
    return [this.canvas.width / 2 + scale * across, this.canvas.height / 2 - scale * up, depth];
  }

  /** Each mark has a depth, and a function that paints it. */
  marks(context) {
    const marks = [];
    const addDots = (points, colour, size) => {
      for (let index = 0; index < points.length / 3; index++) {
        const [x, y, depth] = this.project(points, index);
        marks.push({ depth, paint() { context.fillStyle = colour; context.fillRect(x - size / 2, y - size / 2, size, size); } });
      }
    };
    addDots(this.scene.brain, "#5a6478", 2);
    addDots(this.scene.damage, "#fff", 11);
    let number = 0;
    this.scene.tracts.forEach((tract, which) => {
      const box = this.boxes[which];
      const colour = box.checked ? TRACT_COLOURS[number++ % TRACT_COLOURS.length] : "";
      box.nextElementSibling.style.background = colour;
      for (let index = 1; colour && index < tract.points.length / 3; index++) {
        if (index % this.scene.pointsPerLine === 0) continue;
        const from = this.project(tract.points, index - 1), to = this.project(tract.points, index);
        const paint = () => {
          context.strokeStyle = colour;
          context.beginPath();
          context.moveTo(from[0], from[1]);
          context.lineTo(to[0], to[1]);
          context.stroke();
        };
        marks.push({ depth: to[2], paint });
      }
    });
    return marks;
  }

  draw() {
    const context = this.canvas.getContext("2d");
    context.globalAlpha = 1;
    context.fillStyle = "#000";
    context.fillRect(0, 0, this.canvas.width, this.canvas.height);
    context.lineWidth = 2;
    for (const mark of this.marks(context).sort((a, b) => b.depth - a.depth)) {
      context.globalAlpha = Math.min(Math.max(0.65 - 0.4 * mark.depth, 0.2), 1);
      mark.paint();
    }
    context.globalAlpha = 1;
    context.fillStyle = "#fff";
    context.font = "bold 32px system-ui";
    context.textAlign = "center";
    context.textBaseline = "middle";
    for (const [letter, end] of Object.entries(AXIS_ENDS)) {
      const [x, y, depth] = this.project(end.map((value) => 1.03 * this.radius * value), 0);
      if (Math.abs(depth) < 0.8) context.fillText(letter, x, y);
    }
  }
}

for (const root of document.querySelectorAll(".tracts3d")) new TractView(root);
