// Sort a table by any column, and filter its rows by their text.
for (const box of document.querySelectorAll(".sortable")) {
  const [head, ...rows] = box.querySelectorAll("tr");
  const valueOf = (row, column) => {
    const text = row.cells[column].textContent;
    const number = parseFloat(text.replaceAll(",", ""));
    return Number.isNaN(number) ? text : number;
  };
  for (const heading of head.cells) {
    heading.querySelector("button").addEventListener("click", () => {
      const way = heading.ariaSort === "ascending" ? -1 : 1;
      for (const other of head.cells) other.ariaSort = null;
      heading.ariaSort = way > 0 ? "ascending" : "descending";
      rows.sort((first, second) => {
        const a = valueOf(first, heading.cellIndex);
        const b = valueOf(second, heading.cellIndex);
        if ((a === "–") !== (b === "–")) return a === "–" ? 1 : -1; // what is missing stays last
        return way * (typeof a === "number" && typeof b === "number" ? a - b : String(a).localeCompare(b));
      });
      head.after(...rows);
    });
  }
  box.previousElementSibling.querySelector("input").addEventListener("input", ({ target }) => {
    const wanted = target.value.trim().toLowerCase();
    for (const row of rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
  });
}
