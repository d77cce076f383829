// Tie the planes, the controls and the readout to one state.

// The large plane's shorter side shows at least this many voxels; and, after a jump, a voxel has this many pixels.
const FEWEST_VOXELS_IN_SIGHT = 5, JUMP_PIXELS = 15;

class Viewer {
  constructor(element, scene) {
    Object.assign(this, { element, scene });
    for (const layer of [...scene.maps, ...scene.overlays]) layer.colour = colouring(layer.scale);
    this.state = { voxel: [0, 0, 0], centre: [0, 0, 0], zoom: 1, slot: null };
    this.planes = [...element.querySelectorAll(".view")].map((view) => new Plane(view, scene, this.state));
    const extents = scene.shape.map((size, axis) => size * scene.spacing[axis]), thinnest = Math.min(...extents);
    // A slab seen from its edge shows nothing.
    if (4 * thinnest < Math.max(...extents)) this.enlarge(this.planes.find(({ axis }) => extents[axis] === thinnest));
    this.listen();
    this.show(scene.start);
  }

  control(name) {
    return this.element.querySelector(`[name="${name}"]`);
  }

  get largePlane() {
    return this.planes.find((plane) => plane.large);
  }

  listen() {
    for (const plane of this.planes) {
      for (const listenTo of [listenToPointers, listenToWheel, listenToKeys]) listenTo(this, plane);
      plane.slider.addEventListener("input", () => this.step(plane.axis, plane.slider.value - this.state.voxel[plane.axis]));
      plane.element.querySelector("button").addEventListener("click", () => this.enlarge(plane));
    }
    for (const name of ["map", "overlay", "sticks"]) this.control(name).addEventListener("change", () => this.update());
    for (const [name, factor] of [["in", ZOOM_STEP], ["out", 1 / ZOOM_STEP], ["whole", 0]]) {
      this.control(name).addEventListener("click", () => this.zoomBy(factor));
    }
    this.control("save").addEventListener("click", () => saveFigure(this));
    this.control("place").addEventListener("change", ({ target }) => {
      const place = target.value.replaceAll("−", "-").trim().split(/[\s,;]+/).map(Number);
      const voxel = place.length === 3 ? transform(this.scene.fromWorld, place) : [NaN];
      const isInside = voxel.every((index, axis) => index >= -0.5 && index <= this.scene.shape[axis] - 0.5);
      if (isInside) return this.moveTo(voxel);
      target.setAttribute("aria-invalid", "true");
      const remedy = voxel.every(Number.isFinite) ? "That place lies outside the image." : "Give three numbers, as in -30, 0, 12.";
      this.element.querySelector(".readout").replaceChildren(make("p", [remedy]));
    });
    new ResizeObserver(() => this.redraw()).observe(this.element.querySelector(".stage"));
  }

  /** Go to a place in world mm, and select an overlay. With a slot, come close enough to tell the sticks apart. */
  show({ overlay, place, slot }) {
    const { scene, state } = this, index = scene.overlays.findIndex(({ name }) => name === overlay);
    state.voxel = scene.nearest(transform(scene.fromWorld, place));
    Object.assign(state, { centre: [...state.voxel], slot, zoom: 1 });
    if (index >= 0) {
      this.control("overlay").selectedIndex = index;
      if (scene.overlays[index].byFascicle && slot !== null) {
        this.control("sticks").checked = true;
        this.faceFascicle(slot);
        const { width, height } = this.largePlane.layout();
        state.zoom *= Math.max(JUMP_PIXELS / (Math.min(width, height) || JUMP_PIXELS), 1);
      }
    }
    this.update();
  }

  /** Enlarge the plane in which the cursor's fascicles lie flattest, the chosen one above all. */
  faceFascicle(chosen) {
    const { scene } = this, row = scene.rows[scene.cell(this.state.voxel)];
    const through = ({ axis }) => scene.slots.reduce((sum, elements, slot) => {
      if (row < 0 || elements[row] < 0) return sum;
      const cosine = scene.direction(elements[row]).reduce((dot, component, k) => dot + component * scene.axes[axis][k], 0);
      return sum + (slot === chosen ? 3 : 1) * cosine ** 2;
    }, 0);
    const [best] = [...this.planes].sort((a, b) => through(a) - through(b));
    if (through(best) < through(this.largePlane) - 0.3) this.enlarge(best);
  }

