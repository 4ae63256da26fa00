// The return-level plot: the count that is reached once in so many weeks, against this week's.

function returnChart({ sample, levels }, count, width) {
  const base = width < 400 ? 176 : 230;
  const longest = Math.max(levels.at(-1).weeks, sample.length + 1);
  const x = (weeks) => LEFT + 4 + (Math.log(weeks) / Math.log(longest)) * (width - LEFT - RIGHT - 12);
  const y = valueScale(highest([count, sample.at(-1), ...levels.map((level) => level.band_high)]), 10, base, width);
  const through = (name, some) => some.map((level) => `${x(level.weeks)} ${y(level[name])}`).join("L");
  const ticks = [1, 2, 5, 10, 20, 50, 100, 500, 2000].filter((weeks) => weeks <= longest);
  const chart = drawing(
    width,
    base + 40,
    "Return-level plot",
    y.axis,
    shape("band", [`M${through("band_high", levels)}L${through("band_low", [...levels].reverse())}z`]),
    shape("line.expected", [`M${through("upper", levels)}`]),
    sample.map((value, at) =>
      svg("circle.sample", { cx: x((sample.length + 1) / (sample.length - at)), cy: y(value), r: 2.5 }),
    ),
    count != null && shape("line.count", [`M${LEFT} ${y(count)}H${width - RIGHT}`]),
    ticks.map((weeks) => svg("text.tick", { x: x(weeks), y: base + 17, "text-anchor": "middle" }, String(weeks))),
    svg("text.label", { x: (LEFT + width) / 2, y: base + 35, "text-anchor": "middle" }, "Return period, in weeks"),
  );
  return [
    chart,
    legend([
      count != null && ["count", "This week"],
      ["expected", "Upper bound, with its 95% band"],
      ["sample", "Same season, earlier years"],
    ]),
  ];
}

function rarity({ levels }, count) {
  const reached = count > 0 && levels.findLast((level) => level.upper <= count);
  if (!reached) return `${several(count, "case")}: the bound does not show that to be rare for the season.`;
  return `A count of ${number(count)} comes at most once in ${number(reached.weeks)} weeks at this time of year.`;
}
