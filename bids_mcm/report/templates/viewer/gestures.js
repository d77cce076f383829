// Mouse, touch and keyboard on one plane.

const CLICK_PIXELS = 5, WHEEL_PIXELS_PER_SLICE = 40, ZOOM_STEP = 1.5;

function listenToPointers(viewer, plane) {
  const { canvas } = plane, pointers = new Map();
  let travelled = 0;
  const pick = (event) => viewer.moveTo(plane.placeAt(event.offsetX, event.offsetY));
  const spread = () => {
    const [a, b] = pointers.values();
    return { distance: Math.hypot(a.x - b.x, a.y - b.y) || 1, x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 };
  };
  canvas.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, { x: event.offsetX, y: event.offsetY });
    travelled = pointers.size > 1 ? Infinity : 0;
  });
  canvas.addEventListener("pointermove", (event) => {
    const last = pointers.get(event.pointerId), now = { x: event.offsetX, y: event.offsetY };
    if (!last) return;
    const before = pointers.size > 1 && spread();
    pointers.set(event.pointerId, now);
    travelled += Math.hypot(now.x - last.x, now.y - last.y);
    if (before) {
      // One finger up or down scrolls the page, so two fingers both zoom and move the image.
      const after = spread();
      viewer.zoomBy(after.distance / before.distance, plane, before.x, before.y);
      viewer.pan(plane, after.x - before.x, after.y - before.y);
    } else if (travelled < CLICK_PIXELS) return;
    else if (viewer.state.zoom > 1) viewer.pan(plane, now.x - last.x, now.y - last.y);
    else if (event.pointerType === "mouse") pick(event);
  });
  canvas.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && travelled < CLICK_PIXELS) pick(event);
  });
  canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
}

function listenToWheel(viewer, plane) {
  let pending = 0;
  plane.canvas.addEventListener("wheel", (event) => {
    // The wheel scrolls the page, unless this plane has been clicked or Ctrl is held.
    if (document.activeElement !== plane.canvas && !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? WHEEL_PIXELS_PER_SLICE : 1);
    if (event.ctrlKey || event.metaKey) {
      viewer.zoomBy(Math.exp(-clamp(pixels, -30, 30) / 100), plane, event.offsetX, event.offsetY);
    } else if (Math.abs((pending += pixels)) >= WHEEL_PIXELS_PER_SLICE) {
      viewer.step(plane.axis, -Math.sign(pending));
      pending = 0;
    }
  }, { passive: false });
  plane.canvas.addEventListener("mouseleave", () => plane.canvas.matches(":focus-visible") || plane.canvas.blur());
}

function listenToKeys(viewer, plane) {
  const actions = {
    ArrowLeft: () => viewer.step(plane.across, -1),
    ArrowRight: () => viewer.step(plane.across, 1),
    ArrowDown: () => viewer.step(plane.up, -1),
    ArrowUp: () => viewer.step(plane.up, 1),
    PageDown: () => viewer.step(plane.axis, -1),
    PageUp: () => viewer.step(plane.axis, 1),
    "+": () => viewer.zoomBy(ZOOM_STEP),
    "=": () => viewer.zoomBy(ZOOM_STEP),
    "-": () => viewer.zoomBy(1 / ZOOM_STEP),
    0: () => viewer.zoomBy(0),
    Escape: () => plane.canvas.blur(),
  };
  plane.canvas.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(actions, event.key)) return;
    event.preventDefault();
    actions[event.key]();
  });
}
