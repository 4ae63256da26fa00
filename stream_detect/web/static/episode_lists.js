// Episodes as cards and as rows, and the page that lists them all.

const EPISODES_AT_ONCE = 500;

function episodeBadges(episode) {
  const status = episode.merged_into ? "Merged" : capital(episode.status);
  return html(
    "span.badges",
    badge(episode.severity, capital(episode.severity)),
    badge(episode.status === "open" ? "open" : "plain", status),
    episode.verdict && badge("plain", VERDICT_WORDS[episode.verdict]),
    episode.provisional && badge("early", "Provisional"),
    episode.latest.backlog && badge("backlog", "Backlog"),
  );
}

const duration = ({ opened, last_alarm }) => (opened === last_alarm ? opened : `${opened} to ${last_alarm}`);

function episodeCards(episodes) {
  const one = (episode) =>
    html(
      `a.episode.is-${episode.severity}`,
      { href: episodeAddress(episode.id) },
      episodeBadges(episode),
      html("h3", episode.condition),
      html("p", whereabouts(episode)),
      html(
        "p.load",
        html("strong", several(episode.cases, "case")),
        ` where ${figure(episode.expected)} were expected`,
      ),
      muted(`${duration(episode)} · ${episode.methods.join(", ")}`),
    );
  return firstFew(episodes, 9, (some) => html("div.episodes", some.map(one)));
}

function episodeTable(episodes) {
  const row = (episode) => [
    html(
      "a.row",
      { href: episodeAddress(episode.id) },
      html("strong", episode.condition),
      html("span", whereabouts(episode)),
    ),
    episodeBadges(episode),
    html("span.whole", duration(episode)),
    html("span.whole", episode.paged ?? "No"),
    number(episode.cases),
    figure(episode.expected),
  ];
  return firstFew(episodes, 30, (some) =>
    table(["Episode", "Severity", "Alarms:", "Paged:", "Cases#", "Expected#"], some.map(row)),
  );
}

async function episodesPage(query) {
  const skip = Math.max(Number.parseInt(query.get("skip")) || 0, 0);
  const [open, past] = await Promise.all(
    [false, true].map((resolved) => source.episodes(resolved, EPISODES_AT_ONCE, skip)),
  );
  const holder = html("div");
  const list = (paged) => {
    const some = past.filter((episode) => episode.paged || !(paged || episode.merged_into));
    put(holder, some.length ? episodeTable(some) : muted("None."));
  };
  list(false);
  const more = Math.max(open.length, past.length) === EPISODES_AT_ONCE && source.live;
  return {
    title: "Episodes",
    content: [
      html("h1", "Episodes"),
      card("Open", null, open.length ? episodeTable(open) : muted("None.")),
      card(
        "Resolved",
        choice(
          "Episodes shown",
          [
            [false, "All"],
            [true, "Those that paged"],
          ],
          false,
          list,
        ),
        holder,
      ),
      more && link(`#/episodes?skip=${skip + EPISODES_AT_ONCE}`, `The next ${EPISODES_AT_ONCE}`),
    ],
  };
}
