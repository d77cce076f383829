// Save a figure as it is, or drawn at 300 dots to the inch.
const SCALE = 300 / 96;
for (const button of document.querySelectorAll(".picture-file .save button")) {
  button.addEventListener("click", async () => {
    const figure = button.closest("figure"), link = document.createElement("a");
    link.href = figure.querySelector("img").src;
    if (button.value === "png") {
      const image = new Image(), canvas = document.createElement("canvas");
      image.src = link.href;
      await image.decode();
      canvas.width = image.width * SCALE;
      canvas.height = image.height * SCALE;
      canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
      link.href = canvas.toDataURL();
    }
    link.download = `${figure.dataset.name}.${button.value}`;
    link.click();
  });
}

// A dot names its person in the figure's caption, with a link to their page. Enter follows that link.
for (const dot of document.querySelectorAll(".dot")) {
  const output = dot.closest("figure").querySelector("output");
  const show = () => {
    const link = Object.assign(document.createElement("a"), { href: dot.dataset.link, textContent: `Open ${dot.dataset.label}` });
    output.replaceChildren(`${dot.ariaLabel} `, ...(dot.dataset.link ? [link] : []));
  };
  for (const event of ["mouseenter", "focus", "click"]) dot.addEventListener(event, show);
  dot.addEventListener("keydown", ({ key }) => key === "Enter" && output.querySelector("a")?.click());
}
