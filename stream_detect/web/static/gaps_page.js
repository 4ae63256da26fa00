// The series that a method could not assess at the last close, and why.

async function gapsPage(query) {
  const content = source.gaps(query.get("condition")).then(gapsCard);
  const about = muted("Where no method could run, the lack of an alarm says nothing of outbreaks.");
  return {
    title: "Not assessed",
    content: [html("div.title", html("h1", "Not assessed"), about), later(WORKING, content)],
  };
}

function gapsCard({ condition, period, series, series_count }) {
  const row = (gap) => {
    const reasons = Object.entries(gap.reasons).map(([method, reason]) =>
      html("p.muted", html("strong", `${method}: `), `${reason}.`),
    );
    return [
      seriesLink(gap, period),
      gap.assessed_by.length
        ? badge("plain", `Only by ${gap.assessed_by.join(", ")}`)
        : badge("not_assessed", STATUS_WORDS.not_assessed),
      reasons.length ? reasons : muted("No detector watched it."),
    ];
  };
  return card(
    `${condition ?? "All conditions"}, ${period}`,
    source.live && conditionPicker("unassessed", condition),
    series.length < series_count && muted(`The first ${series.length} of ${number(series_count)}.`),
    series.length
      ? firstFew(series, 30, (some) => table(["Series", "Result", "Why"], some.map(row)))
      : muted("Every series was assessed by all of its methods."),
  );
}
