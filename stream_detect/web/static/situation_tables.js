// The first page's tables: early alarms, the last close's series by score, and how each method fared.

function earlyCard({ early_alarms }) {
  const row = ([alarm, ...others]) => [
    seriesLink(alarm, alarm.period),
    [
      badge("early", "Provisional"),
      html("span.aside", `${alarm.period} · ${[alarm, ...others].map((each) => each.method).join(", ")}`),
      alarm.reason && html("span.remark", sentence(alarm.reason)),
    ],
    number(alarm.count),
    figure(alarm.expected),
    figure(alarm.upper),
  ];
  const headings = ["Series", "Result", "Cases so far#", "Expected#", "Threshold#"];
  return card(
    "Early alarms",
    null,
    muted(`These are over their thresholds in the open ${codes.unit}. Its close will confirm or withdraw each.`),
    firstFew(bySeries(early_alarms), 5, (some) => table(headings, some.map(row))),
  );
}

/** Each series' rows, in the order of its first. */
function bySeries(rows) {
  const groups = new Map();
  for (const row of rows) groups.set(seriesId(row), [...(groups.get(seriesId(row)) ?? []), row]);
  return [...groups.values()];
}

function rankingCard({ ranking, period }) {
  const row = ([top, ...others]) => {
    const alarming = [top, ...others].filter((each) => each.status === "alarm").map((each) => each.method);
    // The mark at a third of the meter is the threshold.
    const filled = html(alarming.length ? "i.alarm" : "i.cases", {
      style: { width: `${clamp((100 * top.score) / 3, 0, 100)}%` },
    });
    return [
      seriesLink(top, period),
      [
        badge(top.status, STATUS_WORDS[top.status]),
        html("span.aside", { title: top.reason }, alarming.join(", ") || top.method),
        top.reason && html("span.remark", sentence(top.reason)),
      ],
      number(top.count),
      figure(top.expected),
      figure(top.upper),
      html("span.score", html("span.meter", filled, html("b", { style: { left: "33.3%" } })), number(top.score, 2)),
    ];
  };
  const headings = ["Series", "Result", "Cases#", "Expected#", "Threshold#", "Score#"];
  return card(
    `Series ranked by score, ${period}`,
    null,
    muted(
      ranking.length
        ? "A score above 1 is over the threshold. Each series has the figures of the method that rates it highest."
        : "No series could be assessed.",
    ),
    ranking.length > 0 && firstFew(bySeries(ranking), 10, (some) => table(headings, some.map(row))),
  );
}

function methodsCard({ methods, period }) {
  const row = ({ method, ok, alarm, not_assessed, reason }) => {
    const remark = ok + alarm + not_assessed ? reason : "it watches no series";
    return [
      html("strong.method", method),
      number(alarm),
      number(ok),
      number(not_assessed),
      remark && html("span.muted", sentence(remark)),
    ];
  };
  return card(
    `Series by method, ${period}`,
    null,
    table(["Method", "In alarm#", "No alarm#", "Not assessed#", "Remark"], methods.map(row)),
  );
}
