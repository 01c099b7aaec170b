// The order of the search's results. Priorities 3 to 5 are those of site_search.py.
var Scorer = {
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5, 3: 100, 4: 50, 5: 0 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,

  score: ([, title, , , score, , kind]) => {
    if (kind === "title") return 10 * score;
    if (kind !== "object" || /^stochpe(\.|$)/.test(title)) return score;
    // A name ranks high only if the query has all of it, with any dashes, underscores or spaces.
    const query = new URLSearchParams(window.location.search).get("q").toLowerCase();
    const words = (text) => ` ${text} `.replace(/[-_\s]+/g, " ");
    const name = title.split(" ")[0].toLowerCase();
    if (!words(query).includes(words(name))) return score / 50;
    const isTypedAsFlag = name.startsWith("--") && query.includes(name);
    return isTypedAsFlag ? score + 60 : score;
  },
};
