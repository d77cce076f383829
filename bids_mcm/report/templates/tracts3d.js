// Give plotly a run's streamlines, lesion and brain, and tie its 3D view to the ticks and buttons.

// The direction from the brain to the viewer. The view from above is tilted by a hair, so that the front is at the top.
const SIDES = { left: [-1, 0, 0], right: [1, 0, 0], front: [0, 1, 0], above: [0, -0.01, 1] };
const SIDE_WORDS = [["the left", "the right"], ["behind", "the front"], ["below", "above"]];
const SIDE_LETTERS = [["L", "R"], ["P", "A"], ["I", "S"]];
const KEY_TURNS = { ArrowLeft: [0.2, 0], ArrowRight: [-0.2, 0], ArrowUp: [0, -0.2], ArrowDown: [0, 0.2] };
const KEY_ZOOMS = { "+": 0.8, "=": 0.8, "-": 1.25 };
const FIRST_DISTANCE = 1.5;

const middleOf = (lattice, axis) => (lattice.axes[axis][0] + lattice.axes[axis].at(-1)) / 2;

/** The surface of a mask, from its values on a lattice. */
function surfaceTrace({ axes, values }, name, colour, opacity) {
  const trace = { x: [], y: [], z: [], value: [] };
  for (const x of axes[0]) for (const y of axes[1]) for (const z of axes[2]) {
    trace.value.push(values.at(trace.x.length));
    trace.x.push(x);
    trace.y.push(y);
    trace.z.push(z);
  }
  return {
    ...trace, type: "isosurface", name, opacity, isomin: 0.49, isomax: 0.5, surface: { count: 1 },
    colorscale: [[0, colour], [1, colour]], showscale: false, hoverinfo: "skip", flatshading: false,
    caps: { x: { show: false }, y: { show: false }, z: { show: false } }, lighting: { ambient: 0.7, specular: 0 },
  };
}

/** A tract's streamlines, with a gap after each. report/tract_scene.py describes the steps. */
function tractTrace({ name, colour, steps }, pointsPerLine) {
  let halves = 0, index = 0;
  const [x, y, z] = [0, 1, 2].map(() => {
    const coordinates = [];
    for (let point = 1; point <= steps.length / 3; point++) {
      halves += steps.at(index++);
      coordinates.push(halves / 2);
      if (point % pointsPerLine === 0) coordinates.push(null);
    }
    return coordinates;
  });
  return { type: "scatter3d", mode: "lines", x, y, z, name: plainText(name), line: { color: colour, width: 3 }, hoverinfo: "skip" };
}

/** Name the side from which a camera looks, and a second one if it stands between the two. */
function sideInWords(direction) {
  const axes = [0, 1, 2].sort((a, b) => Math.abs(direction[b]) - Math.abs(direction[a]));
  const [first, second] = axes.map((axis) => SIDE_WORDS[axis][Number(direction[axis] > 0)]);
  const isOblique = Math.abs(direction[axes[1]]) > 0.4 * Math.abs(direction[axes[0]]);
  return `Seen from ${first}${isOblique ? ` and ${second}` : ""}`;
}

class TractView {
  constructor(root, scene) {
    Object.assign(this, { root, scene, plot: root.querySelector(".plot") });
    this.surfaces = [surfaceTrace(scene.brain, "brain", "#8793a5", 0.1)];
    if (scene.damage) this.surfaces.push({ ...surfaceTrace(scene.damage, root.dataset.noun, LESION_COLOUR, 0.55), showlegend: true });
    const isOnTheRight = scene.damage && middleOf(scene.damage, 0) > middleOf(scene.brain, 0);
    this.eye = SIDES[isOnTheRight ? "right" : "left"].map((each) => FIRST_DISTANCE * each);
  }

  ticked() {
    return [...this.root.querySelectorAll("input:checked")].map((box) => box.value);
  }

  traces() {
    const ticked = this.ticked(), tracts = this.scene.tracts.filter(({ name }) => ticked.includes(name));
    return [...this.surfaces, ...tracts.map((tract) => tractTrace(tract, this.scene.pointsPerLine))];
  }

  camera() {
    const [x, y, z] = this.eye;
    return { eye: { x, y, z }, up: { x: 0, y: 0, z: 1 }, center: { x: 0, y: 0, z: 0 } };
  }

  /** Letters at the ends of the brain's axes, but for an axis that points at the viewer. */
  letters() {
    const { brain } = this.scene, distance = Math.hypot(...this.eye);
    return SIDE_LETTERS.flatMap((letters, axis) => Math.abs(this.eye[axis]) > 0.85 * distance ? [] : letters.map((text, end) => {
      const [x, y, z] = [0, 1, 2].map((each) => (each === axis ? brain.axes[axis].at(end ? -2 : 1) : middleOf(brain, each)));
      return { x, y, z, text, showarrow: false, font: { size: 18, color: "#1c2330" } };
    }));
  }

