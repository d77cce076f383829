// Save a figure as SVG, or as PNG at 300 dots to the inch.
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
