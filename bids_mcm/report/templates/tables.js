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
  const filter = box.previousElementSibling;
  filter.querySelector("input").addEventListener("input", ({ target }) => {
    const shown = filterRows(rows, target.value);
    filter.querySelector("output").value = target.value ? `${shown} of ${rows.length} rows` : "";
  });
}

/** Show the rows that hold every word of the query, whatever its case and punctuation, and count them. */
function filterRows(rows, query) {
  const wordsOf = (text = "") => text.toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? [];
  const abbreviationsOf = (row) => wordsOf(row.dataset.abbreviations);
  const known = new Set(rows.flatMap(abbreviationsOf));
  // An abbreviation must match as a whole, or OR would find every name with these two letters.
  const holds = (row, word) => known.has(word)
    ? abbreviationsOf(row).includes(word) || wordsOf(row.cells[0].textContent).includes(word)
    : [row.dataset.name, ...[...row.cells].map((cell) => cell.textContent)].some((text) => wordsOf(text).join("").includes(word));
  // A name from the result files is looked up as it stands.
  const named = rows.find((row) => row.dataset.name === query.trim());
  for (const row of rows) row.hidden = named ? row !== named : !wordsOf(query).every((word) => holds(row, word));
  return rows.filter((row) => !row.hidden).length;
}

// On a phone, the edge of the screen would cut numbers off. There the style sheet stacks the rows of these tables, and labels each cell.
for (const table of document.querySelectorAll(".scroll table:has(th:nth-child(3))")) {
  const [head, ...rows] = table.rows;
  table.classList.add("stacks");
  for (const row of rows) for (const cell of row.cells) cell.dataset.label = head.cells[cell.cellIndex]?.textContent ?? "";
}