  layout() {
    const { axes } = this.scene.brain, sizes = axes.map((each) => each.at(-1) - each[0]);
    const [xaxis, yaxis, zaxis] = axes.map((each) => ({ visible: false, showspikes: false, tickvals: [], title: { text: "" }, range: [each[0], each.at(-1)] }));
    const [x, y, z] = sizes.map((size) => (1.15 * size) / Math.max(...sizes));
    return {
      margin: { l: 0, r: 0, t: 0, b: 0 },
      showlegend: false,
      scene: { xaxis, yaxis, zaxis, aspectmode: "manual", aspectratio: { x, y, z }, camera: this.camera(), annotations: this.letters(), dragmode: "turntable", hovermode: false },
    };
  }

  async start() {
    this.drawn = JSON.stringify(this.ticked());
    await drawPlot(this.plot, this.traces(), this.layout());
    this.plot.on("plotly_relayout", ({ "scene.camera": camera }) => {
      if (!camera) return;
      this.eye = ["x", "y", "z"].map((axis) => camera.eye[axis] - camera.center[axis]);
      this.label();
    });
    this.listen();
    this.followTicks();
    this.label();
  }

  /** Draw again if the ticks have changed, whether by the reader or by the browser. */
  followTicks() {
    const ticked = JSON.stringify(this.ticked());
    if (ticked !== this.drawn) Plotly.react(this.plot, this.traces(), this.plot.layout);
    this.drawn = ticked;
  }

  label() {
    this.root.querySelector("output").textContent = sideInWords(this.eye);
    const letters = this.letters(), text = (annotations) => annotations.map((each) => each.text).join();
    if (text(letters) !== text(this.plot.layout.scene.annotations)) Plotly.relayout(this.plot, { "scene.annotations": letters });
  }

  lookFrom(eye) {
    this.eye = eye;
    return Plotly.relayout(this.plot, { "scene.camera": this.camera() });
  }

  zoom(factor) {
    const distance = Math.hypot(...this.eye);
    this.lookFrom(this.eye.map((each) => (each * clamp(distance * factor, 0.3, 4)) / distance));
  }

  turn(around, up) {
    const [x, y, z] = this.eye, distance = Math.hypot(x, y, z), azimuth = Math.atan2(y, x) + around;
    const elevation = clamp(Math.asin(z / distance) + up, -1.56, 1.56), level = distance * Math.cos(elevation);
    this.lookFrom([level * Math.cos(azimuth), level * Math.sin(azimuth), distance * Math.sin(elevation)]);
  }

  /** The saved picture has the side and the key within it. */
  save() {
    const layout = { ...this.layout(), showlegend: true, legend: { orientation: "h", itemsizing: "constant" }, title: { text: sideInWords(this.eye) } };
    layout.margin.t = 50;
    layout.scene.camera = this.plot.layout.scene.camera;
    return Plotly.downloadImage({ data: this.traces(), layout }, { format: "png", filename: "tracts", width: 900, height: 760, scale: 2 });
  }

  listen() {
    const { root, plot } = this;
    root.addEventListener("change", () => this.followTicks());
    // After Back, the browser restores the ticks without a change event.
    window.addEventListener("pageshow", () => setTimeout(() => this.followTicks()));
    const actions = {
      side: (side) => this.lookFrom(SIDES[side].map((each) => FIRST_DISTANCE * each)),
      in: () => this.zoom(KEY_ZOOMS["+"]),
      out: () => this.zoom(KEY_ZOOMS["-"]),
      save: () => this.save(),
    };
    for (const button of root.querySelectorAll("button")) button.addEventListener("click", () => actions[button.name](button.value));
    plot.addEventListener("keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (event.key in KEY_TURNS) this.turn(...KEY_TURNS[event.key]);
      else if (event.key in KEY_ZOOMS) this.zoom(KEY_ZOOMS[event.key]);
      else return;
      event.preventDefault();
    });
    // The wheel scrolls the page until the picture has been clicked, and zooms from then on.
    plot.addEventListener("pointerdown", () => plot.focus({ preventScroll: true }));
    plot.addEventListener("wheel", (event) => document.activeElement === plot || event.stopPropagation(), { capture: true, passive: true });
  }
}

/** Begin with the tracts in which the comparison with controls found something, and those that a lesion cuts most. */
function tickFindings(root, scene) {
  const names = [...document.querySelectorAll("[data-found-tract]")].map((each) => each.dataset.foundTract);
  if (!scene.tracts.some(({ name }) => names.includes(name))) return;
  for (const box of root.querySelectorAll("input")) {
    // A default yields to a tick that the reader has set, or that the browser restores.
    box.defaultChecked = names.includes(box.value) || (Boolean(scene.damage) && box.defaultChecked);
  }
}

for (const root of document.querySelectorAll(".tracts-in-3d")) {
  const packed = JSON.parse(root.querySelector("script").textContent);
  tickFindings(root, packed);
  unpackAll(packed).then((scene) => new TractView(root, scene).start());
}