  enlarge(chosen) {
    for (const plane of this.planes) plane.element.classList.toggle("large", plane === chosen);
    this.state.centre = [...this.state.voxel];
    this.redraw();
  }

  moveTo(place) {
    const { state } = this;
    this.control("showing")?.replaceChildren();
    Object.assign(state, { voxel: this.scene.nearest(place), slot: null });
    for (const plane of this.planes) {
      const [low, high] = plane.corners();
      for (const axis of [plane.across, plane.up]) {
        if (state.voxel[axis] < low[axis] || state.voxel[axis] > high[axis]) state.centre[axis] = state.voxel[axis];
      }
    }
    this.update();
  }

  step(axis, voxels) {
    this.moveTo(this.state.voxel.map((index, each) => index + (each === axis ? voxels : 0)));
  }

  /** Zoom so that the point (x, y) of a plane stays where it is; without one, on the cursor. */
  zoomBy(factor, plane, x, y) {
    const { state } = this, centre = plane?.centreInSight(0, 0), anchor = plane?.placeAt(x, y);
    const zoom = clamp(state.zoom * factor, 1, Math.max(Math.max(...this.scene.shape) / FEWEST_VOXELS_IN_SIGHT, 1));
    state.centre = anchor ? anchor.map((at, axis) => at + ((centre[axis] - at) * state.zoom) / zoom) : [...state.voxel];
    state.zoom = zoom;
    this.redraw();
  }

  pan(plane, pixelsRight, pixelsDown) {
    this.state.centre = plane.centreInSight(-pixelsRight, -pixelsDown);
    this.redraw();
  }

  update() {
    const { scene, state, element } = this, place = this.control("place");
    state.map = scene.maps[this.control("map").selectedIndex];
    state.overlay = scene.overlays[this.control("overlay").selectedIndex];
    state.sticks = Boolean(scene.fascicles) && this.control("sticks").checked;
    state.brightness = state.overlay ? BEHIND_TEST : BEHIND_STICKS;
    if (!state.sticks) state.brightness = state.overlay ? BEHIND_TEST_ALONE : 1;
    place.value = transform(scene.toWorld, state.voxel).map((mm) => Number(mm.toFixed(1))).join(", ");
    place.removeAttribute("aria-invalid");
    element.querySelector(".readout").replaceChildren(...readout(scene, state));
    element.querySelector(".legends").replaceChildren(...legends(scene, state));
    this.redraw();
  }

  /** At most once a frame, however fast events come. */
  redraw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      this.element.classList.toggle("zoomed", this.state.zoom > 1);
      for (const plane of this.planes) plane.draw();
    });
  }
}

/** Reveal a viewer. Its scene is unpacked once it comes near the screen, as a page may hold many. */
function offer(element) {
  let started;
  const start = () => (started ??= unpackAll(JSON.parse(element.querySelector("script").textContent))
    .then((content) => new Viewer(element, new Scene(content))));
  element.hidden = false;
  new IntersectionObserver((entries) => entries.some((entry) => entry.isIntersecting) && start(), { rootMargin: "600px" })
    .observe(element);
  for (const button of document.querySelectorAll(".jump")) {
    const { viewer, overlay, place, slot } = button.dataset;
    if (viewer !== element.dataset.key) continue;
    button.disabled = false;
    button.addEventListener("click", async () => {
      const shown = await start();
      shown.show({ overlay, place: place.split(" ").map(Number), slot: slot ? Number(slot) : null });
      // A viewer that an earlier release stored has no such line.
      shown.control("showing")?.replaceChildren(button.dataset.name ? `The cursor is on ${button.dataset.name}.` : "");
      const back = shown.control("back");
      back.hidden = false;
      back.onclick = () => {
        back.hidden = true;
        button.scrollIntoView({ block: "center" });
        button.focus();
      };
      element.scrollIntoView();
      back.focus({ preventScroll: true });
    });
  }
}

// A browser that cannot unpack the scene keeps the static pictures alone.
if (window.DecompressionStream) document.querySelectorAll(".explorer").forEach(offer);
